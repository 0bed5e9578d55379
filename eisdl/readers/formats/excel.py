"""Excel workbooks. Every sheet is searched for tables, and its name is a label."""

import re
from functools import partial
from itertools import zip_longest

import pyarrow as pa
import pyarrow.compute as pc

from eisdl.errors import EisdlError
from eisdl.readers.formats.workbook import SIGNATURES, read_sheets
from eisdl.readers.points import join
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.interpret import number_repeats, read_tables, tables_with_eis
from eisdl.readers.tables.layout import find_tables
from eisdl.readers.tables.rows import Row, find_separator, split
from eisdl.readers.tables.spectra_table import read_batches, table_names
from eisdl.readers.tables.table import Table, text_column
from eisdl.spectra import Spectra
from eisdl.writing.tables import POINT_COLUMNS

# What a spreadsheet program, or eisdl, calls a sheet that nobody has named.
_UNNAMED = re.compile(r"(?i)(sheet|tabelle|feuil|hoja|foglio|blad|planilha|лист|工作表|eisdl) ?\d*")


def read(source: Source) -> Spectra | None:
    if not source.head.startswith(SIGNATURES):
        return None
    parts, makers = {}, {}
    for title, rows in read_sheets(source).items():
        where = f"sheet {quote(title)}, row"
        if (spectra := _spectra_table(source, rows, where)) is not None:
            parts[title] = spectra
        else:
            makers[title] = partial(_tables, source, rows, where)
    found: dict[str, list[Table]] = {}
    try:
        nothing = source.no_eis("no sheet holds a table of numbers.", "other tables")
        found = tables_with_eis(source, makers, "sheet", nothing)
    except EisdlError:
        if not parts:
            raise
        for title in makers:
            source.note(f"sheet {quote(title)} has no EIS table that can be read, so is left out.")
    several = len(parts) + len(found) > 1
    for title, spectra in parts.items():
        if several and "sheet" not in spectra.labels:
            spectra.labels["sheet"] = title
    for title, tables in found.items():
        for table in tables if several or not _UNNAMED.fullmatch(title) else []:
            table.labels.setdefault("sheet", text_column([title]))
    others = [read_tables(source, [t for ts in found.values() for t in ts])] if found else []
    return number_repeats(join([*parts.values(), *others]))


def _tables(source: Source, rows: list[Row], where: str) -> list[Table]:
    if max(map(len, rows)) == 1:
        # Text that was pasted into one column.
        lines = ["".join(row) for row in rows]
        separator = find_separator(lines)
        rows = [split(line, separator) for line in lines]
    return find_tables(source, rows, row_word=where)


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
