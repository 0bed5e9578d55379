"""A table's other columns as labels, which have one value a sweep."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from eisdl.readers.labels import (
    NUMERIC_LABELS,
    TEXT_LABELS,
    changes,
    differ,
    filled_within,
    label_names,
    label_numbers,
    typed_label,
)
from eisdl.readers.points import Integers
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.columns import USER_ROLES, Roles, find_column
from eisdl.readers.tables.diagnose import TIME
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.tables.sweeps import combine
from eisdl.readers.tables.table import Table
from eisdl.readers.text import is_blank, is_number, is_text
from eisdl.writing.tables import POINT_COLUMNS, unescape_formulas

# What instruments log at every point, by its name or its unit. Nobody misses these as labels.
_LOGGED = re.compile(
    rf"{TIME.pattern}|elapsed|curr|volt|potential|bias|spannung|strom"
    r"|^[eiuv](\d|we|ce|dc|ac|cell|batt?)?$|[(\[/_ ][mµμun]?[av]\W*$"
)


def label_columns(source: Source, table: Table, sets: list[Roles]) -> dict[str, pa.Array]:
    """The columns that may be labels, under their standard names."""
    used = {column.index for roles in sets for column in roles.values()}
    given = {
        find_column(source, table, name): label
        for label, name in source.options.columns.items()
        if label not in USER_ROLES and label not in table.labels
    }
    columns = dict(given)
    for index, name in enumerate(table.column_names):
        is_free = name and index not in used and index not in given
        if is_free and (not parse_heading(name).role or _holds_words(table.columns[index])):
            columns[index] = name
    wanted = (*TEXT_LABELS, *NUMERIC_LABELS, *given.values())
    return {
        name: table.columns[index]
        for index, name in zip(columns, label_names(list(columns.values())), strict=True)
        if (name in wanted or not table.instrument_ohms)
        and name not in POINT_COLUMNS
        and not pa.types.is_nested(table.columns[index].type)
    }


def label_of_sweeps(
    source: Source, table: Table, name: str, cells: pa.Array, starts: Integers, rows: Integers
) -> pd.Series | None:
    """A value a sweep; None for a column that is empty, or is measured at each point.

    `cells` are in the order of the sweeps, which begin at `starts`. `rows` has each one's row.
    """
    cells = filled_within(cells, _sweep_of_each(cells, starts))
    varies = changes(cells)
    varies[starts[1:] - 1] = False
    if not varies.any():
        values = cells.take(starts)
    elif name in NUMERIC_LABELS:
        sweeps = pd.Series(label_numbers(cells)).groupby(_sweep_of_each(cells, starts))
        values = pa.array((sweeps.first() if name == "cycle" else sweeps.median()).to_numpy())
        if name == "soc":
            source.note("soc changes within a sweep, so its median is the label.")
    else:
        values = _majority_vote(source, table, name, cells, starts, rows)
    if values is None or is_blank(values).all():
        return None
    values = unescape_formulas(values) if is_text(values) else values
    label = typed_label(name, values, source.note, table.decimal or ".")
    # Many instruments log less than absolute zero whenever they have no probe: that needs no note.
    no_probe = name == "temperature_c" and label.dtype.kind == "f" and (label < -273.15).all()
    return None if (no_probe and table.instrument_ohms) or label.isna().all() else label


def _holds_words(cells: pa.Array) -> bool:
    """As a column "Phase" does that says "charge" or "rest"."""
    return is_text(cells) and not any(map(is_number, filter(None, cells[:50].to_pylist())))


def _sweep_of_each(cells: pa.Array, starts: Integers) -> Integers:
    return np.searchsorted(starts, np.arange(len(cells)), side="right")


def _majority_vote(
    source: Source, table: Table, name: str, cells: pa.Array, starts: Integers, rows: Integers
) -> pa.Array | None:
    """For a column that changes within a sweep: each one's commonest text, if that is clear."""
    asked_for = name in (*TEXT_LABELS, *source.options.columns)
    # An instrument switches its range as it needs.
    if not asked_for and "range" in name.lower():
        return None
    # A reading changes on most rows.
    if not asked_for and changes(cells).mean() > 0.5:
        _note_if_like_a_label(source, table, name, cells, starts)
        return None
    counts, commonest = np.diff(starts, append=len(cells)), _commonest_rows(cells, starts)
    odd = differ(cells, cells.take(np.repeat(commonest, counts)))
    odd_per_sweep, first_odd = np.add.reduceat(odd, starts, dtype=int), int(odd.argmax())
    change = (
        f"column {quote(name)} changes within a spectrum, to {quote(cells[first_odd].as_py())} at "
        f"{table.place(rows[first_odd])}"
    )
    holds_names = asked_for or np.isnan(table.numbers(cells.take(commonest))).any()
    if holds_names and (odd_per_sweep <= counts / 4).all():
        source.note(f"{change}. Each spectrum takes its commonest value.")
        return cells.take(commonest)
    if holds_names or odd_per_sweep.sum() == 1 or np.mean(odd_per_sweep > 0) <= 0.5:
        source.note(f"{change}, so it is not a label.")
    else:
        # Numbers that change in most sweeps are coarse readings, or settings.
        _note_if_like_a_label(source, table, name, cells, starts)
    return None


def _commonest_rows(cells: pa.Array, starts: Integers) -> Integers:
    """For each sweep, a row that holds its commonest value."""
    sweep = _sweep_of_each(cells, starts)
    pairs = combine(sweep, pd.factorize(cells.to_numpy(zero_copy_only=False))[0])
    occurrences = np.bincount(pairs)[pairs]
    return np.lexsort((-occurrences, sweep))[starts]


def _note_if_like_a_label(
    source: Source, table: Table, name: str, cells: pa.Array, starts: Integers
) -> None:
    """Name a reading that changes far less within the sweeps than between them, as a SOH does."""
    if len(starts) < 2 or _LOGGED.search(name):
        return
    ends = np.append(starts[1:], len(cells)) - 1
    first_middle_last = np.column_stack([starts, (starts + ends) // 2, ends])
    values = table.numbers(cells.take(first_middle_last.ravel())).reshape(-1, 3)
    is_counter = (np.diff(values.ravel()) > 0).all() and (values == values.round()).all()
    within, between = np.nanmedian(np.ptp(values, axis=1)), np.nanstd(values.mean(axis=1))
    if within < 0.2 * between and not is_counter:
        source.note(
            f"column {quote(name)} changes a little within the spectra, so it is not a label. "
            "To keep it, give it one value a spectrum."
        )
