"""Cross-validation folds."""

import numpy as np
import pandas as pd

from eisdl.spectra import Spectra
from eisdl.spectra.cells import cell_ids
from eisdl.training.splits import Split, cells_of, groups_of, keeps_cells_whole, strata


def folds(
    spectra: Spectra,
    *,
    most: int | None = None,
    seed: int = 0,
    by: str = "cell",
    classes: pd.Series | None = None,
) -> dict[str, Split]:
    """Leave out each cell; with only one cell, each cycle; failing that, five random parts.

    `by` names another label whose values are left out instead, if it has several.
    With `most`, cells or cycles share folds so that there are no more than that many, and
    each spectrum's `classes` are spread evenly over those.
    A copy of a training spectrum is not held out, and a fold left with nothing is dropped.
    """
    labels, copies = spectra.labels, spectra.duplicate_groups()
    names = cells_of(spectra)
    by_cell = len(names) >= 2
    if by != "cell" and len((grouping := groups_of(spectra, by))[0]) >= 2:
        noun, (names, number) = by, grouping
        by_cell = keeps_cells_whole(spectra, number)
    elif by_cell:
        noun, number = "cell", pd.Index(names).get_indexer(cell_ids(spectra))
    elif "cycle" in labels and labels["cycle"].notna().all() and 1 < labels["cycle"].nunique() < 21:
        number, cycles = pd.factorize(labels["cycle"])
        noun, names = "cycle", [str(cycle) for cycle in cycles]
    else:
        number = np.random.default_rng(seed).permutation(copies.max() + 1)[copies] % 5
        noun, names = "random part", list("12345")
    count = min(len(names), most or len(names))
    stratum = np.zeros(len(names), dtype=int)
    stratum[: number.max() + 1] = strata(number, classes)
    in_turn, splits = np.argsort(stratum, kind="stable"), {}
    for index in range(count):
        members = np.sort(in_turn[index::count])
        held = np.isin(number, members)
        scored = held & ~np.isin(copies, copies[~held])
        if scored.any() and not held.all():
            name = "+".join(names[member] for member in members)
            rows = np.flatnonzero(~held), np.flatnonzero(scored)
            splits[name] = Split(*rows, f"{noun} {name} is held out", by_cell)
    return splits
