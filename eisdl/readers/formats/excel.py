"""Excel workbooks. Every sheet is searched for tables."""

import io
import warnings
import zipfile
from itertools import zip_longest

import pyarrow as pa
import pyarrow.compute as pc

from eisdl.errors import EisdlError
from eisdl.readers import limits
from eisdl.readers.points import join
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.columns import choose_columns
from eisdl.readers.tables.interpret import number_repeats, read_tables
from eisdl.readers.tables.layout import find_tables
from eisdl.readers.tables.rows import Row, check_shape, find_separator, split
from eisdl.readers.tables.spectra_table import read_batches, table_names
from eisdl.spectra import Spectra
from eisdl.tables import POINT_COLUMNS


def read(source: Source) -> Spectra | None:
    if source.head.startswith(b"\xd0\xcf\x11\xe0"):
        raise source.error("this is an old or encrypted Office file. Save it as .xlsx or .csv.")
    if not source.head.startswith(b"PK\x03\x04"):
        return None
    parts, tables, refusals = [], [], {}
    for title, rows in read_sheets(source).items():
        where = f"sheet {quote(title)}, row"
        if (spectra := _spectra_table(source, rows, where)) is not None:
            parts.append(spectra)
            continue
        if max(map(len, rows)) == 1:
            # Text that was pasted into one column.
            lines = ["".join(row) for row in rows]
            separator = find_separator(lines)
            rows = [split(line, separator) for line in lines]
        try:
            found = find_tables(source, rows, row_word=where)
            for table in found:
                choose_columns(Source(source.path, "", source.options), table)
        except EisdlError as error:
            refusals[title] = error
            continue
        tables += found
        if not found:
            refusals[title] = source.error("no sheet holds a table of numbers.")
    if not parts and not tables:
        raise next(iter(refusals.values()), source.error("every sheet is empty."))
    for title in refusals:
        source.note(f"sheet {quote(title)} has no EIS table that can be read, so is left out.")
    return number_repeats(join(parts + ([read_tables(source, tables)] if tables else [])))


def read_sheets(source: Source) -> dict[str, list[Row]]:
    """The text of each sheet that is not empty. Floats keep all their digits."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(source.data)) as archive:
        if not any(name.startswith("xl/") for name in archive.namelist()):
            raise source.error(
                "this is an archive, but not an .xlsx workbook. Unpack or export it."
            )
        source.check_size(sum(m.file_size for m in archive.infolist()), limits.MAX_FILE_BYTES)
    sheets = {}
    with warnings.catch_warnings():
        # They are about styles and extensions, which do not matter here.
        warnings.simplefilter("ignore")
        book = load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            # The stored size is often wrong, either way.
            sheet.reset_dimensions()
            rows: list[Row] = []
            for values in sheet.iter_rows(values_only=True):
                row = ["" if value is None else str(value).strip() for value in values]
                while row and not row[-1]:
                    row.pop()
                if len(row) > limits.MAX_COLUMNS or len(rows) > 2**20:
                    raise source.error(f"sheet {quote(sheet.title)} has too many rows or columns.")
                rows.append(row)
            check_shape(source, rows)
            if any(rows):
                sheets[sheet.title] = rows
    return sheets


def _spectra_table(source: Source, rows: list[Row], where: str) -> Spectra | None:
    for number, header in enumerate([] if source.options.columns else rows[:200], 1):
        if len(header) >= 4 and (names := table_names(header)):
            padded = zip_longest(header, *rows[number:], fillvalue="")
            batch = [pa.array(cells[1:], pa.string()) for cells in padded][: len(names)]
            for index in map(names.index, POINT_COLUMNS):
                # Numbers stored as text keep their decimal comma, unlike the others.
                batch[index] = pc.replace_substring_regex(
                    batch[index], r"^([^.]*),([^.]*)$", r"\1.\2"
                )
            first = number + 1
            return read_batches(source, names, [batch], lambda r, n=first: f"{where} {r + n}")  # type: ignore[misc]
    return None
