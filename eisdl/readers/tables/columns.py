"""Choosing the frequency and impedance columns: from the user, the header, or the numbers."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from eisdl.readers.source import ADVICE, NoEis, Source, quote
from eisdl.readers.tables.diagnose import TIME, diagnose, numeric_columns
from eisdl.readers.tables.guess_columns import guess_columns
from eisdl.readers.tables.headers import (
    CLEAR,
    LOOSE,
    PER_AREA,
    TERSE,
    UNNAMED,
    Heading,
    has_both_parts,
    parse_heading,
    without_unit,
)
from eisdl.readers.tables.table import Table
from eisdl.readers.text import holds_complex

# What a user may call a column, with the role and any scale that the word fixes.
USER_ROLES = {
    "frequency": Heading("frequency"),
    "frequency_hz": Heading("frequency", scale=1.0),
    "frequency_khz": Heading("frequency", scale=1e3),
    "omega": Heading("frequency", scale=1 / (2 * math.pi)),
    "real": Heading("real"),
    "imag": Heading("imag"),
    "modulus": Heading("modulus"),
    "phase": Heading("phase"),
    "phase_deg": Heading("phase", scale=math.pi / 180),
    "phase_rad": Heading("phase", scale=1.0),
    "complex": Heading("complex"),
}


@dataclass(frozen=True)
class Column:
    index: int
    heading: Heading
    # What a message calls it.
    title: str


Roles = dict[str, Column]


def choose_columns(source: Source, table: Table) -> list[Roles]:
    """The columns of each role; several sets where spectra stand side by side."""
    columns = [Column(i, _heading(table, i), table.title(i)) for i in range(len(table.columns))]
    given = {} if table.settled else _given_columns(source, table, columns)
    if table.added_frequency and not table.names:
        given["frequency"] = replace(columns[-1], heading=Heading("frequency"))
    if _is_complete(given):
        return [given]
    if not table.names and given.keys() <= ({"frequency"} if table.added_frequency else set()):
        inferred = guess_columns(source, table).items()
        return [{role: replace(columns[i], heading=Heading(role, TERSE)) for role, i in inferred}]
    found: dict[str, list[Column]] = {}
    for column in columns:
        if column.heading.role and column.index not in [own.index for own in given.values()]:
            found.setdefault(column.heading.role, []).append(column)
    found = {role: _clearest(source, table, rivals) for role, rivals in found.items()}
    if "modulus" in given or "phase" in given:
        found = {role: found[role] for role in found if role not in ("real", "imag", "complex")}
    found |= {role: [column] for role, column in given.items()}
    if not _is_complete(found):
        raise diagnose(source, table)
    sets = _side_by_side(source, _without_blanks(source, table, found))
    for role, column in sets[0].items():
        if column.heading.rank == PER_AREA and role in ("real", "modulus"):
            source.note("the impedance is area-specific, and is read as that of 1 cm² in ohms.")
        elif column.heading.rank >= LOOSE and role not in ("modulus", "phase"):
            source.note(f"{column.title} was taken for {role}. {ADVICE}")
    return sets


def _given_columns(source: Source, table: Table, columns: list[Column]) -> Roles:
    """Those of `--columns`, with the header's unit and sign unless that names another role."""
    given = {}
    for word, name in source.options.columns.items():
        if wanted := USER_ROLES.get(word):
            column = columns[find_column(source, table, name)]
            heading = column.heading if column.heading.role in (wanted.role, "") else Heading()
            if wanted.scale:
                heading = replace(heading, scale=wanted.scale, milli_or_mega=False, odd_unit=False)
            heading = replace(heading, role=wanted.role, rank=CLEAR)
            given[wanted.role] = replace(column, heading=heading)
    if "frequency" in given:
        title = given["frequency"].title
        if TIME.search(title.strip('"')):
            raise source.no_eis(f"this is a time record: {title} is no frequency.", "time records")
    return given


def find_column(source: Source, table: Table, name: str) -> int:
    names = [own.lower() for own in table.column_names]
    if name in table.column_names:
        return table.names.index(name)
    if name.lower() in names:
        return names.index(name.lower())
    if (bare := list(map(without_unit, names))).count(name.lower()) == 1:
        return bare.index(name.lower())
    if re.fullmatch("[0-9]{1,6}", name) and 1 <= int(name) <= len(table.columns):
        return int(name) - 1
    listed = "".join(f", {quote(own)}" for own in table.names[:12])
    message = (
        f"there is no column {quote(name)}. Give a number from 1 to {len(table.columns)}"
        f"{', or one of' if listed else ''}{listed[1:]}."
    )
    if isinstance(other := diagnose(source, table), NoEis):
        raise source.no_eis(message, other.kind, doubt=other.doubt)
    raise source.error(message)


