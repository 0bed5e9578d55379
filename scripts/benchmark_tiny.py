"""Score `state_tiny` on public data, beside the same network on log-spaced and random frequencies.

Finished runs are kept, so it can be stopped and started again.
"""

import argparse
import json
from pathlib import Path

from eisdl.datasets.catalog import load_dataset
from eisdl.errors import EisdlError
from eisdl.models.tiny.learner import CHOICES
from scripts.reproduce_common import Work, over_seeds, table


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
        shared = ["model=state_tiny", "task.refit=false", *overrides]
        runs = {c: work.runs(f"{name}/{c}", [*shared, f"model.choice={c}"]) for c in CHOICES}
        row = {choice: over_seeds(own, metric, digits) for choice, own in runs.items()}
        coverage = over_seeds(runs["greedy"], "test_coverage_pct", 0)
        rows.append({"Task": name, "Metric": metric, **row, "Coverage, %": coverage})
    if work.faults:
        raise EisdlError(work.faults[0])
    return table(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="seeds to train (default: 3)")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark_tiny"))
    args = parser.parse_args()
    try:
        print(scores(Work(args.out, max(args.seeds, 1))))
    except EisdlError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
