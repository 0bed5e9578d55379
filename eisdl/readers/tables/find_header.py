"""Telling which row of a table is its header."""

import re
from collections import Counter

from eisdl.readers.source import Source
from eisdl.readers.tables.families import find_families, impedance_form
from eisdl.readers.tables.headers import PARTS, is_unit, parse_heading
from eisdl.readers.tables.rows import Row, n_filled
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
            if "frequency" in roles and roles & set(PARTS):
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
    # A space within a name, as in "Freq (Hz)", hides as \0 while the line is split.
    line = re.sub(r"\s+(?=[(\[/])|(?<=/)\s+|(?<=\bneg\.)\s+", "\0", line)
    line = re.sub(r"(?i)\b(z)\s+(?=real|imag)", "\\1\0", line)
    others = [line.split(mark) for mark in ",;" if mark in line]
    return [
        [name.replace("\0", " ").strip() for name in names] for names in (*others, line.split())
    ]


def unknown_header(rows: list[Row], is_data: list[bool], separator: str) -> dict[int, Row]:
    """The row above the commonest kind of numeric row: its index, and its names if it has any."""
    widths = Counter(n_filled(row) for row, data in zip(rows, is_data, strict=True) if data)
    if not widths:
        return {}
    width = widths.most_common(1)[0][0]
    first = next(i for i, row in enumerate(rows) if is_data[i] and n_filled(row) == width)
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
        n_names = n_filled(names)
        if n_names > 1 and abs(n_names - width) <= 1 and (named or not prose):
            return {above[0]: names}
    # A lone cell above the numbers may announce their count, so it belongs to the table.
    lone_cell = first > 0 and len(rows[first - 1]) == 1
    return {first - 2 if lone_cell else first - 1: []}
