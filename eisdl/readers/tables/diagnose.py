"""What a table is when its columns cannot be chosen, and which option could help, if any."""

import re
from collections import Counter

import numpy as np

from eisdl.errors import EisdlError
from eisdl.readers.source import ADVICE, FREQUENCY_ADVICE, NoEis, Source, quote
from eisdl.readers.tables.headers import TERSE, has_both_parts, parse_heading
from eisdl.readers.tables.physics import log_evenness
from eisdl.readers.tables.table import Table
from eisdl.readers.text import holds_complex
from eisdl.spectra import Floats

TIME = re.compile(r"(?i)(?<![a-z])(time|zeit|temps|date|timestamp)(?![a-z])|时间|^t\W*s\W*$")
_NO_FREQUENCY = re.compile(rf"{TIME.pattern}|tau|τ|volt|curr|capac|cycle|energy|soc|rate")
_SAMPLE = 2_000


def diagnose(source: Source, table: Table) -> EisdlError:
    """The error for a table that names no whole set of frequency and impedance columns."""
    values = numeric_columns(table)
    varying = {i for i, v in values.items() if len(v) < 3 or np.nanmin(v) < np.nanmax(v)}
    names = table.column_names
    headings = dict(enumerate(map(parse_heading, names)))
    named_frequency = [i for i in varying if i in headings and headings[i].role == "frequency"]
    clear = {h.role for h in headings.values() if h.rank < TERSE} - {"", "frequency"}
    roles = {h.role for h in headings.values() if h.rank <= TERSE}
    any_complex = any(map(holds_complex, table.columns))
    listed = ", ".join(quote(name) for name in names[:12] if name)
    missing = "impedance columns" if "frequency" in roles else "frequency column"
    lack = f"the header names no {missing}; it has {listed}." if listed else "there is no header."
    has_sweep = named_frequency or frequency_like(table, values)
    if advice := _advice_for_groups(names):
        return source.error(f"each row may be a spectrum, but {lack} {advice}")
    if not named_frequency and is_matrix(table, values):
        return source.error(
            f"each row seems to be a spectrum, in {len(values)} numbers, but there are no "
            f"frequencies. {FREQUENCY_ADVICE}"
        )
    if has_sweep and (len(varying) >= 3 or any_complex):
        unclear = "" if listed else " The numbers do not explain themselves."
        return source.error(f"{lack}{unclear} {ADVICE}")
    if any_complex or (has_both_parts(roles) and (clear or len(varying) == 2)):
        lack = lack if listed else "there are impedances, but no frequency column."
        return source.error(f"{lack} {FREQUENCY_ADVICE}")
    if has_sweep and (clear or len(roles - {""}) > 1):
        return source.error(f"{lack} Export it again, with both parts of the impedance.")
    if "frequency" in roles and clear:
        return source.error(f"{lack} The file seems damaged. Export it again.")
    return _no_eis(source, names, [values[i] for i in sorted(varying)], lack if listed else "")


def _advice_for_groups(names: list[str]) -> str:
    """For numbered groups such as f_1, a_1, b_1, f_2, …, of which only the frequency is known."""
    counts = Counter(found[1] for name in names if (found := re.fullmatch(r"(\D+)\d+", name)))
    stems = [stem for stem, count in counts.items() if count > 2]
    frequency = [stem for stem in stems if parse_heading(stem).role == "frequency"]
    parts = [stem for stem in stems if stem not in frequency]
    if not frequency or len(parts) < 2:
        return ""
    columns = f"frequency={frequency[0]}*,real={parts[0]}*,imag={parts[1]}*"
    return f'Name the groups of columns, as in --columns "{columns}".'


def _no_eis(source: Source, names: list[str], varying: list[Floats], lack: str) -> NoEis:
    if any(map(TIME.search, names)):
        return source.no_eis(f"this is a time record, and not EIS: {lack}", "time records")
    if lack:
        return source.no_eis(f"this table holds no EIS: {lack}", "other tables")
    message = "there is no header, and no column of numbers runs like the frequency of a sweep."
    steps = [np.diff(column) for column in varying]
    even = any(len(s) > 1 and np.isclose(s, np.median(s), rtol=0.05).mean() > 0.7 for s in steps)
    if len(varying) == 2 and not even:
        message += " If the two columns are Z' and Z'', give their frequencies with --frequencies."
    elif len(varying) >= 3 and even:
        message += " Is it a time record? If it is a linear sweep, give it a header."
    elif len(varying) >= 3:
        message += " If this is EIS, its frequency column is corrupt or missing."
    return source.no_eis(message, "other tables", doubt=len(varying) >= 3 and not even)


def numeric_columns(table: Table) -> dict[int, Floats]:
    values = {i: table.numbers(cells[:_SAMPLE]) for i, cells in enumerate(table.columns)}
    return {i: v for i, v in values.items() if len(v) and np.isfinite(v).mean() > 0.5}


def frequency_like(table: Table, values: dict[int, Floats]) -> list[int]:
    """The columns with even logarithmic steps, as they stand or once sorted."""
    found = []
    for index, column in values.items():
        distinct = np.unique(column[column > 0])
        wide = len(distinct) > 5 and distinct[-1] > 100 * distinct[0]
        if log_evenness(column) >= 0.5 or (wide and log_evenness(distinct) >= 0.75):
            found.append(index)
    return [i for i in found if not _NO_FREQUENCY.search(table.name(i))]


def is_matrix(table: Table, values: dict[int, Floats]) -> bool:
    """Whether many columns change smoothly from each to the next, or to the next but one."""
    if len(values) < 12 or (len(table.rows) > 7 and frequency_like(table, values) == [0]):
        return False
    rows = np.column_stack(list(values.values()))[:50]
    for gap in (1, 2):
        a, b = rows[:, gap:], rows[:, :-gap]
        if np.mean((a != b) & (np.abs(a - b) < 0.4 * (np.abs(a) + np.abs(b)))) > 0.75:
            return True
    return False
