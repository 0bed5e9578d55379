"""Splits that hold out whole cells, with stated fallbacks where the labels do not allow it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.spectra import Spectra, natural_key
from eisdl.spectra.cells import cell_ids, cell_key

log = logging.getLogger(__name__)

Rows = NDArray[np.int64]


@dataclass(frozen=True)
class Split:
    """Row numbers to learn from and to hold out. By default none in `held` has a copy in `kept`."""

    kept: Rows
    held: Rows
    description: str
    by_cell: bool


def cells_of(spectra: Spectra) -> list[str]:
    """The distinct cell ids, with numbers in them ordered as numbers."""
    if "cell" not in spectra.labels:
        return []
    cell = cell_ids(spectra)
    if cell.isna().all():
        return []
    if cell.isna().any():
        raise EisdlError(
            f"Spectrum {spectra.name(int(np.argmax(cell.isna())))} has no cell, though others "
            "have one. Fill in its cell, so that whole cells can be held out."
        )
    return sorted(map(str, cell.unique()), key=natural_key)


def groups_of(spectra: Spectra, label: str) -> tuple[list[str], Rows]:
    """A label's distinct values in natural order, and each spectrum's place among them."""
    if not isinstance(label, str) or label not in spectra.labels:
        raise EisdlError(
            f"split.group_by is {label}, but must be one of the labels: "
            f"{', '.join(spectra.labels.columns[1:]) or 'there are none'}."
        )
    column = cell_ids(spectra) if label == "cell" else spectra.labels[label]
    if column.isna().any():
        raise EisdlError(
            f"Spectrum {spectra.name(int(np.argmax(column.isna())))} has no {label}. "
            "Fill it in, so that whole groups can be held out."
        )
    names = sorted(column.astype(str).unique(), key=natural_key)
    return names, pd.Index(names).get_indexer(column.astype(str))


def keeps_cells_whole(spectra: Spectra, group: NDArray[np.generic]) -> bool:
    """Whether the spectra name their cells, and each cell lies in one group."""
    if not cells_of(spectra):
        return False
    return bool((pd.Series(group).groupby(cell_ids(spectra).to_numpy()).nunique() == 1).all())


def hold_out(
    spectra: Spectra,
    cells: Sequence[object] | None = None,
    *,
    fraction: float = 0.2,
    seed: int = 0,
    by: str = "cell",
    score_copies: bool = False,
    classes: pd.Series | None = None,
) -> Split:
    """Hold out the named cells, or else the last `fraction` of the cells (at least one).

    With fewer than two cells this falls back to `hold_out_within_cells`, and says so. `by` names
    a label whose groups stay together: the fraction is then of the groups. With each spectrum's
    `classes`, it is taken of each class.
    """
    known = cells_of(spectra)
    if by != "cell" and not cells:
        return _hold_out_groups(spectra, by, fraction, score_copies, classes)
    if cells:
        chosen = [*dict.fromkeys(_find_cell(cell, known) for cell in cells)]
    elif len(known) >= 2:
        last = _last_of_each_class(groups_of(spectra, "cell")[1], fraction, classes)
        chosen = [known[index] for index in last]
    else:
        split = hold_out_within_cells(spectra, fraction=fraction, seed=seed)
        cause = "There is only one cell" if known else "The data name no cells"
        log.warning(
            "%s, so %s. The figures say nothing about an unseen cell.", cause, split.description
        )
        return split
    held = cell_ids(spectra).isin(chosen).to_numpy()
    names = _listed(chosen, known, most=8)
    which = f"cell {names} is" if len(chosen) == 1 else f"{len(chosen)} cells ({names}) are"
    if by != "cell":
        groups, number = groups_of(spectra, by)
        for shared in np.intersect1d(number[held], number[~held]):
            raise EisdlError(
                f"{by} {groups[shared]} has both test and training cells, but split.group_by "
                "keeps it together. Name all of its cells in split.test_cells, or none."
            )
    return split_from_mask(
        spectra, held, f"{which} held out", by_cell=True, score_copies=score_copies
    )


def _hold_out_groups(
    spectra: Spectra, by: str, fraction: float, score_copies: bool, classes: pd.Series | None
) -> Split:
    names, number = groups_of(spectra, by)
    last = _last_of_each_class(number, fraction, classes)
    held, which = np.isin(number, last), _listed([names[index] for index in last], names, most=1)
    whole = keeps_cells_whole(spectra, held)
    return split_from_mask(
        spectra, held, f"{by} {which} is held out", by_cell=whole, score_copies=score_copies
    )


def hold_out_within_cells(spectra: Spectra, *, fraction: float = 0.2, seed: int = 0) -> Split:
    """Hold out each cell's last cycles, or random spectra where a cell has only one cycle."""
    labels = spectra.labels
    cell = cell_ids(spectra).fillna("").to_numpy() if "cell" in labels else np.zeros(len(labels))
    if "cycle" in labels and labels["cycle"].notna().all():
        held = np.zeros(len(labels), dtype=bool)
        for name in np.unique(cell):
            cycles = sorted(labels["cycle"][cell == name].unique(), key=natural_key)
            if len(cycles) >= 2:
                last = cycles[-_share(len(cycles), fraction) :]
                held |= (cell == name) & labels["cycle"].isin(last).to_numpy()
        if held.any():
            return split_from_mask(spectra, held, "each cell's last cycles are held out")
    groups = spectra.duplicate_groups()
    count = int(groups.max(initial=0)) + 1
    drawn = np.random.default_rng(seed).permutation(count)[: _share(count, fraction)]
    description = f"a random {fraction:.0%} of the spectra is held out"
    return split_from_mask(spectra, np.isin(groups, drawn), description)


