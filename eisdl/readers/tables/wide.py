"""Tables with a row a spectrum, and tables without frequencies, turned into a row a point."""

import fnmatch
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from eisdl.readers.source import FREQUENCY_ADVICE, Source
from eisdl.readers.tables.columns import USER_ROLES, find_column
from eisdl.readers.tables.families import Family, find_families, impedance_form, split_number
from eisdl.readers.tables.headers import LOOSE, parse_heading
from eisdl.readers.tables.matrix import read_matrix
from eisdl.readers.tables.physics import log_evenness
from eisdl.readers.tables.stack import stack, unpack_lists
from eisdl.readers.tables.table import Table
from eisdl.readers.text import holds_complex
from eisdl.spectra import Floats

_HERTZ = re.compile(r"(?i)(f[ _=]*)?\d[\d.,e+-]* ?[mk]?hz")
_NAMES = {
    "frequency": "Frequency", "frequency_hz": "Frequency (Hz)", "omega": "omega",
    "frequency_khz": "Frequency (kHz)", "real": "Z'", "imag": "Z''", "modulus": "|Z|",
    "phase": "Phase", "phase_deg": "Phase (deg)", "phase_rad": "Phase (rad)", "complex": "Z",
}  # fmt: skip


def as_points(source: Source, table: Table) -> Table:
    """The table with a row a point and a frequency column; itself if it is like that already."""
    if table.settled or table.instrument_ohms:
        return table
    if any(pa.types.is_list(cells.type) for cells in table.columns):
        table = unpack_lists(source, table)
    elif found := _as_given(source, table) or _by_names(source, table):
        return found
    return read_matrix(source, table)


def _as_given(source: Source, table: Table) -> Table | None:
    """Columns that the user gave as ranges, such as real=1-60, or as patterns, such as real=a*."""
    given = {role: text for role, text in source.options.columns.items() if role in USER_ROLES}
    spans = {role: _span(source, table, text) for role, text in given.items()}
    if not any(spans.values()):
        return None
    if len(sizes := {len(span) for span in spans.values()}) > 1:
        raise source.error("the ranges of --columns must all have the same number of columns.")
    hertz = None
    if not any(USER_ROLES[role].role == "frequency" for role in spans):
        hertz = _given_hertz(source, table, sizes.pop())
    return stack(source, table, {_NAMES[role]: span for role, span in spans.items()}, hertz)


def _span(source: Source, table: Table, text: str) -> list[int]:
    if text in table.names:
        return []
    if found := re.fullmatch(r"([0-9]{1,6})-([0-9]{1,6})(?:/([1-9]))?", text):
        first, last = (find_column(source, table, end) for end in found.groups()[:2])
        return list(range(first, last + 1, int(found[3] or 1)))
    pattern = text.lower().replace("[", "[[]")
    names = table.column_names if "*" in text else []
    return [i for i, name in enumerate(names) if fnmatch.fnmatchcase(name.lower(), pattern)]


def _by_names(source: Source, table: Table) -> Table | None:
    if len(table.columns) < 3 or source.options.columns.keys() & USER_ROLES.keys():
        return None
    names = table.column_names
    # A name that is only a frequency heads the impedance at it.
    families = find_families([f"Z {n}" if _HERTZ.fullmatch(n) else n for n in names])
    form = impedance_form(families)
    if not form and "modulus" in families:
        columns = families["modulus"][0].columns
        form = ("modulus",) if len(columns) > 1 and holds_complex(table.columns[columns[0]]) else ()
    if not form:
        return None
    lead = families[form[0]][0]
    frequency = next((f for f in families.get("frequency", []) if len(f.columns) > 1), None)
    written_by_eisdl = lead.stem == "z_real_ohm" and "spectrum" in table.names
    if not written_by_eisdl:
        is_wide = _runs_across(table, frequency) if frequency else _lacks_frequency(table, lead)
        if not is_wide:
            return None
    chosen = [families[role][0] for role in form]
    if frequency:
        chosen.insert(0, frequency)
    _check_families(source, table, chosen, [families[role] for role in form])
    if re.fullmatch(r"(?i)i[\W_]*\d+", names[last := chosen[-1].columns[0]]):
        source.note(f"columns such as {table.title(last)} were taken for the imaginary part.")
    hertz = None if frequency else _header_hertz(source, table, lead)
    # Points that are merely numbered go by their number, as R_10 may stand before R_2.
    numbers = lead.numbers if hertz is not None else sorted(lead.numbers)
    if hertz is None and not frequency:
        table, hertz = _hertz_from_first_row(table, chosen)
        hertz = _given_hertz(source, table, len(numbers)) if hertz is None else hertz
    spans = {}
    for family in chosen:
        column = dict(zip(family.numbers, family.columns, strict=True))
        spans[family.stem] = [column[number] for number in numbers]
    # Another form of the same points, such as the modulus, is no label.
    spare = [f for found in families.values() for f in found if f.numbers == lead.numbers]
    points = stack(source, table, spans, hertz, [i for f in spare for i in f.columns])
    # The names that eisdl writes fix the sign.
    return replace(points, instrument_ohms=1.0) if written_by_eisdl else points


