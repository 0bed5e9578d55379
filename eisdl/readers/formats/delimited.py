"""Any other text table.

This reads the exports of Autolab NOVA, CH Instruments, Hioki, Parstat, PowerSuite, PalmSens
PSTrace and RelaxIS, whose headers say all that is needed.
"""

from eisdl.readers.source import ADVICE, Source
from eisdl.readers.tables.interpret import read_tables
from eisdl.readers.tables.layout import text_tables
from eisdl.spectra import Spectra


def read(source: Source) -> Spectra:
    head = source.head_text[:4096].rstrip("\0")
    if sum(c < " " and c not in "\t\n\f\x1a" for c in head) > len(head) / 50:
        raise source.error("this is a binary file of an unknown kind. Export it as text or CSV.")
    tables = text_tables(source)
    if not tables:
        raise source.error(f"no table of frequencies and impedances was found. {ADVICE}")
    spectra = read_tables(source, tables)
    source.note_code_page(source.encoding, spectra.labels)
    return spectra
