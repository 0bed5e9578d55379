"""The tolerant reader: any table with frequency and impedance columns to spectra."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from eisdl.errors import EisdlError
from eisdl.readers.labels import (
    NUMERIC_LABELS,
    TEXT_LABELS,
    changes,
    differ,
    label_names,
    label_numbers,
    typed_label,
)
from eisdl.readers.points import Integers, join, pack
from eisdl.readers.source import NoEis, Source, quote
from eisdl.readers.tables.columns import USER_ROLES, Roles, choose_columns, find_column
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.tables.impedance import corrupt_frequency, read_points
from eisdl.readers.tables.physics import is_scrambled, runs_backwards
from eisdl.readers.tables.sweeps import combine, in_file_order, split_sweeps, whole_sweeps
from eisdl.readers.tables.table import Table
from eisdl.readers.tables.traces import join_traces
from eisdl.readers.tables.wide import as_points
from eisdl.readers.text import is_blank, is_number, is_text
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.writing.tables import POINT_COLUMNS, unescape_formulas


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


def sift(
    source: Source, makers: Mapping[str, Callable[[], list[Table]]], word: str, nothing: Exception
) -> dict[str, list[Table]]:
    """The tables of each sheet or variable that holds EIS. `nothing` is raised if there is none."""
    found, refusals = {}, {}
    for title, make in makers.items():
        try:
            tables = [as_points(source, table) for table in join_traces(make())]
            for table in tables:
                choose_columns(Source(source.path, "", source.options), table)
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
        labels = _label_columns(source, table, sets, rows)
        outer = np.zeros(len(rows), np.int64) if table.sweeps is None else table.sweeps[rows]
        if table.sweeps is None:
            order, starts = _sweeps(source, table, roles, frequency, z, labels)
        else:
            order, starts = np.arange(len(rows)), np.flatnonzero(np.diff(outer, prepend=-1))
        if table.added_frequency and runs_backwards(frequency, z):
            source.note("Z' grows with the frequency. Is --frequencies in the reverse order?")
        counts = np.diff(starts, append=len(rows))
        frame = {"spectrum": pd.Series([source.name] * len(starts), dtype=str)}
        found = {
            name: _label(source, table, name, cells.take(order), starts, rows[order])
            for name, cells in labels.items()
        }
        for name, cells in zip(label_names(list(table.labels)), table.labels.values(), strict=True):
            if found.get(name) is None and name not in POINT_COLUMNS:
                values = cells.take(outer[order[starts]] * (len(cells) > 1))
                found[name] = _label(source, table, name, values, np.arange(len(starts)), rows)
        for name, label in found.items():
            if label is not None:
                frame[name] = label.fillna(source.name) if name == "spectrum" else label
        yield pack(source, frequency[order], z[order], counts, pd.DataFrame(frame, copy=False))


def _sweeps(
    source: Source,
    table: Table,
    roles: Roles,
    frequency_hz: Floats,
    z: Complexes,
    labels: dict[str, pa.Array],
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
    first = slice(None) if found is None else np.split(found[0], found[1][1:2])[0]
    if is_scrambled(frequency_hz[first], z[first]):
        raise source.error(
            "the impedance runs smoothly from row to row, but the frequency jumps about. "
            + corrupt_frequency(table, roles)
        )
    # Every label has been tried, so only a column with the name of a quantity is left to name.
    spare = len(table.columns) > len(roles) + len(labels)
    advice = "name their column, as in --columns spectrum=Run" if spare else "add a spectrum column"
    if found is None:
        raise source.error(
            "frequencies recur in no order, so the sweeps cannot be told apart. Either the "
            f"frequency column is corrupt, or these are several spectra: then {advice}."
        )
    repeats = np.count_nonzero(np.diff(frequency_hz[found[0]]) == 0)
    if repeats > 0.4 * len(frequency_hz) and np.ptp(frequency_hz):
        source.note(
            "most frequencies are repeated, and were kept as repeats within one spectrum. If "
            f"they are several spectra, {advice}."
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
        if label not in USER_ROLES and label not in table.labels
    }
    own = {
        index: name
        for index, name in enumerate(table.names[: len(table.columns)])
        if name
        and index not in used | given.keys()
        and (not parse_heading(name).role or _holds_words(table.columns[index]))
    }
    columns = given | own
    names = label_names(list(columns.values()))
    wanted = (*TEXT_LABELS, *NUMERIC_LABELS, *given.values())
    return {
        name: table.columns[index].take(rows)
        for index, name in zip(columns, names, strict=True)
        if (name in wanted or not table.instrument_ohms)
        and name not in POINT_COLUMNS
        and not pa.types.is_nested(table.columns[index].type)
    }


def _holds_words(cells: pa.Array) -> bool:
    """As a column "Phase" does that says "charge" or "rest"."""
    return is_text(cells) and not any(map(is_number, filter(None, cells[:50].to_pylist())))


def _codes(cells: pa.Array) -> Integers:
    """A blank cell continues the value above it, as merged cells in a sheet do."""
    text = cells.cast(pa.string())
    text = pc.fill_null_forward(pc.if_else(pc.equal(text, ""), None, text)).fill_null("")
    return text.dictionary_encode().indices.to_numpy().astype(np.int64)


def _outvote(
    source: Source, table: Table, name: str, cells: pa.Array, starts: Integers, rows: Integers
) -> pa.Array | None:
    """For a column that changes within a sweep: each one's commonest name, if that is clear."""
    asked_for = name in (*TEXT_LABELS, *source.options.columns)
    # A reading changes on most rows, and an instrument switches its range as it needs.
    if not asked_for and (changes(cells).mean() > 0.5 or "range" in name.lower()):
        return None
    counts, usual = np.diff(starts, append=len(cells)), _usual_rows(cells, starts)
    odd = differ(cells, cells.take(np.repeat(usual, counts)))
    n_odd, at = np.add.reduceat(odd, starts, dtype=int), int(odd.argmax())
    change = (
        f"column {quote(name)} changes within a spectrum, to {quote(cells[at].as_py())} at "
        f"{table.place(rows[at])}"
    )
    names = asked_for or np.isnan(table.numbers(cells.take(usual))).any()
    if names and (n_odd <= counts / 4).all():
        source.note(f"{change}. Each spectrum takes its commonest value.")
        return cells.take(usual)
    # Numbers that change in most sweeps are coarse readings, or settings.
    if names or n_odd.sum() == 1 or np.mean(n_odd > 0) <= 0.5:
        source.note(f"{change}, so it is not a label.")
    return None


def _usual_rows(cells: pa.Array, starts: Integers) -> Integers:
    """For each sweep, a row that holds its commonest value."""
    sweep = np.searchsorted(starts, np.arange(len(cells)), side="right")
    codes = pd.factorize(cells.to_numpy(zero_copy_only=False))[0]
    pairs = combine(sweep, codes)
    return np.lexsort((-np.bincount(pairs)[pairs], sweep))[starts]


def _label(
    source: Source, table: Table, name: str, cells: pa.Array, starts: Integers, rows: Integers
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
        elif (first := _outvote(source, table, name, cells, starts, rows)) is None:
            return None
    if is_blank(first).all():
        return None
    first = unescape_formulas(first) if is_text(first) else first
    label = typed_label(name, first, table.decimal or ".")
    # Many instruments log less than absolute zero whenever they have no probe: that needs no note.
    absurd = name == "temperature_c" and label.dtype.kind == "f" and (label < -273.15).all()
    return None if (absurd and table.instrument_ohms) or label.isna().all() else label
