"""Score `state_tiny` on public data, beside the same network on log-spaced and random frequencies.

Finished runs are kept, so it can be stopped and started again.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import pandas as pd

from eisdl.datasets.catalog import load_dataset
from eisdl.errors import EisdlError
from eisdl.models.tiny.learner import CHOICES
from eisdl.models.tiny.teacher import Noise
from eisdl.saving.store import load_model
from eisdl.spectra import Spectra
from scripts.runs import Work, over_seeds, table

SHARED = ["model=state_tiny", "task.refit=false"]
NOISE = 0.005


def tasks() -> dict[str, tuple[list[str], str, int]]:
    """Each task's overrides, its metric, and the digits to show."""
    labels = load_dataset("nrel").labels
    cells = sorted(set(labels["cell"][labels["paper_split"] == "test"]))
    nrel = ["data=nrel", "target=soh", f"split.test_cells={json.dumps(cells)}"]
    perugia = ["data=perugia", "task.protocol=leave_one_cell_out"]
    return {
        "nrel_2": ([*nrel, "model.frequencies=2"], "test_mae", 2),
        "perugia_4": ([*perugia, "model.frequencies=4"], "test_top1_pct", 1),
        "nrel_10s": ([*nrel, "model.seconds=10"], "test_mae", 2),
    }


def scores(work: Work) -> str:
    rows = []
    for name, (overrides, metric, digits) in tasks().items():
        shared = [*SHARED, *overrides]
        runs = {c: work.runs(f"{name}/{c}", [*shared, f"model.choice={c}"]) for c in CHOICES}
        row = {choice: over_seeds(own, metric, digits) for choice, own in runs.items()}
        coverage = over_seeds(runs["greedy"], "test_coverage_pct", 0)
        rows.append({"Task": name, "Metric": metric, **row, "Coverage, %": coverage})
    if work.faults:
        raise EisdlError(work.faults[0])
    return table(rows)


def on_a_noisy_chip(work: Work) -> str:
    """Two frequencies of nrel with noise on the test spectra, trained with and without it."""
    work.runs("nrel_2/noisy", [*SHARED, *tasks()["nrel_2"][0], f"model.noise_relative={NOISE}"])
    spectra = load_dataset("nrel")
    test = spectra[(spectra.labels["paper_split"] == "test").to_numpy()]
    z_ohm = Noise(relative=NOISE).added(test.z_ohm, np.random.default_rng(0))
    noisy, row = Spectra(test.frequency_hz, z_ohm, test.labels), {}
    for name, title in {"greedy": "Not told of it", "noisy": "Told of it"}.items():
        folders = (work.out / f"runs/nrel_2/{name}/seed{seed}" for seed in range(work.seeds))
        tables = [load_model(folder).predict(noisy) for folder in folders]
        errors = pd.DataFrame({"mae": [(t["soh_pred"] - t["soh"]).abs().mean() for t in tables]})
        row[title] = over_seeds(errors, "mae", 2)
    return table([{"Noise, % of Z": 100 * NOISE, **row}])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="seeds to train (default: 3)")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark_tiny"))
    args = parser.parse_args()
    try:
        work = Work(args.out, max(args.seeds, 1))
        print(scores(work), on_a_noisy_chip(work), sep="\n\n")
    except EisdlError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
