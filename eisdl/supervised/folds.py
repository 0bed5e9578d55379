"""Cross-validation folds, and choosing spectra by their labels."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.spectra import Spectra
from eisdl.supervised.target import label_column
from eisdl.training.splits import Split, cells_of, groups_of, keeps_cells_whole


def folds(
    spectra: Spectra, *, most: int | None = None, seed: int = 0, by: str = "cell"
) -> dict[str, Split]:
    """Leave out each cell; with only one cell, each cycle; failing that, five random parts.

    `by` names another label whose values are left out instead, if it has several.
    With `most`, cells or cycles share folds so that there are no more than that many.
    A copy of a training spectrum is not held out, and a fold left with nothing is dropped.
    """
    labels, copies = spectra.labels, spectra.duplicate_groups()
    names = cells_of(spectra)
    by_cell = len(names) >= 2
    if by != "cell" and len((grouping := groups_of(spectra, by))[0]) >= 2:
        noun, (names, number) = by, grouping
        by_cell = keeps_cells_whole(spectra, number)
    elif by_cell:
        noun, number = "cell", pd.Index(names).get_indexer(labels["cell"])
    elif "cycle" in labels and labels["cycle"].notna().all() and 1 < labels["cycle"].nunique() < 21:
        number, cycles = pd.factorize(labels["cycle"])
        noun, names = "cycle", [str(cycle) for cycle in cycles]
    else:
        number = np.random.default_rng(seed).permutation(copies.max() + 1)[copies] % 5
        noun, names = "random part", list("12345")
    count = min(len(names), most or len(names))
    splits = {}
    for index in range(count):
        held = number % count == index
        scored = held & ~np.isin(copies, copies[~held])
        if scored.any() and not held.all():
            name = "+".join(names[index::count])
            rows = np.flatnonzero(~held), np.flatnonzero(scored)
            splits[name] = Split(*rows, f"{noun} {name} is held out", by_cell)
    return splits


def select(spectra: Spectra, wanted: object, option: str) -> NDArray[np.bool_]:
    """(N,), true where every label in `wanted` has the given value, or one of the given values."""
    if not isinstance(wanted, Mapping) or not wanted:
        raise EisdlError(
            f"{option} is {wanted}, but must map labels to values, as in {{cell:A,cycle:[7,8]}}."
        )
    chosen = np.ones(len(spectra), dtype=bool)
    for name, choice in wanted.items():
        column = label_column(spectra, name)
        several = isinstance(choice, Sequence) and not isinstance(choice, str)
        values = list(choice) if several else [choice]
        # YAML reads an unquoted 05 as the number 5.
        numbers = [value for value in values if isinstance(value, int | float)]
        as_text = column.astype(str).isin([str(value) for value in values])
        chosen &= (as_text | pd.to_numeric(column, errors="coerce").isin(numbers)).to_numpy()
    if not chosen.any():
        raise EisdlError(f"{option} is {dict(wanted)}, but no spectrum has those labels.")
    return chosen
