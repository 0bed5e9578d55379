"""The tolerant reader: any table with frequency and impedance columns to spectra."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eisdl.readers.labels import (
    NUMERIC_LABELS,
    TEXT_LABELS,
    changes,
    label_names,
    label_numbers,
    typed_label,
)
from eisdl.readers.points import Integers, join, pack
from eisdl.readers.source import Source
from eisdl.readers.tables.columns import USER_ROLES, Roles, choose_columns, find_column
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.tables.impedance import read_points
from eisdl.readers.tables.sweeps import combine, in_file_order, split_sweeps, whole_sweeps
from eisdl.readers.tables.table import Table
from eisdl.readers.text import is_blank, is_text
from eisdl.spectra import Floats, Spectra
from eisdl.tables import POINT_COLUMNS, unescape_formulas


def read_tables(source: Source, tables: Sequence[Table]) -> Spectra:
    """All the spectra in a file's tables. Those without an id are named after the file."""
    parts = [part for table in tables for part in _read_table(source, table)]
    if not parts:
        raise source.error(
            "no row has both a frequency and an impedance. Is this an EIS measurement?"
        )
    return number_repeats(join(parts))


def number_repeats(spectra: Spectra) -> Spectra:
    """Make ids unique by adding #1, #2 and so on to those that recur."""
    ids = spectra.labels["spectrum"]
    if len(ids) > 1 and (repeated := ids.duplicated(keep=False)).any():
        numbers = (ids.groupby(ids, sort=False).cumcount() + 1).astype(str)
        spectra.labels["spectrum"] = ids.where(~repeated, ids + "#" + numbers)
    return spectra


def _read_table(source: Source, table: Table) -> Iterator[Spectra]:
    sets = choose_columns(source, table)
    for roles in sets:
        rows, frequency, z = read_points(source, table, roles)
        if not len(rows):
            continue
        labels = _label_columns(source, table, sets, rows)
        order, starts = _sweeps(source, frequency, labels)
        counts = np.diff(starts, append=len(rows))
        if np.count_nonzero(np.diff(frequency[order]) == 0) > 0.4 * len(rows):
            source.note(
                "most frequencies are repeated, and were kept as repeats within one spectrum. If "
                "they are several spectra, name their column, as in --columns spectrum=Run."
            )
        frame = {"spectrum": pd.Series([source.name] * len(starts), dtype=str)}
        for name, cells in labels.items():
            label = _label(source, table, name, cells.take(order), starts)
            if label is not None:
                frame[name] = label.fillna(source.name) if name == "spectrum" else label
        yield pack(source, frequency[order], z[order], counts, pd.DataFrame(frame, copy=False))


def _sweeps(
    source: Source, frequency_hz: Floats, labels: dict[str, pa.Array]
) -> tuple[Integers, Integers]:
    groups = np.zeros(len(frequency_hz), dtype=np.int64)
    for name, cells in labels.items():
        if (
            name in ("cycle", "soc")
            and (runs := whole_sweeps(frequency_hz, _codes(cells))) is not None
        ):
            groups = combine(groups, runs)
        elif name in (*TEXT_LABELS, *source.options.columns):
            finer = combine(groups, _codes(cells))
            # A column that changes on most rows counts or measures; it names no spectrum.
            groups = finer if finer.max() < len(groups) / 2 else groups
    by_rank = sorted(labels, key=lambda name: name not in NUMERIC_LABELS)
    found = split_sweeps(frequency_hz, groups, (_codes(labels[name]) for name in by_rank))
    if found is None:
        raise source.error(
            "frequencies recur in no order, so the sweeps cannot be told apart. Name the "
            "column that does so, as in --columns spectrum=Run."
        )
    return in_file_order(*found)


def _label_columns(
    source: Source, table: Table, sets: list[Roles], rows: Integers
) -> dict[str, pa.Array]:
    """The columns that may be labels, under their standard names."""
    used = {column.index for roles in sets for column in roles.values()}
    given = {
        find_column(source, table, name): label
        for label, name in source.options.columns.items()
        if label not in USER_ROLES
    }
    own = {
        index: name
        for index, name in enumerate(table.names[: len(table.columns)])
        if name and index not in used | given.keys() and not parse_heading(name).role
    }
    columns = given | own
    names = label_names(list(columns.values()))
    wanted = (*TEXT_LABELS, *NUMERIC_LABELS, *given.values())
    return {
        name: table.columns[index].take(rows)
        for index, name in zip(columns, names, strict=True)
        if (name in wanted or not table.instrument_ohms) and name not in POINT_COLUMNS
    }


def _codes(cells: pa.Array) -> Integers:
    """A blank cell continues the value above it, as merged cells in a sheet do."""
    text = cells.cast(pa.string())
    text = pc.fill_null_forward(pc.if_else(pc.equal(text, ""), None, text)).fill_null("")
    return text.dictionary_encode().indices.to_numpy().astype(np.int64)


def _label(
    source: Source, table: Table, name: str, cells: pa.Array, starts: Integers
) -> pd.Series | None:
    """A value a spectrum; None for a column that is empty, or is measured at each point."""
    varies = changes(cells)
    varies[starts[1:] - 1] = False
    if not varies.any():
        first = cells.take(starts)
    else:
        filled = np.flatnonzero(~is_blank(cells))
        if len(filled) and np.isin(filled, starts).all():
            # Written on the first row of each sweep only.
            first = cells.take(starts)
        elif name in NUMERIC_LABELS:
            sweep = np.searchsorted(starts, np.arange(len(cells)), side="right")
            values = pd.Series(label_numbers(cells)).groupby(sweep)
            first = pa.array((values.first() if name == "cycle" else values.median()).to_numpy())
            if name == "soc":
                source.note("soc changes within a sweep, so its median is the label.")
        else:
            return None
    if is_blank(first).all():
        return None
    first = unescape_formulas(first) if is_text(first) else first
    label = typed_label(name, first, table.decimal or ".")
    # Instruments log an impossible temperature when no sensor is attached.
    absurd = name == "temperature_c" and label.dtype.kind == "f" and (label < -273.15).any()
    return None if absurd or label.isna().all() else label