def _runs_across(table: Table, frequency: Family) -> bool:
    """Whether the frequency changes along a row, and not down a column as it does side by side."""
    columns = [table.numbers(table.columns[index][:200]) for index in frequency.columns]
    log_f = np.log(np.column_stack(columns))
    log_f[~np.isfinite(log_f)] = np.nan
    across = np.nanmedian(np.nanmax(log_f, axis=1) - np.nanmin(log_f, axis=1))
    down = np.nanmedian(np.nanmax(log_f, axis=0) - np.nanmin(log_f, axis=0))
    return bool(across > down)


def _lacks_frequency(table: Table, lead: Family) -> bool:
    """Numbered columns beside one column of frequencies are spectra side by side."""
    for name, cells in zip(table.names, table.columns, strict=False):
        heading = parse_heading(parts.stem if (parts := split_number(name)) else name)
        if heading.role == "frequency" and not any(lead.units):
            distinct = np.unique(table.numbers(cells[:200]))
            if heading.rank < LOOSE or len(distinct) > 1:
                return False
    return len(lead.columns) > 2 or all(lead.units)


def _check_families(
    source: Source, table: Table, chosen: list[Family], rivals: list[list[Family]]
) -> None:
    for best, *others in rivals:
        rank = parse_heading(best.stem).rank
        for other in others:
            alike = re.sub(r"[\W\d_]", "", other.stem) == re.sub(r"[\W\d_]", "", best.stem)
            if alike or (len(other.columns) > 1 and parse_heading(other.stem).rank == rank):
                raise source.error(
                    f"each row is a spectrum, but both {table.title(best.columns[0])} and "
                    f"{table.title(other.columns[0])} could start it. Give ranges of columns, as "
                    "in --columns real=1-60,imag=61-120, along with --frequencies."
                )
    everywhere = set.intersection(*(set(family.numbers) for family in chosen))
    for family in chosen:
        seen = set()
        for column, number in zip(family.columns, family.numbers, strict=True):
            if number in seen or number not in everywhere:
                problem = "is there twice" if number in seen else "lacks a partner"
                raise source.error(
                    f"each row is a spectrum, but {table.title(column)} {problem}. Correct the "
                    "header."
                )
            seen.add(number)


def _header_hertz(source: Source, table: Table, lead: Family) -> Floats | None:
    """The numbers in the names, unless they only count the points."""
    hertz = np.array(lead.numbers)
    if not all(lead.units):
        spread = hertz.min() > 0 and hertz.max() >= 50 * hertz.min()
        all_whole = (hertz == np.rint(hertz)).all()
        if all_whole and not (spread and log_evenness(np.sort(hertz)) > 0.6):
            return None
    if source.options.frequencies is not None:
        # They replace rounded ones, so the header still gives their order.
        return np.sort(_given_hertz(source, table, len(hertz)))[hertz.argsort().argsort()]
    if any(parse_heading(f"f ({unit})").milli_or_mega for unit in set(lead.units)):
        raise source.error("the header's frequencies may be in mHz or in MHz. Write which.")
    if hertz.min() <= 0:
        raise source.error(f"{table.title(lead.columns[hertz.argmin()])} names a frequency of 0.")
    if not all(lead.units):
        source.note(
            f"the numbers in names such as {table.title(lead.columns[0])} were taken for "
            "frequencies in Hz. Otherwise pass --frequencies."
        )
    return hertz


def _hertz_from_first_row(table: Table, chosen: list[Family]) -> tuple[Table, Floats | None]:
    """A second row of header gives the same frequencies under both parts of the impedance."""
    first = [[table.numbers(table.columns[i][:1])[0] for i in f.columns] for f in chosen]
    if len(first) < 2 or first[0] != first[1] or min(first[0]) <= 0 or len(table.rows) < 2:
        return table, None
    return table.from_row(1), np.array(first[0])


def _given_hertz(source: Source, table: Table, count: int) -> Floats:
    hertz = source.options.frequencies if table.frequency_hz is None else table.frequency_hz
    if hertz is None:
        raise source.error(
            f"each row is a spectrum of {count} points, but there are no frequencies. "
            f"{FREQUENCY_ADVICE}"
        )
    if len(hertz) != count:
        raise source.error(f"a row has {count} points, but --frequencies gives {len(hertz)}.")
    return hertz
