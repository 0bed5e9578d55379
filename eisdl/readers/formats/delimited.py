"""Any other text table.

This reads the exports of Autolab NOVA, CH Instruments, Hioki, Parstat, PowerSuite, PalmSens
PSTrace and RelaxIS, whose headers say all that is needed.
"""

import re

from eisdl.readers import limits
from eisdl.readers.source import NoEis, Source
from eisdl.readers.tables.diagnose import diagnose
from eisdl.readers.tables.headers import has_both_parts, parse_heading
from eisdl.readers.tables.interpret import read_tables
from eisdl.readers.tables.layout import text_tables
from eisdl.readers.tables.table import text_column
from eisdl.readers.text import holds_complex
from eisdl.spectra import Spectra


def read(source: Source) -> Spectra:
    head = source.head_text[:4096].rstrip("\0")
    if sum(c < " " and c not in "\t\n\f\x1a" for c in head) > len(head) / 50 or not head:
        message = "this is a binary file of an unknown kind. Export it as text or CSV."
        raise source.no_eis(message, "binary files of unknown kinds", doubt=True)
    if re.match(r'\s*(\[\s*)?\{\s*"|\s*<(\?xml|!DOCTYPE|html)', head, re.IGNORECASE):
        _refuse_markup(source)
    if source.size > limits.MAX_FILE_BYTES:
        _refuse_long_record(source)
    tables = text_tables(source)
    if not tables and _is_one_column(source):
        raise source.no_eis("it has one column only, so holds no spectrum.", "other tables")
    if not tables:
        # Notes are kept as .txt or as a table of words. Anything else may be what is left of EIS.
        listing = len(re.findall(r"(?m)^.*\w[,;\t].*$", head)) > 1
        doubt = source.path.suffix.lower() != ".txt" and not (listing and _is_sheet(source))
        message = "it holds no table of frequencies and impedances."
        raise source.no_eis(message, "notes", doubt=doubt)
    spectra = read_tables(source, tables)
    source.note_code_page(source.encoding, spectra.labels)
    return spectra


def read_named(source: Source) -> Spectra | None:
    """The spectra in tables whose header names a frequency, or None if there is no such table."""
    try:
        tables = [
            t for t in text_tables(source) if source.options.columns or "frequency" in t.roles
        ]
        return read_tables(source, tables) if tables else None
    except NoEis:
        return None


def _is_one_column(source: Source) -> bool:
    """A list of labels or frequencies, below at most one name. Complex numbers would be EIS."""
    lines = [line.strip() for line in source.lines if line.strip()]
    if len(lines) < 2 or re.search(r"[;\t]|,\D", lines[0]):
        return False
    cells = lines[1:]
    single = all(re.fullmatch(r"[^\s,;|]+|-?\d+,\d+", cell) for cell in cells)
    return single and not holds_complex(text_column(cells))


def _is_sheet(source: Source) -> bool:
    return source.path.suffix.lower() in (".csv", ".tsv", ".dat")


def _refuse_markup(source: Source) -> None:
    keys = set(re.findall(r'"([^"\n]{1,40})"\s*:|<(\w{1,40})', source.head_text))
    roles = {parse_heading("".join(key)).role for key in list(keys)[:2000]}
    if "frequency" in roles and (has_both_parts(roles)):
        raise source.error("this JSON or XML is of no known instrument. Export it as CSV.")
    raise source.no_eis("this is JSON or XML, with no EIS in it.", "settings", doubt=True)


def _refuse_long_record(source: Source) -> None:
    """A cycler's log may pass the limit on size, and its start shows what it is."""
    start = source.without_notes()
    start.text = source.head_text.rpartition("\n")[0] + "\n"
    for table in text_tables(start):
        if "frequency" not in table.roles and isinstance(e := diagnose(source, table), NoEis):
            raise e
