"""Choosing the frequency and impedance columns: from the user, the header, or the numbers."""

import math
import re
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from eisdl.readers.headers import LOOSE, PER_AREA, TERSE, Heading, parse_heading
from eisdl.readers.physics import bode_ratio
from eisdl.readers.source import Source, quote
from eisdl.readers.table import Table
from eisdl.readers.text import is_text, matches
from eisdl.spectra import Floats

# What a user may call a column, with the role and any scale that the word fixes.
USER_ROLES = {
    "frequency": ("frequency", None),
    "frequency_hz": ("frequency", 1.0),
    "frequency_khz": ("frequency", 1e3),
    "omega": ("frequency", 1 / (2 * math.pi)),
    "real": ("real", None),
    "imag": ("imag", None),
    "modulus": ("modulus", None),
    "phase": ("phase", None),
    "phase_deg": ("phase", math.pi / 180),
    "phase_rad": ("phase", 1.0),
    "complex": ("complex", None),
}
ADVICE = "Name the columns with --columns, as in --columns frequency=1,real=2,imag=3."


@dataclass(frozen=True)
class Column:
    index: int
    heading: Heading


Roles = dict[str, Column]


def choose_columns(source: Source, table: Table) -> list[Roles]:
    """The columns of each role; several sets where spectra stand side by side."""
    headings = [_heading(table, index) for index in range(len(table.columns))]
    given: Roles = {}
    for word, name in source.options.columns.items():
        if word in USER_ROLES:
            index = find_column(source, table, name)
            role, scale = USER_ROLES[word]
            own = headings[index] if headings[index].role in (role, "") else Heading()
            own = replace(own, scale=scale, milli_or_mega=False) if scale else own
            given[role] = Column(index, replace(own, role=role, rank=0))
    if _is_complete(given):
        return [given]
    if not table.names and not given:
        return [_infer(source, table)]
    found: dict[str, list[Column]] = {}
    for index, heading in enumerate(headings):
        if heading.role and index not in [column.index for column in given.values()]:
            found.setdefault(heading.role, []).append(Column(index, heading))
    for role, columns in found.items():
        best = min(column.heading.rank for column in columns)
        found[role] = [column for column in columns if column.heading.rank == best]
    if "modulus" in given or "phase" in given:
        found = {role: found[role] for role in found if role not in ("real", "imag", "complex")}
    found |= {role: [column] for role, column in given.items()}
    if not _is_complete(found):
        missing = "impedance columns" if "frequency" in found else "frequency column"
        listed = ", ".join(quote(name) for name in table.names[:12] if name) or "no names"
        raise source.error(f"the header names no {missing}; it has {listed}. {ADVICE}")
    sets = _side_by_side(source, table, found)
    for role, column in sets[0].items():
        if column.heading.rank == PER_AREA and role in ("real", "modulus"):
            source.note("the impedance is area-specific, and is read as that of 1 cm² in ohms.")
        elif column.heading.rank == LOOSE and role not in ("modulus", "phase"):
            source.note(f"{table.title(column.index)} was taken for {role}. {ADVICE}")
    return sets


def find_column(source: Source, table: Table, name: str) -> int:
    names = [own.lower() for own in table.names[: len(table.columns)]]
    if name in table.names[: len(names)]:
        return table.names.index(name)
    if name.lower() in names:
        return names.index(name.lower())
    if re.fullmatch("[0-9]{1,6}", name) and 1 <= int(name) <= len(table.columns):
        return int(name) - 1
    listed = "".join(f", {quote(own)}" for own in table.names[:12])
    raise source.error(
        f"there is no column {quote(name)}. Give a number from 1 to {len(table.columns)}"
        f"{', or one of' if listed else ''}{listed[1:]}."
    )


def _heading(table: Table, index: int) -> Heading:
    name = table.names[index] if index < len(table.names) else ""
    heading = parse_heading(name, table.units[index] if index < len(table.units) else "")
    if re.fullmatch(r"#\S+\?|Err:5\d\d", name) and index:
        # Excel takes a name such as "-Im(Z)" for a formula, and saves its error in place of it.
        before = _heading(table, index - 1)
        if before.role == "real":
            return replace(before, role="imag", negated=True)
    if heading.role in ("modulus", "") and _holds_complex(table, index):
        return replace(heading, role="complex", rank=heading.rank if heading.role else LOOSE)
    return heading


def _holds_complex(table: Table, index: int) -> bool:
    cells = table.columns[index]
    if not is_text(cells) or not re.search("[ijIJ]", "".join(filter(None, cells[:5].to_pylist()))):
        return False
    return bool(matches(cells[:5], r"^\(?[+−-]?[\d.][\d.,e+−\- *]*[ij][\d.,e+\-*]*\)?$").any())


