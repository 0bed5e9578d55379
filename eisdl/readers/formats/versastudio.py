"""VersaStudio .par: tagged sections, of which each <Segment> is a table."""

import re

from eisdl.readers.source import Source
from eisdl.readers.tables.layout import text_tables
from eisdl.readers.tables.table import Table


def read(source: Source) -> list[Table] | None:
    if not re.match(r"\s*<Application>", source.head_text):
        return None
    lines, tables = source.lines, []
    for start, line in enumerate(lines):
        if line.startswith("Definition="):
            ends = (n for n in range(start, len(lines)) if lines[n].startswith("</Segment"))
            if (stop := next(ends, None)) is None:
                raise source.error(
                    "this segment never ends, so the file is cut short. Copy it again.",
                    f"line {start + 1}",
                )
            if stop > start + 1:
                tables += text_tables(source, start, stop, instrument_ohms=1.0)
    if not any(line.startswith("Definition=") for line in lines):
        raise source.unknown_layout("this VersaStudio file ends before its data. Is it cut short?")
    return tables
