"""The frequencies that a user gives for files that have none."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from eisdl.errors import EisdlError
from eisdl.readers import limits
from eisdl.readers.arrays.search import lone_frequencies
from eisdl.readers.formats import array_file
from eisdl.readers.formats.workbook import SIGNATURES, read_sheets
from eisdl.readers.registry import parsing, read_file
from eisdl.readers.source import Options, Source, quote
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.tables.rows import find_separator, split
from eisdl.readers.tables.table import Table, text_column
from eisdl.readers.text import NUMBER, is_number
from eisdl.spectra import Floats


def load_frequencies(given: Any, encoding: str | None) -> Floats:
    """Hertz from numbers, "1000,100,10", "log:FIRST:LAST:COUNT", or a file."""
    if isinstance(given, str | os.PathLike) and os.path.isfile(given):  # noqa: PTH113 (any length)
        source = Source(Path(given), "", Options(encoding=encoding))
        with parsing(source):
            given = _from_file(source)
    elif isinstance(given, str):
        found = re.fullmatch(rf"log:({NUMBER}):({NUMBER}):(\d{{1,5}})", given.strip())
        if found and all(0 < float(end) < np.inf for end in found.groups()):
            given = np.geomspace(float(found[1]), float(found[2]), int(found[3]))
        else:
            given = re.split(r"[,;\s]+", given.strip("[] "))
    try:
        hertz = np.atleast_1d(np.squeeze(np.asarray(given, dtype=np.float64)))
    except (TypeError, ValueError):
        hertz = np.empty(0)
    valid = hertz.ndim == 1 and ((hertz > 0) & np.isfinite(hertz)).all()
    if not valid or not 0 < len(hertz) <= limits.MAX_POINTS_PER_SPECTRUM:
        shown = ",".join(map(str, np.ravel(np.asarray(given, dtype=object))[:20]))
        raise EisdlError(
            f"frequencies is {quote(shown)}, but must be a file that exists, up to "
            f"{limits.MAX_POINTS_PER_SPECTRUM:,} positive numbers in hertz as in 1000,100,10, or "
            "an even logarithmic sweep as in log:1000:0.1:41."
        )
    return hertz


def _from_file(source: Source) -> Floats:
    """Those of a spectrum, a column that is named as frequency, or a lone row or column."""
    try:
        return read_file(source).points(0)[0]
    except EisdlError:
        pass
    if (tree := array_file.load(source)) is not None:
        return lone_frequencies(source, tree)
    if source.head.startswith(SIGNATURES):
        rows = next(iter(read_sheets(source).values()), [])
    else:
        lines = [line.strip("[] \t,;") for line in source.lines if line.strip("[] \t,;")]
        # A lone column may have decimal commas, and spaces in its name.
        lone = len(lines) > 1 and all(is_number(line.strip('"')) for line in lines[1:])
        lone = lone and (is_number(lines[0]) or "," not in lines[0])
        if lone:
            rows = [split(line, "\t") for line in lines]
        else:
            separator = find_separator(lines)
            rows = [[cell.strip("[]") for cell in split(line, separator)] for line in source.lines]
    rows = [row for row in rows if any(row)]
    names = rows.pop(0) if len(rows) > 1 and not all(map(is_number, rows[0])) else []
    headings = [parse_heading(name) for name in names]
    at = [i for i, heading in enumerate(headings) if heading.role == "frequency"]
    if len(rows) == 1 and not at:
        cells = [cell for cell in rows[0] if cell]
    elif len(at) == 1 or (rows and max(map(len, rows)) == 1):
        cells = ["".join(row[at[0] : at[0] + 1] if at else row) for row in rows]
    else:
        raise source.error("a file of frequencies needs one row, one column, or one named freq.")
    if at and (headings[at[0]].milli_or_mega or headings[at[0]].odd_unit):
        raise source.error(f"the unit of {quote(names[at[0]])} is not clear. Write it in Hz.")
    column = text_column(cells)
    hertz = Table([], [column], np.arange(len(cells))).numbers(column)
    if not (hertz > 0).all():
        raise source.error(f"{quote(cells[int(np.argmin(hertz > 0))])} is not a frequency.")
    return hertz * ((headings[at[0]].scale or 1.0) if at else 1.0)
