"""A DataFrame, read as the same table in a file would be, but with its numbers as they are."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from eisdl.errors import EisdlError
from eisdl.readers.registry import parsing
from eisdl.readers.sanity import check_spectra
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.tables.interpret import read_tables
from eisdl.readers.tables.layout import find_tables
from eisdl.readers.tables.physics import log_evenness
from eisdl.readers.tables.spectra_table import read_batches, table_names
from eisdl.readers.tables.table import Table, complex_column
from eisdl.readers.text import is_number
from eisdl.spectra import Spectra

# A larger frame is not turned into text in search of its header.
_MOST_TEXT_CELLS = 1_000_000

Column = tuple[str, pd.Series]


def read_frame(source: Source, frame: pd.DataFrame) -> Spectra:
    if frame.empty:
        raise source.error("it is empty. Give a table of frequencies and impedances.")
    names = _header(frame)
    own = [(name, frame.iloc[:, index]) for index, name in enumerate(names)]
    columns = _with_index(frame.index, own)
    with parsing(source):
        if any(_mixes_words_and_numbers(cells) for _, cells in columns):
            # Such words may be units or a header, which must not be passed over as bad rows.
            return check_spectra(
                source, _read_as_text(source, columns) or _read_typed(source, columns)
            )
        try:
            spectra = _read_typed(source, columns)
        except EisdlError:
            if (found := _read_as_text(source, columns)) is None:
                raise
            spectra = found
        return check_spectra(source, spectra)


def _read_typed(source: Source, columns: list[Column]) -> Spectra:
    is_long = any(
        parse_heading(name).role == "frequency" and not _holds_lists(cells)
        for name, cells in columns
    )
    header, arrays = [], []
    for name, cells in columns:
        if _holds_lists(cells) and (is_long or not parse_heading(name).role):
            source.note(f"column {quote(name)} holds lists, so is left out.")
        else:
            header.append(name)
            arrays.append(_lists(cells) if _holds_lists(cells) else _array(cells))
    flat = not any(pa.types.is_nested(array.type) for array in arrays)
    if flat and not source.options.columns and (names := table_names(header)):
        return read_batches(source, names, [arrays], lambda row: f"row {row + 1}", typed=True)
    rows = np.arange(1, len(columns[0][1]) + 1)
    return read_tables(source, [Table(header if any(header) else [], arrays, rows, "row")])


def _read_as_text(source: Source, columns: list[Column]) -> Spectra | None:
    """For a sheet that was loaded whole, with its header, units or notes among the rows."""
    header = [name for name, _ in columns]
    if table_names(header) or len(columns) * len(columns[0][1]) > _MOST_TEXT_CELLS:
        return None
    if any(_holds_lists(cells) for _, cells in columns):
        return None
    text = [_text(cells).fill_null("").to_pylist() for _, cells in columns]
    rows = [[cell.strip() for cell in row] for row in zip(*text, strict=True)]
    trial = source.without_notes()
    with suppress(EisdlError):
        first = 0 if any(header) else 1
        if tables := find_tables(trial, [header, *rows][first:], first, row_word="row"):
            spectra = read_tables(trial, tables)
            source.notes = trial.notes
            return spectra
    return None


def _header(frame: pd.DataFrame) -> list[str]:
    """The columns' names. Those that pandas made up, such as 0 and "Unnamed: 3", are empty."""
    if list(frame.columns) == list(range(frame.shape[1])):
        return [""] * frame.shape[1]
    in_hertz = [_is_hertz(level) for level in _levels(frame.columns)]
    names = []
    for column in frame.columns:
        parts = column if isinstance(frame.columns, pd.MultiIndex) else [column]
        words = [
            f"{part} Hz" if hertz and isinstance(part, int | float) else str(part).strip()
            for part, hertz in zip(parts, in_hertz, strict=True)
        ]
        names.append(" ".join(w for w in words if w and not w.startswith("Unnamed: ")))
    return names


def _with_index(index: pd.Index, columns: list[Column]) -> list[Column]:
    """An index counts as columns, unless it only numbers the rows or repeats a column."""
    taken = [name for name, _ in columns]
    has_frequency = any(parse_heading(name).role == "frequency" for name in taken)
    added = []
    for level in _levels(index):
        if level.name is not None:
            name = str(level.name)
        elif level.dtype.kind not in "iufbmM":
            # Text that differs on every row of points names no spectrum.
            name = "" if has_frequency and level.is_unique else "spectrum"
        else:
            name = "Frequency (Hz)" if not has_frequency and _is_hertz(level) else ""
        if name and name not in taken:
            taken.append(name)
            added.append((name, pd.Series(level)))
    return added + columns


def _levels(index: pd.Index) -> list[pd.Index]:
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _is_hertz(level: pd.Index) -> bool:
    """Named as frequencies in hertz, or unnamed numbers that run as a sweep's do."""
    if level.name is not None:
        heading = parse_heading(str(level.name))
        return heading.role == "frequency" and heading.scale in (None, 1.0)
    return level.dtype.kind == "f" and log_evenness(level.unique().to_numpy()) > 0.5


def _mixes_words_and_numbers(cells: pd.Series) -> bool:
    """Whether a column starts with a word, and goes on with numbers."""
    top = cells.iloc[:200].dropna() if cells.dtype.kind == "O" else []
    numeric = [is_number(str(cell).strip()) for cell in top]
    return any(numeric) and not numeric[0]


def _holds_lists(cells: pd.Series) -> bool:
    first = cells.dropna().iloc[:1] if cells.dtype.kind == "O" else []
    return any(isinstance(cell, list | tuple | np.ndarray) for cell in first)


def _lists(cells: pd.Series) -> pa.Array:
    parts = [np.ravel(cell) if np.ndim(cell) else np.empty(0) for cell in cells]
    offsets = np.cumsum([0, *map(len, parts)], dtype=np.int32)
    return pa.ListArray.from_arrays(offsets, _array(pd.Series(np.concatenate(parts))))


def _array(cells: pd.Series) -> pa.Array:
    cells = cells.infer_objects()
    if cells.dtype.kind == "c":
        z = cells.to_numpy(dtype=np.complex128)
        return complex_column(z, missing=pa.array(np.isnan(z)))
    try:
        array: Any = pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        return _text(cells)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    if pa.types.is_nested(array.type) or isinstance(array.type, pa.BaseExtensionType):
        return _text(cells)
    return array.cast(pa.string()) if pa.types.is_large_string(array.type) else array


def _text(cells: pd.Series) -> pa.Array:
    """Python writes a float with all the digits that it takes to read it back."""
    values = zip(cells.tolist(), cells.isna(), strict=True)
    return pa.array([None if missing else str(cell) for cell, missing in values], pa.string())
