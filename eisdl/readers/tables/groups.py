"""The header of a table with a row a spectrum: `freq_1, R_1, X_1, …` or `Zreal_10Hz, …`."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import lru_cache

from eisdl.readers.tables.headers import parse_heading

# "0p1" is how a name that may hold no point writes 0.1.
_NUMBER = re.compile(
    r"(?i)(?<![\d^])(\d+(?:[.,p]\d+)?(?:e[+-]?\d+)?)(?:[ _]?([mkuµμ]?hz|rad/s)(?![a-z]))?"
)
_PARTS = ("real", "imag", "modulus", "phase")
_FORMS = (("real", "imag"), ("modulus", "phase"))


@dataclass
class Family:
    """Columns whose names differ only in a number: a point's own, or its frequency."""

    stem: str
    columns: list[int] = field(default_factory=list)
    numbers: list[float] = field(default_factory=list)
    # The unit of frequency after each number, if any.
    units: list[str] = field(default_factory=list)


def find_families(names: list[str]) -> dict[str, list[Family]]:
    """Each role's families, the clearest and largest first."""
    present = set(names)
    # pandas tells repeated names apart as "R", "R.1", "R.2".
    names = [b if (b := re.sub(r"(?<=\D)\.\d+$", "", name)) in present else name for name in names]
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
            parts = name, seen[name], ""
        if parts:
            key = re.sub(r"[\s_]", "", parts[0]).lower()
            family = families.setdefault(key, Family(parts[0]))
            family.columns.append(index)
            family.numbers.append(parts[1])
            family.units.append(parts[2])
    found: dict[str, list[Family]] = {}
    for family in sorted(
        families.values(), key=lambda f: (len(f.columns) < 2, parse_heading(f.stem).rank)
    ):
        found.setdefault(parse_heading(family.stem).role, []).append(family)
    return found


def impedance_form(families: dict[str, list[Family]]) -> tuple[str, ...]:
    """The roles that give the impedance at two or more points, or () if none do."""
    whole = {role for role, found in families.items() if len(found[0].columns) > 1}
    return next((form for form in _FORMS if whole >= set(form)), ())


@lru_cache(maxsize=4096)
def split_number(name: str) -> tuple[str, float, str] | None:
    """A name without its number, the number, and its unit; None if the rest names no quantity."""
    found = list(_NUMBER.finditer(name)) if len(name) <= 100 else []
    for match in sorted(found, key=lambda match: (not match[2], -match.start())):
        before, after = name[: match.start()], name[match.end() :]
        # What only leads up to the number: "@", "at", "f=", an opening bracket, a hyphen.
        before = re.sub(r"(?i)(?<=[\W_])(at|f|freq)[\s_=]*$", "", before) if before[1:] else before
        if re.fullmatch(r"(?i)f(req)?[\s_=]*", before) and parse_heading(after).role in _PARTS:
            before = ""
        stem = re.sub(r"\(\s*\)|\[\s*\]", "", f"{before.rstrip('-_ @=.')} {after.lstrip('_')}")
        stem = re.sub(r"^ -(?=-|re|z'(?!'))", "", stem, flags=re.IGNORECASE).strip()
        if parse_heading(stem).role:
            number, unit = re.sub("[,pP]", ".", match[1]), match[2] or ""
            return stem, float(number) * (parse_heading(f"f ({unit})").scale or 1.0), unit
    return None
