"""Finding the tables among a sheet's or a text's rows: headers, unit rows, data and the rest."""

import io
import re
from collections import Counter
from itertools import pairwise, zip_longest

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from eisdl.errors import EisdlError
from eisdl.readers.source import NoEis, Source
from eisdl.readers.tables.diagnose import diagnose
from eisdl.readers.tables.find_header import header_names, roles_of, unknown_header
from eisdl.readers.tables.headers import PARTS, is_unit
from eisdl.readers.tables.rows import (
    Row,
    check_last_row,
    check_shape,
    find_separator,
    is_comment,
    is_data_row,
    keep_names_whole,
    n_filled,
    split,
    split_lines,
)
from eisdl.readers.tables.table import Table, text_column
from eisdl.readers.text import is_number, is_summary, to_numbers

# From this many lines on, a text is sampled first, and parsed by Arrow if it can be.
_LONG = 5_000


def text_tables(
    source: Source, start: int = 0, stop: int | None = None, instrument_ohms: float | None = None
) -> list[Table]:
    """The tables in `source.lines[start:stop]`."""
    lines = source.lines[start:stop]
    separator = find_separator(lines)
    probes = (*lines[:: len(lines) // 997 + 1], *lines[-4:])
    if len(lines) > _LONG and not any(is_data_row(split(s, separator)) for s in probes if s):
        return []
    if len(lines) > _LONG and (table := _one_long_table(source, lines, start, separator)):
        table.instrument_ohms = instrument_ohms
        return [table]
    rows = split_lines(lines, separator)
    if separator == " ":
        keep_names_whole(lines, rows)
    tables = find_tables(source, rows, start + 1, separator=separator)
    for table in tables:
        table.instrument_ohms = instrument_ohms
    no_line_end = tables and stop is None and lines[-1].strip() and rows[-1] != [""]
    if no_line_end and len(tables[-1].rows) > 1:
        _check_for_cut(source, tables[-1], rows, start + 1)
    return tables


def _check_for_cut(source: Source, table: Table, rows: list[Row], first: int) -> None:
    """`table` is the last among `rows`, which start at line `first`."""
    last = first + len(rows) - 1
    above = [rows[line - first] for line in table.rows[-50:] if line != last]
    roles = roles_of(table.names)
    used = ("frequency", "real", "imag") if "imag" in roles else ("frequency", *PARTS)
    spare = "frequency" in roles and roles[-1] not in used and not source.options.columns
    if "frequency" in roles or not isinstance(diagnose(source, table), NoEis):
        check_last_row(source, rows[-1], above, f"line {last}", spare=spare)


def find_tables(
    source: Source, rows: list[Row], first: int = 1, *, separator: str = "", row_word: str = "line"
) -> list[Table]:
    """Each table under a header of impedance columns, or else the rows of numbers as one."""
    check_shape(source, len(rows), max(map(len, rows), default=0))
    is_data = [is_data_row(row) for row in rows]
    headers = {}
    for index, row in enumerate(rows):
        # A header may hold numbers too, but then it does not follow a row of data.
        among_data = index > 0 and is_data[index] and is_data[index - 1]
        if among_data or not any(row) or all(map(is_number, row)):
            continue
        if names := header_names(source, row, separator):
            headers[index] = names
    unknown = not headers
    if unknown:
        headers = unknown_header(rows, is_data, separator)
    tables = []
    for index, end in pairwise([*headers, len(rows)]):
        body = range(index + 1, end)
        data, units, announced = _body(source, rows, is_data, body, first, row_word)
        if not data:
            continue
        table = Table(headers[index], [], np.array(data) + first, row_word, units)
        cells = [rows[i] for i in data]
        table.columns = [text_column(column) for column in zip_longest(*cells, fillvalue="")]
        try:
            if separator:
                _check_widths(source, table, cells, separator)
        except EisdlError:
            # Notes and logs are ragged too, and nothing is wrong with them.
            if unknown and isinstance(other := diagnose(source, table), NoEis):
                raise other from None
            raise
        table.preamble = "\n".join(" ".join(row) for row in rows[max(index - 60, 0) : index + 1])
        if announced > len(data):
            source.note(f"{announced} points are announced, but only {len(data)} follow.")
        tables.append(table)
    if not tables and not unknown:
        place = f"{row_word} {next(iter(headers)) + first}"
        raise source.error("this header has no rows of data under it. Export it again.", place)
    return tables


def _is_footer(row: Row, last_data: Row, above: Row) -> bool:
    """A total, or a row set apart that has a word where the data have a number."""
    worded = row[0][:1].isalpha() and not is_number(row[0]) and is_number(last_data[0])
    return is_summary(row[0]) or (worded and (not any(above) or len(row) != len(last_data)))


def _is_rest_step(table: Table, row: Row) -> bool:
    """Whether a row has a frequency of 0, or ends before any column of EIS."""
    roles = table.roles
    if roles.count("frequency") != 1:
        return False
    if (at := roles.index("frequency")) < len(row):
        return re.fullmatch(r"[-+]?[0.,]*([eE][-+]?0+)?", row[at]) is not None
    return not any(roles[: len(row)]) and len(row) > 2


def _body(
    source: Source, rows: list[Row], is_data: list[bool], span: range, first: int, row_word: str
) -> tuple[list[int], Row, int]:
    """The indices of a table's rows, its row of units, and the count of points it announces."""
    data: list[int] = []
    units: Row = []
    # A row of words among the data may be the header of another kind of table.
    announced, words = 0, None
    for index in span:
        row = rows[index]
        if data and any(map(is_number, row)) and _is_footer(row, rows[data[-1]], rows[index - 1]):
            source.note(f"the summary at {row_word} {index + first} was left out.")
        elif not data and "-" in row and all(c == "-" or not is_number(c) for c in row):
            units = units or row
        elif is_data[index]:
            if words is not None and n_filled(rows[words]) == n_filled(row):
                source.note(f"the table at {row_word} {words + first} is not EIS, so is left out.")
                break
            data.append(index)
            words = None
        elif not any(row) or (is_comment(row) and data):
            continue
        elif not data:
            if not units and any(map(is_unit, row)):
                units = row
            elif n_filled(row) == 1 and re.fullmatch(r"[0-9]{1,6}", row[0]):
                announced = int(row[0])
        elif not any(map(is_number, row)):
            words = index if n_filled(row) > 1 else words
        elif len(row) == len(rows[data[-1]]) or is_number(row[0]):
            # A damaged row of data, or a remark: what its cells hold will tell.
            data.append(index)
    return data, units, announced


def _check_widths(source: Source, table: Table, cells: list[Row], separator: str) -> None:
    """A cell too many or too few would shift values into the wrong columns."""
    usual, count = Counter(map(len, cells)).most_common(1)[0]
    if 0.7 * len(cells) <= count < len(cells):
        for index, row in enumerate(cells):
            short = len(row) < min(usual, len(table.names) or usual)
            # A rest may lack the columns that only later steps fill.
            short = short and not (index < len(cells) - 1 and _is_rest_step(table, row))
            long = any(row[max(usual, len(table.names)) :])
            if (short or long) and sum(map(is_number, row)) >= n_filled(row) / 2:
                raise source.error(
                    f"the row has {len(row)} cells, where the others have {usual}. The file is "
                    "damaged or cut short. Correct or remove that row.",
                    table.place(index),
                )
    by_number = any(name.isdigit() for name in source.options.columns.values())
    if table.names and not by_number:
        extra = sum(any(row[len(table.names) :]) for row in cells) > len(cells) / 2
        if extra or (separator == " " and len(table.names) != usual):
            raise source.error(
                f"the row has {usual} cells under {len(table.names)} column names. If commas serve "
                "as both separator and decimal mark, export with semicolons. Otherwise give the "
                "columns by number, as in --columns frequency=1,real=2,imag=3.",
                table.place(0),
            )


def _one_long_table(source: Source, lines: list[str], start: int, separator: str) -> Table | None:
    """The same table as `find_tables` would give, far faster, if all rows are like the first."""
    head = split_lines(lines[:500], separator)
    if separator == " " or not all(map(is_data_row, head[-50:])):
        return None
    tables = find_tables(source.without_notes(), head, start + 1, separator=separator)
    if len(tables) != 1 or lines[-1]:
        return None
    table = tables[0]
    names = [str(i) for i in range(len(table.columns))]
    body = lines[table.rows[0] - start - 1 : -1]
    try:
        found = pa.csv.read_csv(
            io.BytesIO("\n".join(body).encode()),
            pa.csv.ReadOptions(column_names=names, use_threads=False),
            pa.csv.ParseOptions(delimiter=separator),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [pc.utf8_trim_whitespace(column.combine_chunks()) for column in found.columns]
    numeric = [c for c in columns if is_number(c[0].as_py())][:2]
    if len(found) != len(body) or any(np.isnan(to_numbers(c, None)).any() for c in numeric):
        return None
    table.columns, table.rows = columns, table.rows[0] + np.arange(len(body))
    return table
