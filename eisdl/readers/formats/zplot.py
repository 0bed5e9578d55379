"""ZPlot and ZView .z files, which Autolab and others also write. The columns are fixed."""

import re

from eisdl.readers.source import Source
from eisdl.readers.tables.find_header import roles_of
from eisdl.readers.tables.interpret import read_tables
from eisdl.readers.tables.layout import find_tables
from eisdl.readers.tables.rows import split
from eisdl.readers.tables.table import Table
from eisdl.spectra import Spectra

_NAMES = ["Freq (Hz)", "Ampl", "Bias", "Time", "Z'", "Z''"]


def read(source: Source) -> Spectra | None:
    if not re.match(
        r'(?i)\s*"?(ZPLOT\d? ASCII|Z(Plot|View|60)\w* [\w ]*Data File)', source.head_text
    ):
        return None
    lines = source.lines
    ends = re.compile(r"(?i)End Comments|Freq.*Z'")
    start = max((number for number, line in enumerate(lines) if ends.search(line)), default=-1) + 1
    if not start:
        raise source.unknown_layout("this ZPlot file ends before its data. Export it again.")
    first = next((line for line in lines[start:] if line.strip()), "")
    separator = next((mark for mark in "\t;," if mark in first), " ")
    rows = [split(line, separator) for line in lines[start:]]
    tables = find_tables(source, rows, start + 1, separator=separator)
    if not tables or not all(map(_is_usual, tables)) or _is_reordered(lines[start - 1]):
        raise source.unknown_layout("this ZPlot file lacks its six columns. Is it cut short?")
    for table in tables:
        table.names, table.instrument_ohms = _NAMES, 1.0
    spectra = read_tables(source, tables)
    count = re.search(
        r"(?m)(?:Data Points:\s*|^)(\d{1,6})\s*$", "\n".join(lines[start - 3 : start])
    )
    if count and int(count[1]) > spectra.n_points.sum():
        source.note(f"{count[1]} points are announced, but only {spectra.n_points.sum()} follow.")
    return spectra


def _is_usual(table: Table) -> bool:
    return len(table.columns) >= len(_NAMES) and not _is_reordered("\t".join(table.names))


def _is_reordered(header: str) -> bool:
    """Whether a line names the columns, and not in ZPlot's order."""
    roles = roles_of(re.split(r"[\t,;]|\s+(?![\s(])", header.strip('" \t')))
    return "real" in roles and "imag" in roles and roles[4:6] != ["real", "imag"]
