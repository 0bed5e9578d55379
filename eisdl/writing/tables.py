"""Writing result tables and spectra tables as CSV, TSV, Parquet or xlsx."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from eisdl.errors import EisdlError, require_type
from eisdl.spectra import POINT_COLUMNS, Spectra
from eisdl.writing.atomic import PathLike, atomic_path

SEPARATORS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t"}
PARQUET_SUFFIXES = (".parquet", ".pq")
XLSX_MAX_ROWS = 1_048_575
MAX_WIDE_COLUMNS = 2_000
_ROWS_PER_CHUNK = 250_000

AddPart = Callable[[pa.Table], None]

# A spreadsheet runs CSV text that starts like this as a formula, so it gets a leading
# apostrophe. Text that already looks escaped gets one more, which makes the escape reversible.
_FORMULA = r"'*(?: *[=+\-@]|[\t\r])"
_SIGNED_NUMBER = r"^[+\-](\d+\.?\d*|\.\d+)([eE][+\-]?\d+)?$"


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write `frame` atomically, without its index, in the format that the suffix names."""
    require_type("frame", frame, pd.DataFrame)
    require_type("path", path, os.PathLike)
    _write([_to_arrow(frame)], len(frame), path)


class ColumnsDiffer(Exception):
    """A later part of a table has a column that the first part's type cannot hold."""


@contextmanager
def table_writer(path: PathLike) -> Iterator[Callable[[pd.DataFrame], None]]:
    """As `write_table`, with a function that takes the parts of one table as they come."""
    with _writer(path) as add:
        yield lambda frame: add(_to_arrow(frame))


def write_spectra(spectra: Spectra, path: PathLike, *, wide: bool = False) -> None:
    """Write a row a point: spectrum, frequency_hz, z_real_ohm, z_imag_ohm, then the labels.

    With `wide`, write a row a spectrum: the labels, then `z_real_ohm_10Hz` and so on. Spectra on
    different grids get `frequency_hz_1`, `z_real_ohm_1` and so on instead.
    """
    require_type("spectra", spectra, Spectra)
    require_type("path", path, os.PathLike)
    spectra.require_free_point_columns()
    if wide:
        _write(_spectrum_rows(spectra, path), len(spectra), path)
    else:
        _write(_point_rows(spectra), int(spectra.n_points.sum()), path)


def check_table_path(path: PathLike) -> None:
    """Refuse a path that no table can be written to, so that a command fails before its work."""
    if Path(path).is_dir():
        raise EisdlError(f"{path} is a folder. Give the name of a file to write.")
    if Path(path).suffix.lower() not in (*SEPARATORS, *PARQUET_SUFFIXES, ".xlsx"):
        raise EisdlError(f"{path}: end the name of a table in .csv, .tsv, .parquet or .xlsx.")


def check_second_table(path: PathLike, first: PathLike | None) -> None:
    """As `check_table_path`, for a command that also writes the table `first`."""
    check_table_path(path)
    if (
        first is not None
        and Path(path).expanduser().resolve() == Path(first).expanduser().resolve()
    ):
        raise EisdlError(f"{path} is named for two tables. Give each a file of its own.")


def check_row_count(path: PathLike, n_rows: int) -> None:
    if Path(path).suffix.lower() == ".xlsx" and n_rows > XLSX_MAX_ROWS:
        raise EisdlError(f"{path}: {n_rows:,} rows do not fit in a sheet. Write .csv or .parquet.")


def escape_formulas(text: pa.Array) -> pa.Array:
    risky = pc.match_substring_regex(text, "^" + _FORMULA)
    if not pc.any(risky).as_py():
        return text
    risky = pc.and_not(risky, pc.match_substring_regex(text, _SIGNED_NUMBER))
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)


def unescape_formulas(text: pa.Array) -> pa.Array:
    if not pc.any(pc.starts_with(text, "'")).as_py():
        return text
    escaped = pc.match_substring_regex(text, "^'" + _FORMULA)
    return pc.if_else(escaped, pc.utf8_slice_codeunits(text, 1), text)


