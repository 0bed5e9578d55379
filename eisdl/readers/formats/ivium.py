"""Ivium .idf and .ids: each scan's primary_data has a size, then rows of Z′, Z″ and frequency."""

import re

from eisdl.readers.source import Source
from eisdl.readers.tables.table import Table
from eisdl.readers.text import decode

_NAMES = ["Z' (ohm)", "Z'' (ohm)", "Frequency (Hz)"]


def read(source: Source) -> list[Table] | None:
    if not re.search(rb"(?:^|[\r\n])(primary_data *[\r\n]|Peaks=(true|false))", source.head):
        return None
    # Binary lengths stand between the lines of text, and would mislead the choice of encoding.
    lines = decode(source.data, "latin-1").split("\n")
    tables, method, others = [], "Impedance", set()
    for number, line in enumerate(lines):
        if line.startswith("Method="):
            method = line[7:].strip()
        elif line.strip() == "primary_data" and "impedance" not in method.lower():
            others.add(method)
        elif line.strip() == "primary_data":
            count = int(lines[number + 2])
            rows = [row.split() for row in lines[number + 3 : number + 3 + count]]
            if number + 3 + count >= len(lines) or any(len(row) < 3 for row in rows):
                raise source.error(
                    f"{count} rows of three numbers should follow. Is the file cut short?",
                    f"line {number + 3}",
                )
            if rows:
                tables.append(Table.of_rows(_NAMES, rows, number + 4))
    if not tables and not others:
        raise source.unknown_layout("this Ivium file ends before its data. Is it cut short?")
    if others:
        source.note(f"scans that are not EIS were left out: {', '.join(sorted(others))}.")
    return tables
