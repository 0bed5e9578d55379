"""Choosing spectra by their labels, and a run's test by its `split` options."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.spectra import Spectra
from eisdl.spectra.cells import cell_ids, cell_key
from eisdl.training.splits import Split, cells_of, hold_out, split_from_mask

log = logging.getLogger(__name__)


def held_for_test(spectra: Spectra, options: Any, seed: int, **more: Any) -> Split:
    """`options` is the config's `split`, and `more` are arguments of `hold_out`."""
    cells, wanted = options.test_cells, options.get("test_where")
    if not wanted:
        return hold_out(spectra, cells, fraction=options.test_fraction, seed=seed, **more)
    chosen = select(spectra, wanted, "split.test_where")
    where = " and ".join(f"{name} is {value}" for name, value in wanted.items())
    if chosen.all():
        raise EisdlError(f"In every spectrum {where}, so split.test_where leaves none to train on.")
    if len(known := cells_of(spectra)) < 2:
        log.warning("There is no other cell, so the figures say nothing about an unseen one.")
        return split_from_mask(spectra, chosen, f"the spectra in which {where} are held out")
    having = list(cell_ids(spectra)[chosen].unique())
    if len(having) < len(known) and not cells:
        split = hold_out(spectra, having, **more)
        return replace(split, description=f"{split.description}, as their {where}")
    # No cell would be left to train on. So the test cells are unseen, and the value is too.
    split = hold_out(spectra, cells, fraction=options.test_fraction, seed=seed, **more)
    kept, held = split.kept[~chosen[split.kept]], split.held[chosen[split.held]]
    if not len(kept) or not len(held):
        raise EisdlError(
            f"When {split.description}, split.test_where leaves nothing to "
            f"{'test' if len(kept) else 'train'} on. Name other split.test_cells."
        )
    description = f"{split.description} and scored where {where}, which no training spectrum has"
    return Split(kept, held, description, split.by_cell)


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
        key = cell_key if name == "cell" else str
        as_text = column.map(key).isin([key(value) for value in values])
        chosen &= (as_text | pd.to_numeric(column, errors="coerce").isin(numbers)).to_numpy()
    if not chosen.any():
        raise EisdlError(f"{option} is {dict(wanted)}, but no spectrum has those labels.")
    return chosen


def label_column(spectra: Spectra, name: str) -> pd.Series:
    if name not in spectra.labels or spectra.labels[name].isna().all():
        present = [str(c) for c in spectra.labels.columns[1:] if spectra.labels[c].notna().any()]
        raise EisdlError(
            f"The spectra have no {name} label (they have: {', '.join(present) or 'none'}). "
            "Add that column, or correct its name."
        )
    return spectra.labels[name]
