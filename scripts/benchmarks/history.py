"""What a cell's first check-up gives a model of SOH, on later spectra of unseen cells.

Each table is a spectra table with `cell`, `cycle`, `fold` and the label, and perhaps `soc`.
"""

import argparse
import logging
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import eisdl
from scripts.runs import table

QUIET = ["logger=csv", "task.refit=false", "trainer.enable_progress_bar=false"]


def tested(spectra: eisdl.Spectra, overrides: list[str]) -> pd.DataFrame:
    """The predictions of each fold from 0 up, for the spectra that have a first check-up."""
    labels, parts = spectra.labels, []
    for fold in sorted(set(labels["fold"]) - {-1}):
        cells = ",".join(f"'{cell}'" for cell in labels["cell"][labels["fold"] == fold].unique())
        with TemporaryDirectory() as folder:
            lines = [*overrides, *QUIET, f"split.test_cells=[{cells}]", f"hydra.run.dir={folder}"]
            parts.append(pd.read_csv(eisdl.train(lines, data=spectra) / "predictions.csv"))
    return pd.concat(parts).query("has_history")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", type=Path)
    parser.add_argument("--model", default="state")
    parser.add_argument("--target", default="soh_pct")
    parser.add_argument("--history", nargs="+", default=["first", "first_labelled"])
    args, rows = parser.parse_args(), []
    logging.disable(logging.WARNING)
    for path in args.tables:
        spectra, name = eisdl.read(path), args.target
        shared = [f"model={args.model}", f"target={name}"]
        shared += ["model.inputs=[soc]"] if "soc" in spectra.labels else []
        for history in args.history:
            found = tested(spectra, [*shared, f"task.history={history}"])
            mae, alone = (
                np.abs(found[f"{name}_{x}"] - found[name]).mean() for x in ("pred", "alone")
            )
            covered = found[name].between(found[f"{name}_low"], found[f"{name}_high"]).mean()
            scores = {"MAE": f"{mae:.3g}", "Alone": f"{alone:.3g}", "Ratio": f"{mae / alone:.3f}"}
            rows.append(
                {"Table": path.stem, "History": history, **scores, "Covers, %": 100 * covered}
            )
    print(table(rows))


if __name__ == "__main__":
    main()