def _is_complete(roles: dict) -> bool:
    forms = ({"real", "imag"}, {"modulus", "phase"}, {"complex"})
    return "frequency" in roles and any(form <= set(roles) for form in forms)


def _side_by_side(source: Source, table: Table, found: dict[str, list[Column]]) -> list[Roles]:
    form = next(
        form
        for form in (("real", "imag"), ("complex",), ("modulus", "phase"))
        if all(role in found for role in form)
    )
    count = len(found[form[0]])
    if len(found[form[-1]]) != count:
        doubtful = ", ".join(table.title(c.index) for role in form for c in found[role][:4])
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
                source.note(f"{table.title(roles['frequency'].index)} was taken for frequency.")
        sets.append(roles)
    return sets


def _infer(source: Source, table: Table) -> Roles:
    """With no header, frequency is the column of even log steps, and |Z| betrays Z′ and Z″."""
    values = {i: table.numbers(cells[:2000]) for i, cells in enumerate(table.columns[:40])}
    values = {i: v for i, v in values.items() if np.isfinite(v).mean() > 0.5}
    evenness = {i: _evenness(v) for i, v in values.items()}
    best = max(evenness.values(), default=0)
    refusal = source.error(
        f"there is no header, and the numbers do not explain themselves. {ADVICE}"
    )
    if best < 0.5:
        raise refusal
    first = next(i for i in evenness if evenness[i] >= max(best - 0.3, 0.5))
    at = first if first == min(values) else max(evenness, key=lambda i: evenness[i])
    measured = np.all([np.isfinite(v) for v in values.values()], axis=0) & (values[at] > 0)
    frequency = values.pop(at)[measured]
    values = {i: v[measured] for i, v in values.items()}
    # Counters and settings are no part of the impedance.
    values = {i: v for i, v in values.items() if len(values) == 2 or not _is_counter(v)}
    chosen = {"frequency": at}
    if literals := [i for i in range(len(table.columns)) if _holds_complex(table, i)]:
        chosen["complex"] = literals[0]
    elif pair := _pair_with_modulus(values):
        chosen["real"], chosen["imag"] = pair
    elif len(values) == 2:
        chosen["real"], chosen["imag"] = values
        if _looks_polar(frequency, *values.values()):
            raise source.error(
                "there is no header, and the numbers look like a modulus and a phase. Say so with "
                f"--columns frequency={at + 1},modulus={chosen['real'] + 1},phase="
                f"{chosen['imag'] + 1}, or name them real and imag."
            )
    if len(chosen) == 1 or ("real" in chosen and np.mean(values[chosen["real"]] > 0) < 0.6):
        raise refusal
    taken = ",".join(f"{role}={index + 1}" for role, index in chosen.items())
    source.note(f"there is no header, so --columns {taken} was assumed, with frequency in Hz.")
    return {role: Column(index, Heading(role, TERSE)) for role, index in chosen.items()}


def _evenness(values: Floats) -> float:
    """The share of log steps that are near the usual one; 0 for what cannot be a frequency."""
    positive = values[values > 0]
    if len(positive) < 3 or (values < 0).any() or positive.max() < 5 * positive.min():
        return 0.0
    linear = np.diff(positive)
    steps = np.abs(np.diff(np.log(positive)))
    usual = np.median(steps)
    if usual < 0.01 or np.isclose(linear, np.median(linear), rtol=0.02).mean() > 0.7:
        return 0.0
    onward = np.append(True, np.sign(linear[1:]) == np.sign(linear[:-1]))
    return float(np.mean(onward * np.exp(-np.abs(np.log(steps / usual)))))


def _is_counter(values: Floats) -> bool:
    steps = np.diff(values)
    return not len(steps) or bool(np.mean(steps == 0) > 0.8 or np.mean(steps == 1) > 0.8)


def _pair_with_modulus(values: dict[int, Floats]) -> tuple[int, int] | None:
    for a, b in combinations(values, 2):
        modulus = np.hypot(values[a], values[b])
        # A column that dwarfs the other would pass for the modulus of any pair.
        margin = min(np.mean(np.abs(np.abs(values[i]) / modulus - 1)) for i in (a, b))
        for other in values.keys() - {a, b}:
            if np.mean(np.abs(values[other] / modulus - 1)) < min(0.005, margin / 3):
                return a, b
    return None


def _looks_polar(frequency_hz: Floats, a: Floats, b: Floats) -> bool:
    def misfit(modulus: Floats, phase_rad: Floats) -> float:
        return float(np.abs(np.log(bode_ratio(frequency_hz, modulus, phase_rad))))

    if (a <= 0).any() or np.abs(b).max() > 180:
        return False
    polar = min(misfit(a, np.radians(b)), misfit(a, b))
    return misfit(np.hypot(a, b), np.arctan2(b, a)) > polar + 0.3
