"""Measure what calibrating on a new cell's first discharge does for its other discharges.

Give run folders of an SOC model trained with task.protocol=leave_one_cell_out, one for each seed.
"""

import argparse
from pathlib import Path

import pandas as pd
from hydra.utils import instantiate
from omegaconf import OmegaConf

from eisdl.saving.store import load_model
from eisdl.supervised.calibration import calibrate
from eisdl.supervised.ensemble import Ensemble
from eisdl.supervised.folds import folds
from eisdl.supervised.metrics import score
from eisdl.supervised.scored import Scored


def measure(folder: Path) -> pd.DataFrame:
    cfg, model = OmegaConf.load(folder / "config.yaml"), load_model(folder)
    if not isinstance(model, Ensemble) or cfg.task.protocol != "leave_one_cell_out":
        raise SystemExit(f"{folder} is not a run with task.protocol=leave_one_cell_out.")
    spectra = instantiate(cfg.data.load)
    before, after = [], []
    for member, split in zip(model.members, folds(spectra).values(), strict=True):
        cell = spectra[split.held]
        first = (cell.labels["cycle"] == cell.labels["cycle"].min()).to_numpy()
        if not first.all():
            before.append(Scored.of(member, cell[~first]))
            after.append(Scored.of(calibrate(member, cell[first], seed=cfg.seed), cell[~first]))
    scores = {"before": Scored.pooled(before), "after": Scored.pooled(after)}
    table = pd.DataFrame({name: score(scored.table) for name, scored in scores.items()})
    return table.T.filter(["spectra", "top1_pct", "top2_pct", "mae"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN_DIR")
    tables = pd.concat(map(measure, parser.parse_args().runs))
    print(tables.groupby(level=0, sort=False).agg(["mean", "std"]).round(2).to_string())
