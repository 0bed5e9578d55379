"""Autolab FRA .dfr: a version, a count and a flag, then nine lines a point, led by f, Z′, −Z″."""

import re

from eisdl.readers.source import Source
from eisdl.readers.tables.table import Table

_NAMES = ["Frequency (Hz)", "Z' (ohm)", "-Z'' (ohm)"]
_LINES_PER_POINT = 9


def read(source: Source) -> list[Table] | None:
    if not re.match(r"VERSION ?[\d.]+\s+\d{1,6} *\n", source.head_text):
        return None
    values = source.text.split("\n", 1)[1].split()
    count = int(values[0])
    if len(values) < 2 + count * _LINES_PER_POINT:
        raise source.unknown_layout(f"this Autolab file is too short for its {count} points.")
    rows = [values[at : at + 3] for at in range(2, 2 + count * _LINES_PER_POINT, _LINES_PER_POINT)]
    table = Table.of_rows(_NAMES, rows, 1)
    table.row_word = "point"
    return [table] if rows else []
