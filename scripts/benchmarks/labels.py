"""Score a label model on the folds of your own spectra table, beside the report's baselines.

The table has a `fold` column with one value for each cell. Each fold from 0 up is tested by an
ordinary training run on the others, and fold -1 always trains. Finished runs are kept.
With --train-cells, random draws of that many training cells replace the folds.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from eisdl.errors import EisdlError
from eisdl.launch.overrides import quoted
from eisdl.readers import read
from eisdl.training.splits import cells_of
from scripts.runs import Work, over_seeds, table


def cells_by_fold(path: Path) -> dict[int, list[str]]:
    labels = read(path).labels
    if not {"cell", "fold"} <= set(labels) or labels["fold"].dtype.kind not in "iu":
        raise EisdlError(f"{path} needs a cell column, and a fold column of whole numbers.")
    if (labels.groupby("cell")["fold"].nunique() > 1).any():
        raise EisdlError(f"{path} has a cell in several folds. Give each cell one fold.")
    folds = labels[labels["fold"] >= 0].groupby("fold")["cell"].unique()
    if folds.empty:
        raise EisdlError(f"{path} has no fold from 0 up, so there is nothing to test on.")
    return {fold: sorted(cells) for fold, cells in folds.items()}


def cells_by_draw(path: Path, count: int, draws: int) -> dict[int, list[str]]:
    """Each draw's test cells: all but `count` random ones."""
    cells = cells_of(read(path))
    if not 0 < count < len(cells) or draws < 1:
        raise EisdlError(
            f"{path} has {len(cells)} cells. --train-cells must be at least 1 and leave one to "
            "test on, and --draws must be at least 1."
        )
    orders = (np.random.default_rng(draw).permutation(cells) for draw in range(draws))
    return {draw: sorted(order[count:].tolist()) for draw, order in enumerate(orders)}


def pooled(
    work: Work, path: Path, overrides: list[str], test_cells: dict[int, list[str]] | None = None
) -> pd.DataFrame:
    """A row a seed: the errors and the coverage over all the folds' test spectra."""
    overrides = ["task.refit=false", "data=files", quoted("data.path", path.resolve()), *overrides]
    folds = [
        work.runs(f"{path.stem}/fold{fold}", [*overrides, f"split.test_cells={json.dumps(cells)}"])
        for fold, cells in (test_cells or cells_by_fold(path)).items()
    ]
    if work.faults:
        raise EisdlError(work.faults[0])
    keys = [key for key in folds[0] if all(key in fold for fold in folds)]
    counts = np.array([fold["test_spectra"] for fold in folds])[:, :, None]
    values = np.array([fold[keys].to_numpy(float) for fold in folds])
    scores = pd.DataFrame((counts * values).sum(axis=0) / counts.sum(axis=0), columns=keys)
    return scores.assign(test_spectra=counts.sum(axis=0)[:, 0])


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path)
    parser.add_argument("target", help="the label to predict")
    parser.add_argument("--model", default="state")
    parser.add_argument("--network", help="the architecture, with --model network")
    parser.add_argument("--seeds", type=int, default=1, help="seeds to train (default: 1)")
    parser.add_argument("--train-cells", type=int, help="train on this many random cells")
    parser.add_argument("--draws", type=int, default=5, help="of those cells (default: 5)")
    parser.add_argument("--out", type=Path, default=Path("outputs/benchmark_labels"))
    args = parser.parse_args(argv)
    name, overrides = args.model, [f"model={args.model}", quoted("target", args.target)]
    if args.network:
        name, overrides = f"{name}-{args.network}", [*overrides, f"network={args.network}"]
    if args.train_cells is not None:
        name = f"{name}-{args.train_cells}-cells"
    work = Work(args.out / name / args.target, max(args.seeds, 1))
    try:
        test_cells = None
        if args.train_cells is not None:
            test_cells = cells_by_draw(args.table, args.train_cells, args.draws)
        scores = pooled(work, args.table, overrides, test_cells)
    except EisdlError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    shown = ("_mae", "_top1_pct", "_coverage_pct", "_interval_width", "_spectra")
    keys = [key for key in scores if key.endswith(shown) and key.startswith(("test", "baseline"))]
    print(table({"Score": key, args.table.stem: over_seeds(scores, key, 3)} for key in keys))
    return 0


if __name__ == "__main__":
    sys.exit(main())
