"""Digatron EIS-Meter exports: a table among message rows, in milliohms that it does not state."""

import re

from eisdl.readers.source import Source
from eisdl.readers.tables.interpret import read_tables
from eisdl.readers.tables.layout import text_tables
from eisdl.spectra import Spectra


def read(source: Source) -> Spectra | None:
    head = source.head_text.lower()
    if not all(name in head for name in ("actfreq", "zreal1", "zimg1")):
        return None
    tables = text_tables(source, instrument_ohms=1e-3)
    if not tables:
        raise source.unknown_layout("this Digatron file ends before its data. Is it cut short?")
    for table in tables:
        # Cycle counts the loops of the test program, not the cell's cycles.
        table.names = ["Loop" if name.lower() == "cycle" else name for name in table.names]
    spectra = read_tables(source, tables)
    stated = any(re.search("(?i)ohm|Ω", " ".join(table.units)) for table in tables)
    if not stated and not source.options.ohms_per_unit:
        source.note("Digatron states no unit, so milliohms were assumed. Otherwise pass --unit.")
    return spectra
