"""Gamry .DTA: tagged settings, then tables, of which the ZCURVE ones are EIS."""

import re

from eisdl.readers.source import Source
from eisdl.readers.tables.layout import text_tables
from eisdl.readers.tables.table import Table


def read(source: Source) -> list[Table] | None:
    if not re.match(r"(?i)\s*EXPLAIN\s*\n\s*TAG\t", source.head_text):
        return None
    lines = source.lines
    # A table's rows are indented, so it runs to the next tag.
    tags = [number for number, line in enumerate(lines) if re.match(r"\w+\t[A-Z]", line)]
    aborted = any(lines[tag].startswith("EXPERIMENTABORTED\tTOGGLE\tT") for tag in tags)
    tables = []
    for start, stop in zip(tags, [*tags[1:], None], strict=True):
        if lines[start].startswith("ZCURVE"):
            tables += text_tables(source, start + 1, stop, instrument_ohms=1.0)
    if not tables:
        message = "this Gamry file has no ZCURVE table with data"
        meant = re.search(r"(?i)TAG\t\w*EIS|\bZreal\b|\bFreq(uency)?\b.*[\t,;]\W*Z", source.text)
        if meant and not aborted:
            raise source.unknown_layout(f"{message}. Is it cut short?")
        raise source.no_eis(f"{message}, so it holds no EIS.", "other measurements")
    if "ZrealDrCor" in tables[0].names and not source.options.columns:
        source.note(
            "the plain columns were read. For the drift-corrected ones, pass "
            "--columns frequency=Freq,real=ZrealDrCor,imag=ZimagDrCor."
        )
    if aborted:
        source.note("the measurement was aborted, so the sweep may be incomplete.")
    return tables
