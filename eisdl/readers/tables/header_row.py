"""Telling which row of a table is its header."""

import re
from collections import Counter

from eisdl.readers.source import Source
from eisdl.readers.tables.groups import find_families, impedance_form
from eisdl.readers.tables.headers import is_unit, parse_heading
from eisdl.readers.tables.rows import (
    Row,
)
from eisdl.readers.text import is_number

# Two of these make a line a sentence about the columns, and not their names.
_PROSE = {"and", "are", "at", "each", "for", "from", "is", "to", "was", "we", "were", "with"}


def header_names(source: Source, row: Row, separator: str) -> Row | None:
    wanted = [name.lower() for name in source.options.columns.values() if not name.isdigit()]
    for names in _spellings(row, separator):
        if wanted and {name.lower() for name in names} >= set(wanted):
            return names
        if len(names) > 1 and len(_PROSE & set(" ".join(names).lower().split())) < 2:
            roles = set(roles_of(names))
            if "frequency" in roles and roles & {"real", "imag", "modulus", "phase"}:
                return names
            if len(names) > 5 and impedance_form(find_families(names)):
                return names
    return None


def roles_of(names: Row) -> list[str]:
    return [parse_heading(name).role for name in names if name]


def _spellings(row: Row, separator: str) -> list[Row]:
    """A row as it is, and as a header whose names are parted by spaces and may contain them."""
    if separator != " " and (len(row) > 1 or len(row[0]) > 400):
        return [row]
    line = re.sub(r"^[#%!]+\s*", "", " ".join(row))
    line = re.sub(r"\s+(?=[(\[/])|(?<=/)\s+|(?<=\bneg\.)\s+", "\0", line)
    line = re.sub(r"(?i)\b(z)\s+(?=real|imag)", "\\1\0", line)
    others = [line.split(mark) for mark in ",;" if mark in line]
    return [
        [name.replace("\0", " ").strip() for name in names] for names in (*others, line.split())
    ]


def unknown_header(rows: list[Row], is_data: list[bool], separator: str) -> dict[int, Row]:
    """Where the commonest kind of numeric row starts, and the names above it, if any."""
    widths = Counter(sum(map(bool, row)) for row, data in zip(rows, is_data, strict=True) if data)
    if not widths:
        return {}
    width = widths.most_common(1)[0][0]
    first = next(i for i, row in enumerate(rows) if is_data[i] and sum(map(bool, row)) == width)
    # A row with an empty cell is still data, unless it numbers the columns as pandas does.
    while first and is_data[first - 1] and len(rows[first - 1]) == len(rows[first]):
        cells = list(filter(None, rows[first - 1]))
        if not all(map(is_number, cells)) or cells == list(map(str, range(len(cells)))):
            break
        first -= 1
    above = [i for i in range(first - 1, -1, -1) if any(rows[i])][:2]
    if len(above) == 2 and any(map(is_unit, rows[above[0]])):
        above.pop(0)
    if above and not is_data[above[0]]:
        names = _spellings(rows[above[0]], separator)[-1]
        # A title parted at its spaces is a header only if it names some quantity.
        prose = separator == " " or len(rows[above[0]]) == 1
        named = any(parse_heading(name).role for name in names)
        if abs(sum(map(bool, names)) - width) <= 1 < sum(map(bool, names)) and (named or not prose):
            return {above[0]: names}
    return {max(first - 2, -1) if first and len(rows[first - 1]) == 1 else first - 1: []}