def validation_split(spectra: Spectra, least_cells: int, fraction: float, seed: int) -> Split:
    """Whole cells if there are enough to spare some, and else a part of each."""
    by_cell = len(cells_of(spectra)) >= least_cells
    return (hold_out if by_cell else hold_out_within_cells)(spectra, fraction=fraction, seed=seed)


def split_from_mask(
    spectra: Spectra,
    held: NDArray[np.bool_],
    description: str,
    *,
    by_cell: bool = False,
    score_copies: bool = False,
) -> Split:
    """Copies leave the held side, so that what is learned never depends on held-out data.

    `score_copies` leaves them there, to repeat a paper's looser protocol.
    """
    groups = spectra.duplicate_groups()
    copies = held & np.isin(groups, groups[~held]) & (not score_copies)
    if copies.any():
        log.warning(
            "%d held-out spectra, such as %s, are copies of training spectra and are not scored.",
            copies.sum(),
            spectra.name(int(np.argmax(copies))),
        )
    split = Split(np.flatnonzero(~held), np.flatnonzero(held & ~copies), description, by_cell)
    if not len(split.kept) or not len(split.held):
        side = "test on" if len(split.kept) else "train on"
        raise EisdlError(
            f"When {description}, no distinct spectrum is left to {side} ({len(spectra)} in all). "
            "Add spectra, or hold out other cells."
        )
    return split


def strata(group: Rows, classes: pd.Series | None) -> Rows:
    """A number for each group, such as a cell: that of the rarest of its spectra's `classes`."""
    found = np.zeros(group.max() + 1, dtype=np.int64)
    if classes is not None:
        pairs = pd.DataFrame({"group": group, "class": classes.to_numpy()})
        groups = pairs.dropna().drop_duplicates().groupby("class")["group"]
        for number, (_, own) in enumerate(sorted(groups, key=lambda x: -len(x[1])), start=1):
            found[own] = number
    return found


def _last_of_each_class(group: Rows, fraction: float, classes: pd.Series | None) -> Rows:
    """The groups to hold out, ascending. A class's only group stays for training."""
    stratum = strata(group, classes)
    members = [np.flatnonzero(stratum == one) for one in np.unique(stratum)]
    shared = [own for own in members if len(own) > 1] or [np.arange(len(stratum))]
    return np.sort(np.concatenate([own[-_share(len(own), fraction) :] for own in shared]))


def _listed(chosen: list[str], known: list[str], most: int) -> str:
    first = known.index(chosen[0])
    if len(chosen) > most and chosen == known[first : first + len(chosen)]:
        return f"{chosen[0]} to {chosen[-1]}"
    return ", ".join(chosen[:8]) + (f" and {len(chosen) - 8} more" if len(chosen) > 8 else "")


def _share(count: int, fraction: float) -> int:
    if not 0 < fraction < 1:
        raise EisdlError(f"The held-out fraction is {fraction}, but must be between 0 and 1.")
    return max(1, min(count - 1, round(count * fraction)))


def _find_cell(cell: object, known: list[str]) -> str:
    # YAML reads an unquoted 06 as the number 6, which is one of its spellings.
    for name in known:
        if cell_key(name) == cell_key(cell):
            return name
    choices = f"The cells are {', '.join(known[:30])}." if known else "The data name no cells."
    raise EisdlError(f"There is no cell {cell} to hold out. {choices}")
