"""BioLogic .mpt, from EC-Lab and BT-Lab: settings, whose length is stated, then one table."""

import re

from eisdl.readers.source import Source
from eisdl.readers.tables.layout import text_tables
from eisdl.readers.tables.table import Table

_NAMES = re.compile(r"(?i)(^|[\t,;])[ \"]*(freq/Hz|Re\(Z\)/\w*Ohm|time/s)[ \"]*([\t,;]|$)")


def read(source: Source) -> list[Table] | None:
    found = re.match(r"(?i)\s*\w+-Lab ASCII FILE\s+Nb header lines\D+(\d{1,6})", source.head_text)
    if not found:
        return None
    # The stated length is wrong once a file has been edited, so the names themselves are sought.
    # The start alone shows a cycling file for what it is, however large.
    lines = source.head_text.split("\n")
    if not any(map(_NAMES.search, lines[:-1])):
        lines = source.lines
    header = next((n for n, line in enumerate(lines) if _NAMES.search(line)), None)
    if header is None:
        raise source.unknown_layout("this BioLogic file ends before its data. Export it again.")
    whole = header < len(lines) - 1
    if whole and not re.search(r"(?i)freq|\(Z|\|Z", lines[header]):
        raise source.no_eis("this is a time record, with no frequency column.", "time records")
    if whole and header + 1 == int(found[1]) and not "".join(lines[header + 1 :]).strip():
        # EC-Lab exports this for a technique that never ran.
        raise source.no_eis("its header has no rows of data under it.", "runs without points")
    if not (tables := text_tables(source, header, instrument_ohms=1.0)):
        raise source.unknown_layout("this BioLogic file ends before its data. Export it again.")
    return tables
