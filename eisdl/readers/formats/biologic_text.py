"""BioLogic .mpt, from EC-Lab and BT-Lab: settings, whose length is stated, then one table."""

import re

from eisdl.readers.source import Source
from eisdl.readers.tables.interpret import read_tables
from eisdl.readers.tables.layout import text_tables
from eisdl.spectra import Spectra


def read(source: Source) -> Spectra | None:
    found = re.match(r"(?i)\s*\w+-Lab ASCII FILE\s+Nb header lines\D+(\d{1,6})", source.head_text)
    if not found:
        return None
    # The stated length is wrong once a file has been edited, so the names themselves are sought.
    names = re.compile(r"(?i)(^|\t)\s*(freq/Hz|Re\(Z\)/\w*Ohm|time/s)\s*(\t|$)")
    header = next((n for n, line in enumerate(source.lines) if names.search(line)), None)
    if header is None and len(source.lines) <= int(found[1]):
        raise source.error("this BioLogic file ends before its data. Export it again.")
    start = max(int(found[1]) - 1, 0) if header is None else header
    return read_tables(source, text_tables(source, start, instrument_ohms=1.0))
