"""The text of a workbook's sheets, from .xlsx or .xls."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from eisdl.readers import limits
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.rows import Row, check_shape

_MOST_ROWS = 2**20
_XLS = b"\xd0\xcf\x11\xe0"
SIGNATURES = (b"PK\x03\x04", _XLS)
# Each sheet's title, the number of rows that it stores, and their cells.
Sheets = Iterator[tuple[str, int, Iterable[Iterable[Any]]]]


def read_sheets(source: Source) -> dict[str, list[Row]]:
    """The text of each sheet that is not empty. Floats keep all their digits."""
    # Only filled cells are held until all are counted: one far cell makes a whole row long.
    filled: dict[str, list[dict[int, str]]] = {}
    n_cells = 0
    with warnings.catch_warnings():
        # They are about styles and extensions, which do not matter here.
        warnings.simplefilter("ignore")
        sheets = _xls(source) if source.head.startswith(_XLS) else _xlsx(source)
        for title, n_rows, cells in sheets:
            rows, width = [], 0
            for values in cells:
                row = {
                    at: text
                    for at, value in enumerate(values)
                    if value is not None and (text := str(value).strip())
                }
                rows.append(row)
                width = max(width, max(row, default=-1) + 1)
                check_shape(source, max(n_rows, len(rows)), width, n_cells)
                if len(rows) > _MOST_ROWS:
                    raise source.error(f"sheet {quote(title)} passes Excel's {_MOST_ROWS:,} rows.")
            n_cells += len(rows) * width
            if width:
                filled[title] = rows
    return {title: list(map(_padded, filled.pop(title))) for title in list(filled)}


def _padded(filled: dict[int, str]) -> Row:
    return [filled.get(at, "") for at in range(max(filled, default=-1) + 1)]


def _xlsx(source: Source) -> Sheets:
    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        names = archive.namelist()
        if "xl/workbook.bin" in names or b"opendocument.spreadsheet" in source.head[:200]:
            raise source.error("this kind of workbook is not read. Save it as .xlsx or .csv.")
        if not any(name.startswith("xl/") for name in names):
            raise source.no_eis(
                "this is an archive, but not a workbook. Unpack or export it.",
                "archives, not unpacked",
                doubt=True,
            )
        source.check_size(sum(m.file_size for m in archive.infolist()), limits.MAX_FILE_BYTES)
    from openpyxl import load_workbook

    for sheet in load_workbook(io.BytesIO(source.data), read_only=True, data_only=True).worksheets:
        # The stored size is often wrong, either way.
        sheet.reset_dimensions()
        with sheet._get_source() as xml:
            pieces = iter(partial(xml.read, 2**20), b"")
            n_rows = sum(len(re.findall(rb"<(?:\w+:)?row[ />]", piece)) for piece in pieces)
        yield sheet.title, n_rows, sheet.iter_rows(values_only=True)


def _xls(source: Source) -> Sheets:
    import xlrd

    if "EncryptedPackage".encode("utf-16-le") in source.data:
        raise source.error("this Office file is encrypted. Save it without a password.")
    if not any(name.encode("utf-16-le") in source.data for name in ("Workbook", "Book")):
        raise source.no_eis("this Office file has no whole workbook.", "documents", doubt=True)
    book = xlrd.open_workbook(file_contents=source.data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            # The cell holds the error's code, which would pass for a number.
            return xlrd.error_text_from_code.get(cell.value, "#VALUE!")
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2e6:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if whole and abs(cell.value) < 1e15 else cell.value

    for sheet in book.sheets():
        yield sheet.name, sheet.nrows, (map(value, row) for row in sheet.get_rows())
