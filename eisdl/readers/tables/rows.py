"""Lines to rows of cells, and what kind of row each is."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, pairwise

from eisdl.readers import limits
from eisdl.readers.source import Source, quote
from eisdl.readers.text import is_number

Row = list[str]
# Commas and spaces also occur inside cells, so they count for less.
_SEPARATOR_WEIGHTS = {"\t": 1.5, ";": 1.5, "|": 1.4, ",": 1.0, " ": 0.9}
_MOST_LINES_IN_A_ROW = 100


def find_separator(lines: Sequence[str]) -> str:
    """The separator that parts a sample of the lines into the most numbers."""
    sample = [line for line in (*lines[:: len(lines) // 23 + 1], *lines[-4:]) if line]

    def score(separator: str) -> float:
        counts = (sum(map(is_number, split(s, separator)[:12])) for s in sample if separator in s)
        return _SEPARATOR_WEIGHTS[separator] * sum(count for count in counts if count > 1)

    scores = {separator: score(separator) for separator in _SEPARATOR_WEIGHTS}
    if any(scores.values()):
        return max(scores, key=lambda separator: scores[separator])
    return next((s for s in _SEPARATOR_WEIGHTS if any(s in line for line in sample)), ",")


def split(line: str, separator: str) -> Row:
    if '"' not in line:
        return line.split() if separator == " " else [c.strip() for c in line.split(separator)]
    text = line.strip() if separator == " " else line
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    if len(cells) == 1 and separator in cells[0]:
        # A spreadsheet that did not know the separator has quoted the whole line.
        cells = cells[0].split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def split_lines(lines: list[str], separator: str) -> list[Row]:
    """A row a line. A row with line breaks in a quoted cell is followed by as many empty rows."""
    rows = [split(line, separator) for line in lines]
    unclosed = [at for at, line in enumerate(lines) if line.count('"') % 2]
    if len(unclosed) < 2:
        return rows
    joined = {}
    for first, last in pairwise(unclosed):
        if last - first < _MOST_LINES_IN_A_ROW:
            text = "\n".join(lines[first : last + 1])
            with suppress(csv.Error):
                reader = csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True)
                joined[first, last] = [cell.strip() for cell in next(reader)]
    # A quote may also be a ditto mark or the primes of Z", so the row must fit the table.
    widths = {len(row) for row, line in zip(rows, lines, strict=True) if line.count('"') % 2 == 0}
    done = -1
    for (first, last), row in joined.items():
        whole_rows = all(len(lines[at].split(separator)) == len(row) for at in (first, last))
        if first > done and len(row) in widths - {1} and not whole_rows:
            rows[first : last + 1] = [row] + [[""]] * (last - first)
            done = last
    return rows


def n_filled(row: Row) -> int:
    return sum(map(bool, row))


def is_data_row(row: Row) -> bool:
    return len(list(islice(filter(is_number, row), 2))) == 2 and not is_comment(row)


def is_comment(row: Row) -> bool:
    # "#1" numbers a row, and "#DIV/0!" is a damaged cell.
    return row[0] == "#" or row[0].startswith(("# ", "##"))


def keep_names_whole(lines: list[str], rows: list[Row]) -> None:
    """Where wide gaps part a header into as many names as there are columns, trust them."""
    widths = Counter(len(row) for row in rows if is_data_row(row)).most_common(1)
    for index, row in enumerate(rows):
        if widths and len(row) > widths[0][0] and not is_data_row(row):
            names = re.split(r"\s{2,}|\t|, |;", lines[index].strip("#%! \t"))
            if len(names) == widths[0][0]:
                # `find_header` turns each \0 back into a space.
                rows[index] = [name.strip().replace(" ", "\0") for name in names]


def check_shape(source: Source, n_rows: int, width: int, cells_before: int = 0) -> None:
    if width > limits.MAX_COLUMNS or cells_before + width * n_rows > limits.MAX_CELLS:
        raise source.error(
            f"{n_rows:,} rows of up to {width:,} cells pass the limit of "
            f"{limits.MAX_COLUMNS:,} columns or {limits.MAX_CELLS:,} cells. Split the table."
        )


def _decimals(cell: str) -> int:
    return len(re.sub(r"^[^.,]*", "", cell))


def check_last_row(
    source: Source, last: Row, above: list[Row], place: str, *, spare: bool = False
) -> None:
    """Look for a cut in a last line that has no line end. Its last cell is unused if `spare`."""
    advice = "The file seems to be cut short. Copy it again, or remove this line."
    like_data = is_number(last[0].rstrip("eE+-") or "0") or not is_number(above[-1][0])
    if len(last) < min(map(len, above)) and like_data and not last[0].startswith("#"):
        raise source.error(
            f"the last row has {len(last)} of {len(above[-1])} cells. {advice}", place
        )
    if len(last) != len(above[-1]) or not all(is_number(r[-1]) for r in above):
        return
    *digits_above, digits = (_decimals(row[-1]) for row in (*above, last))
    # A spreadsheet drops trailing zeros, which shows in there being none, and in ragged columns.
    trimmed = not any(re.search(r"[eE]|[.,](\d*0)?$", row[-1]) for row in (*above, last))
    if trimmed and spare:
        return
    ragged = any(len({_decimals(cell) for cell in cells}) > 2 for cells in zip(*above))  # noqa: B905
    trimmed = trimmed and ragged and digits == min(digits_above) - 1
    fixed_format = len(above) >= 3 and len(set(digits_above)) == 1
    if fixed_format and digits < digits_above[0] and not trimmed:
        raise source.error(f"the last number, {quote(last[-1])}, lacks digits. {advice}", place)
    if digits < max(digits_above):
        source.note(f"the last line has no line end. Is its last number, {quote(last[-1])}, whole?")
