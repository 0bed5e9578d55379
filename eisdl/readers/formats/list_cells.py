"""CSV with a row a spectrum, whose cells hold whole lists, as pandas writes columns of arrays."""

import csv
import io
import re

import numpy as np
import pyarrow as pa

from eisdl.readers import limits
from eisdl.readers.source import Source
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.tables.table import Table, text_column


def read(source: Source) -> list[Table] | None:
    header, _, rest = source.head_text.partition("\n")
    if len(header) > limits.MAX_LINE_CHARACTERS or "[" not in rest[:2000]:
        return None
    separator = max(",;\t", key=header.count)
    names = [name.strip() for name in next(csv.reader([header], delimiter=separator), [])]
    number = r"\(?(np\.\w+\()?[-+]?[\d.]"
    if not re.search(rf'(^|{separator})"?\[\s*{number}', rest.lstrip().partition("\n")[0]):
        return None
    if not any(parse_heading(name).role for name in names):
        return None
    reader = csv.reader(io.StringIO(source.text), delimiter=separator, strict=True)
    rows = {}
    for row in filter(any, reader):
        rows[reader.line_num] = [cell.strip() for cell in row]
    del rows[min(rows)]
    for line, row in rows.items():
        if len(row) != len(names):
            raise source.error("the row is damaged or cut short.", f"line {line}")
    columns = []
    for name, cells in zip(names, zip(*rows.values(), strict=True), strict=True):
        is_list = parse_heading(name).role and cells[0].startswith("[")
        lists = [_items(source, *pair) for pair in zip(cells, rows, strict=True) if is_list]
        columns.append(pa.array(lists, pa.list_(pa.string())) if is_list else text_column(cells))
    return [Table(names, columns, np.array(list(rows)))]


def _items(source: Source, cell: str, line: int) -> list[str]:
    if "..." in cell or not cell.endswith("]"):
        raise source.error("a list in this row was not written in full.", f"line {line}")
    # NumPy pads the real part of a complex number with spaces.
    text = re.sub(r"\s+(?=[-+][\d.]+(?:e[-+]\d+)?j)", "", re.sub(r"np\.\w+|[()]", "", cell[1:-1]))
    return text.replace(",", " ").split()
