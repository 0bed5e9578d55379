"""Zahner Thales: binary .ism files and their text exports.

An .ism file is big-endian: a 6-byte version, the last point's index in 6 bytes, then arrays of
doubles for frequency, modulus and phase in radians.
"""

import re

import numpy as np

from eisdl.readers.source import Source
from eisdl.readers.tables.layout import text_tables
from eisdl.readers.tables.table import Table


def read(source: Source) -> list[Table] | None:
    if re.match(rb"(?s)(\x00\x00|\xff\xff)\xff\xff\xff.\x00\x00\x00\x00", source.head):
        # Where a spectrum has its first frequency, Thales' other records have a second count.
        if source.head[12:16] == bytes(4) and any(source.head[16:18]):
            message = "this is a Zahner time record, such as an .isw, and holds no EIS."
            raise source.no_eis(message, "time records")
        n_points = int.from_bytes(source.head[6:12]) + 1
        if source.size < 12 + 24 * n_points:
            raise source.error(f"this Zahner file is too short for its {n_points} points.")
        arrays = np.frombuffer(source.data, ">f8", 3 * n_points, 12).reshape(3, -1)
        names = ("Frequency (Hz)", "|Z| (ohm)", "Phase (rad)")
        tables = [Table.of_instrument(dict(zip(names, arrays, strict=True)))]
    elif re.search(r"(?i)Frequency/Hz.{0,200}Significance", source.head_text):
        tables = text_tables(source, instrument_ohms=1.0)
        if not tables:
            raise source.unknown_layout("this Zahner file ends before its data. Is it cut short?")
    else:
        return None
    return [_without_run_up(source, table) for table in tables]


def _without_run_up(source: Source, table: Table) -> Table:
    """Thales starts inside the band and runs to one end, where the sweep itself begins."""
    column = next((i for i, name in enumerate(table.names) if "freq" in name.lower()), 0)
    frequency = table.numbers(table.columns[column])
    first, last = sorted((int(frequency.argmin()), int(frequency.argmax())))
    steps = np.sign(np.diff(frequency))
    if first and last == len(frequency) - 1 and np.count_nonzero(np.diff(steps[steps != 0])) == 1:
        source.note(f"the {first} points of the run-up to the start of the sweep were left out.")
        return table.from_row(first)
    return table
