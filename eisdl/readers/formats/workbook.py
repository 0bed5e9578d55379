"""The text of a workbook's sheets, from .xlsx or .xls."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any

from eisdl.readers import limits
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.rows import Row, check_shape

_XLS = b"\xd0\xcf\x11\xe0"
SIGNATURES = (b"PK\x03\x04", _XLS)
Sheets = Iterator[tuple[str, Iterable[Iterable[Any]]]]


def read_sheets(source: Source) -> dict[str, list[Row]]:
    """The text of each sheet that is not empty. Floats keep all their digits."""
    sheets = {}
    with warnings.catch_warnings():
        # They are about styles and extensions, which do not matter here.
        warnings.simplefilter("ignore")
        for title, cells in _xls(source) if source.head.startswith(_XLS) else _xlsx(source):
            rows: list[Row] = []
            for values in cells:
                row = ["" if value is None else str(value).strip() for value in values]
                while row and not row[-1]:
                    row.pop()
                if len(row) > limits.MAX_COLUMNS or len(rows) > 2**20:
                    raise source.error(f"sheet {quote(title)} has too many rows or columns.")
                rows.append(row)
            check_shape(source, rows)
            if any(rows):
                sheets[title] = rows
    return sheets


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
        yield sheet.title, sheet.iter_rows(values_only=True)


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
        yield sheet.name, (map(value, row) for row in sheet.get_rows())