def _point_rows(spectra: Spectra) -> Iterator[pa.Table]:
    step = max(_ROWS_PER_CHUNK // spectra.z_ohm.shape[1], 1)
    labels = _to_arrow(spectra.labels)
    for start in range(0, max(len(spectra), 1), step):
        rows = slice(start, start + step)
        keep = spectra.mask[rows]
        z = spectra.z_ohm[rows][keep]
        table = labels.slice(start, step).take(np.nonzero(keep)[0])
        points = (spectra.frequency_hz[rows][keep], z.real, z.imag)
        for position, (name, values) in enumerate(zip(POINT_COLUMNS, points, strict=True), 1):
            table = table.add_column(position, name, pa.array(values))
        yield table


def _spectrum_rows(spectra: Spectra, path: PathLike) -> Iterator[pa.Table]:
    grid, z = spectra.shared_grid_hz, spectra.z_ohm
    if z.shape[1] < 2:
        raise EisdlError(f"{path}: these spectra have one point each. Write a row a point.")
    parts = dict(zip(POINT_COLUMNS, (spectra.frequency_hz, z.real, z.imag), strict=True))
    if grid is not None and len(np.unique(grid)) == len(grid):
        del parts["frequency_hz"]
        points = [repr(hertz).removesuffix(".0") + "Hz" for hertz in grid.tolist()]
    else:
        points = [str(number) for number in range(1, z.shape[1] + 1)]
    labels = _to_arrow(spectra.labels)
    names = [*labels.column_names, *(f"{part}_{point}" for part in parts for point in points)]
    if len(names) > MAX_WIDE_COLUMNS or len(set(names)) < len(names):
        raise EisdlError(
            f"{path}: a row a spectrum needs distinct names for at most {MAX_WIDE_COLUMNS:,} "
            f"columns, and these spectra take {len(names):,}. Write a row a point."
        )
    step = max(_ROWS_PER_CHUNK // z.shape[1], 10_000)
    for start in range(0, max(len(spectra), 1), step):
        rows = slice(start, start + step)
        padding = np.isnan(spectra.frequency_hz[rows]).T
        columns = [
            pa.array(values, mask=empty)
            for part in parts.values()
            for values, empty in zip(part[rows].T, padding, strict=True)
        ]
        yield pa.table([*labels.slice(start, step).columns, *columns], names=names)


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    arrays = []
    for _, column in frame.items():
        try:
            array = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            array = None
        if array is None or pa.types.is_nested(array.type):
            array = pa.array(column.map(str, na_action="ignore"), from_pandas=True)
        if pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        arrays.append(array)
    return pa.table(arrays, names=[str(name) for name in frame.columns])


def _write(chunks: Iterable[pa.Table], n_rows: int, path: PathLike) -> None:
    check_row_count(path, n_rows)
    with _writer(path) as add:
        for table in chunks:
            add(table)


@contextmanager
def _writer(path: PathLike) -> Iterator[AddPart]:
    check_table_path(path)
    suffix = Path(path).suffix.lower()
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        if suffix in SEPARATORS:
            yield lambda table: _add_csv(table, file, SEPARATORS[suffix])
        else:
            with (_xlsx_writer if suffix == ".xlsx" else _parquet_writer)(file) as add:
                yield add


def _add_csv(table: pa.Table, file: Any, separator: str) -> None:
    # Semicolons are quoted too, since many locales' spreadsheets split on them.
    special = ',;\t"\r\n'
    if file.tell() == 0:
        names = escape_formulas(pa.array(table.column_names, pa.string())).to_pylist()
        quoted = ['"{}"'.format(name.replace('"', '""')) for name in names]
        header = [q if set(n) & set(special) else n for n, q in zip(names, quoted, strict=True)]
        file.write((separator.join(header) + "\n").encode())
    columns, quote = [], False
    for column in table.columns:
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            column = escape_formulas(column)
            needs_quotes = pc.match_substring_regex(column, rf"[{special}]|^[#\pZ\pC]|[\pZ\pC]$")
            quote |= bool(pc.any(needs_quotes).as_py())
        elif pa.types.is_boolean(column.type):
            column = pc.if_else(column, "True", "False")
        columns.append(column)
    options = pa.csv.WriteOptions(
        include_header=False, delimiter=separator, quoting_style="needed" if quote else "none"
    )
    pa.csv.write_csv(pa.table(columns, names=table.column_names), file, options)


@contextmanager
def _parquet_writer(file: Any) -> Iterator[AddPart]:
    import pyarrow.parquet as pq

    # The first part sets the columns' types, and opens the one writer.
    writers: list[Any] = []

    def add(table: pa.Table) -> None:
        if not writers:
            # Measured values hardly repeat, so a dictionary of them only costs time.
            repeating: Any = [x.name for x in table.schema if not pa.types.is_floating(x.type)]
            out = pq.ParquetWriter(file, table.schema, use_dictionary=[*repeating, "frequency_hz"])
            writers.append(stack.enter_context(out))
        if table.schema != writers[0].schema:
            try:
                table = table.cast(writers[0].schema)
            except pa.ArrowException as error:
                raise ColumnsDiffer from error
        writers[0].write_table(table)

    with ExitStack() as stack:
        yield add


@contextmanager
def _xlsx_writer(file: Any) -> Iterator[AddPart]:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("eisdl")

    def cell(value: Any) -> Any:
        if value is None or isinstance(value, int):
            return value
        is_number = isinstance(value, float) and np.isfinite(value)
        out = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        # Left to itself, openpyxl rounds floats to 16 digits and takes "=..." for a formula.
        out.data_type = "n" if is_number else "s"
        return out

    tables: list[pa.Table] = []
    yield tables.append
    for number, table in enumerate(tables):
        if number == 0:
            sheet.append([cell(name) for name in table.column_names])
        for row in zip(*(column.to_pylist() for column in table.columns), strict=True):
            sheet.append([cell(value) for value in row])
    book.save(file)
