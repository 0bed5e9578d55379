"""The header of a table with a row a spectrum: `freq_1, R_1, X_1, …` or `Zreal_10Hz, …`."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from eisdl.readers.tables.headers import FORMS, PARTS, parse_heading

# "0p1" is how a name that may hold no point writes 0.1.
_NUMBER = re.compile(
    r"(?i)(?<![\d^])(\d+(?:[.,p]\d+)?(?:e[+-]?\d+)?)(?:[ _]?([mkuµμ]?hz|rad/s)(?![a-z]))?"
)


class NumberedName(NamedTuple):
    stem: str
    number: float
    unit: str = ""


@dataclass
class Family:
    """Columns whose names differ only in a number: a point's own, or its frequency."""

    stem: str
    columns: list[int] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)
    # The unit of frequency after each number, if any.
    units: list[str] = field(default_factory=list)


def find_families(names: list[str]) -> dict[str, list[Family]]:
    """Each role's families, the clearest first."""
    present = set(names)
    # pandas tells repeated names apart as "R", "R.1", "R.2".
    bare = [re.sub(r"(?<=\D)\.\d+$", "", name) for name in names]
    names = [b if b in present else name for b, name in zip(bare, names, strict=True)]
    # Beside f_1 and r_1, i_1 is the imaginary part and no current.
    stems = {re.sub(r"[\W_]*\d+$", "", name).lower() for name in names if name[-1:].isdigit()}
    if {"f", "r", "i"} <= stems and "imag" not in {parse_heading(stem).role for stem in stems}:
        names = [re.sub(r"(?i)^i(?=[\W_]*\d+$)", "Im", name) for name in names]
    counts, seen = Counter(names), Counter[str]()
    families: dict[str, Family] = {}
    for index, name in enumerate(names):
        parts = split_number(name)
        if not parts and counts[name] > 1 and parse_heading(name).role:
            seen[name] += 1
            parts = NumberedName(name, seen[name])
        if parts:
            key = re.sub(r"[\s_]", "", parts.stem).lower()
            family = families.setdefault(key, Family(parts.stem))
            family.columns.append(index)
            family.numbers.append(parts.number)
            family.units.append(parts.unit)
    found: dict[str, list[Family]] = {}
    for family in sorted(families.values(), key=_lone_and_unclear_last):
        found.setdefault(parse_heading(family.stem).role, []).append(family)
    return found


def _lone_and_unclear_last(family: Family) -> tuple[bool, int]:
    return len(family.columns) < 2, parse_heading(family.stem).rank


def impedance_form(families: dict[str, list[Family]]) -> tuple[str, ...]:
    """The roles that give the impedance at two or more points, or () if none do."""
    whole = {role for role, found in families.items() if len(found[0].columns) > 1}
    return next((form for form in FORMS if whole >= set(form)), ())


@lru_cache(maxsize=4096)
def split_number(name: str) -> NumberedName | None:
    """A name without its number, the number, and its unit; None if the rest names no quantity."""
    found = list(_NUMBER.finditer(name)) if len(name) <= 100 else []
    # A number with a unit of frequency is tried first, and then the last one.
    for match in sorted(found, key=lambda match: (not match[2], -match.start())):
        before, after = name[: match.start()], name[match.end() :]
        # What only leads up to the number: "@", "at", "f=", an opening bracket, a hyphen.
        before = re.sub(r"(?i)(?<=[\W_])(at|f|freq)[\s_=]*$", "", before) if before[1:] else before
        if re.fullmatch(r"(?i)f(req)?[\s_=]*", before) and parse_heading(after).role in PARTS:
            before = ""
        stem = re.sub(r"\(\s*\)|\[\s*\]", "", f"{before.rstrip('-_ @=.')} {after.lstrip('_')}")
        stem = re.sub(r"^ -(?=-|re|z'(?!'))", "", stem, flags=re.IGNORECASE).strip()
        if parse_heading(stem).role:
            number, unit = re.sub("[,pP]", ".", match[1]), match[2] or ""
            hertz_per_unit = parse_heading(f"f ({unit})").scale or 1.0
            return NumberedName(stem, float(number) * hertz_per_unit, unit)
    return None