def complex_heading(name: str, unit: str = "") -> Heading:
    """What a column of complex numbers is: the impedance, unless its name says otherwise."""
    heading = parse_heading(name, unit)
    if heading.role:
        # "Z1" and "Z2" name two impedances here, and not two parts of one.
        return replace(heading, role="complex") if heading.role != "frequency" else heading
    if re.search(r"(?i)curr|volt|admit|ratio|fit|model|pred|err|^[iuvy](?![a-z])", name):
        return heading
    named = re.search(r"(?i)imped|(?<![a-z])(z|eis)", name)
    return replace(heading, role="complex", rank=LOOSE if named else UNNAMED)


def _heading(table: Table, index: int) -> Heading:
    name, unit = table.name(index), table.unit(index)
    heading = parse_heading(name, unit)
    if re.fullmatch(r"#\S+\?|Err:5\d\d", name) and index:
        # Excel takes a name such as "-Im(Z)" for a formula, and saves its error in place of it.
        before = _heading(table, index - 1)
        if before.role == "real":
            return replace(before, role="imag", negated=True)
    if heading.role != "frequency" and holds_complex(table.columns[index]):
        return complex_heading(name, unit)
    return heading


def _constant(table: Table, column: Column) -> float | None:
    """The one number that fills a column, or NaN if it has none. None if it varies."""
    cells = table.columns[column.index]
    if len(cells) < 3 or holds_complex(cells):
        return None
    # The first rows nearly always settle it.
    for sample in (cells[:3], cells):
        values = table.numbers(sample)
        if len(distinct := np.unique(values[~np.isnan(values)])) > 1:
            return None
    return float(distinct[0]) if len(distinct) else math.nan


def _clearest(source: Source, table: Table, columns: list[Column]) -> list[Column]:
    """The columns with the clearest name, unless they cannot be a sweep and others can."""
    ranks = sorted({column.heading.rank for column in columns})
    groups = [[column for column in columns if column.heading.rank == rank] for rank in ranks]
    if len(groups) == 1:
        return groups[0]
    for group in groups:
        constants = [_constant(table, column) for column in group]
        # A simulated Z' may be constant, so a clear name is believed unless it heads zeros.
        if any(c is None or (abs(c) > 0 and group[0].heading.rank < TERSE) for c in constants):
            if group is not groups[0]:
                flat, taken = groups[0][0].title, group[0].title
                source.note(f"{flat} never changes, so {taken} was read in its place.")
            return group
    return groups[0]


def _without_blanks(
    source: Source, table: Table, found: dict[str, list[Column]]
) -> dict[str, list[Column]]:
    """Give up a part that is all zeros or words for another form, or refuse to guess it."""
    blank = []
    for role, columns in found.items():
        if role != "frequency" and len(columns) == 1 and role not in source.options.columns:
            value = _constant(table, columns[0])
            if value is not None and (value == 0 or math.isnan(value)):
                blank.append(role)
    rest = {role: columns for role, columns in found.items() if role not in blank}
    parts = [role for role in blank if role in ("real", "imag")]
    if _is_complete(rest):
        for role in parts:
            source.note(f"{found[role][0].title} holds no values, so is not used.")
        return {role: rest[role] for role in rest if not (parts and role in ("real", "imag"))}
    if len(parts) == 1 and (guess := found[parts[0]][0]).heading.rank >= TERSE:
        used = {column.index for columns in found.values() for column in columns}
        for index, values in numeric_columns(table).items():
            unused = index not in used and not TIME.search(table.title(index))
            if unused and np.nanmin(values) < np.nanmax(values):
                raise source.error(
                    f"{guess.title} holds no values, so cannot be part of the "
                    f"impedance. Name the column that is, as in --columns {parts[0]}={index + 1}."
                )
    return found


def _is_complete(roles: dict) -> bool:
    return "frequency" in roles and ("complex" in roles or has_both_parts(roles))


def _side_by_side(source: Source, found: dict[str, list[Column]]) -> list[Roles]:
    forms = (("real", "imag"), ("complex",), ("modulus", "phase"))
    form = next(form for form in forms if all(role in found for role in form))
    count = len(found[form[0]])
    if len(found[form[-1]]) != count:
        doubtful = ", ".join(c.title for role in form for c in found[role][:4])
        raise source.error(f"several columns could hold the impedance: {doubtful}. {ADVICE}")
    if count > 1:
        source.note(f"{count} sets of impedance columns stand side by side, and each is read.")
    sets = []
    for number in range(count):
        roles = {role: columns[number] for role, columns in found.items() if len(columns) == count}
        if "frequency" not in roles:
            left = [c for c in found["frequency"] if c.index < roles[form[0]].index]
            roles["frequency"] = left[-1] if left and count > 1 else found["frequency"][0]
            if count == 1:
                source.note(f"{roles['frequency'].title} was taken for frequency.")
        sets.append(roles)
    return sets
