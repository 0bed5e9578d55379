"""From tables to spectra, in the steps that the package's docstring lists."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eisdl.errors import EisdlError
from eisdl.readers.labels import NUMERIC_LABELS, TEXT_LABELS, label_names
from eisdl.readers.points import Integers, join, pack
from eisdl.readers.source import NoEis, Source, quote
from eisdl.readers.tables.columns import Roles, choose_columns
from eisdl.readers.tables.impedance import frequency_remedy, read_points
from eisdl.readers.tables.label_columns import label_columns, label_of_sweeps
from eisdl.readers.tables.physics import is_scrambled, runs_backwards
from eisdl.readers.tables.sweeps import (
    SweepRows,
    combine,
    in_file_order,
    split_sweeps,
    whole_sweeps,
)
from eisdl.readers.tables.table import Table
from eisdl.readers.tables.traces import join_traces
from eisdl.readers.tables.wide import as_points
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.writing.tables import POINT_COLUMNS


def read_tables(source: Source, tables: Sequence[Table]) -> Spectra:
    """All the spectra in a file's tables. Those without an id are named after the file."""
    tables = [as_points(source, table) for table in join_traces(tables)]
    parts = [part for table in tables for part in _read_table(source, table)]
    if not parts:
        raise source.no_eis(
            "no row has both a frequency and an impedance. Is this an EIS measurement?",
            "other measurements",
        )
    return number_repeats(join(parts))


def tables_with_eis(
    source: Source, makers: Mapping[str, Callable[[], list[Table]]], word: str, nothing: Exception
) -> dict[str, list[Table]]:
    """The tables of each sheet or variable (the `word`) that holds EIS, with notes on the others.

    `makers` has a function for each that gives its tables. `nothing` is raised if none gives any.
    """
    found, refusals = {}, {}
    for title, make in makers.items():
        try:
            tables = [as_points(source, table) for table in join_traces(make())]
            for table in tables:
                choose_columns(source.without_notes(), table)
        except EisdlError as error:
            refusals[title] = error
            continue
        if tables:
            found[title] = tables
    damaged = {title: error for title, error in refusals.items() if not isinstance(error, NoEis)}
    if not found:
        raise next(iter((damaged or refusals).values()), nothing)
    for title, refusal in list(damaged.items())[:10]:
        cause = str(refusal).removeprefix(str(source.path)).lstrip(":, ")
        source.note(f"{word} {quote(title)} cannot be read, so is left out: {cause}")
    if others := [quote(title) for title in makers if title not in found | damaged]:
        more = f" (like {len(others) - 1:,} more)" if len(others) > 1 else ""
        source.note(f"{word} {others[0]}{more} holds no EIS, so is left out.")
    return found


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
        columns = label_columns(source, table, sets)
        columns = {name: cells.take(rows) for name, cells in columns.items()}
        if table.sweeps is None:
            order, starts = _sweeps(source, table, roles, frequency, z, columns)
        else:
            order = np.arange(len(rows))
            starts = np.flatnonzero(np.diff(table.sweeps[rows], prepend=-1))
        if table.added_frequency and runs_backwards(frequency, z):
            source.note("Z' grows with the frequency. Is --frequencies in the reverse order?")
        columns = {name: cells.take(order) for name, cells in columns.items()}
        labels = _labels(source, table, columns, starts, rows[order])
        yield pack(source, frequency[order], z[order], np.diff(starts, append=len(rows)), labels)


def _labels(
    source: Source, table: Table, columns: dict[str, pa.Array], starts: Integers, rows: Integers
) -> pd.DataFrame:
    """A row a sweep: from `columns`, or else from the labels that the table has from outside."""
    found = {
        name: label_of_sweeps(source, table, name, cells, starts, rows)
        for name, cells in columns.items()
    }
    for name, cells in zip(label_names(list(table.labels)), table.labels.values(), strict=True):
        if found.get(name) is None and name not in POINT_COLUMNS:
            if table.sweeps is None or len(cells) == 1:
                values = cells.take(np.zeros(len(starts), np.int64))
            else:
                values = cells.take(table.sweeps[rows[starts]])
            found[name] = label_of_sweeps(source, table, name, values, np.arange(len(starts)), rows)
    frame = {"spectrum": pd.Series([source.name] * len(starts), dtype=str)}
    for name, label in found.items():
        if label is not None:
            frame[name] = label.fillna(source.name) if name == "spectrum" else label
    return pd.DataFrame(frame, copy=False)


def _sweeps(
    source: Source,
    table: Table,
    roles: Roles,
    frequency_hz: Floats,
    z: Complexes,
    labels: dict[str, pa.Array],
) -> SweepRows:
    groups = np.zeros(len(frequency_hz), dtype=np.int64)
    for name, cells in labels.items():
        runs = whole_sweeps(frequency_hz, _codes(cells)) if name in ("cycle", "soc") else None
        if runs is not None:
            groups = combine(groups, runs)
        elif name in (*TEXT_LABELS, *source.options.columns):
            finer = combine(groups, _codes(cells))
            # A column that changes on most rows counts or measures; it names no spectrum.
            groups = finer if finer.max() < len(groups) / 2 else groups
    standard_first = sorted(labels, key=lambda name: name not in NUMERIC_LABELS)
    found = split_sweeps(frequency_hz, groups, (_codes(labels[name]) for name in standard_first))
    first = slice(None) if found is None else np.split(found.order, found.starts[1:2])[0]
    if is_scrambled(frequency_hz[first], z[first]):
        raise source.error(
            "the impedance runs smoothly from row to row, but the frequency jumps about. "
            + frequency_remedy(table, roles)
        )
    # Every label has been tried, so only a column with the name of a quantity is left to name.
    spare = len(table.columns) > len(roles) + len(labels)
    advice = "name their column, as in --columns spectrum=Run" if spare else "add a spectrum column"
    if found is None:
        raise source.error(
            "frequencies recur in no order, so the sweeps cannot be told apart. Either the "
            f"frequency column is corrupt, or these are several spectra: then {advice}."
        )
    repeats = np.count_nonzero(np.diff(frequency_hz[found.order]) == 0)
    if repeats > 0.4 * len(frequency_hz) and np.ptp(frequency_hz):
        source.note(
            "most frequencies are repeated, and were kept as repeats within one spectrum. If "
            f"they are several spectra, {advice}."
        )
    return in_file_order(*found)


def _codes(cells: pa.Array) -> Integers:
    """A blank cell continues the value above it, as merged cells in a sheet do."""
    text = cells.cast(pa.string())
    text = pc.fill_null_forward(pc.if_else(pc.equal(text, ""), None, text))
    text = pc.fill_null_backward(text).fill_null("")
    return text.dictionary_encode().indices.to_numpy().astype(np.int64)
