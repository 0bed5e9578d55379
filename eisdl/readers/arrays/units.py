"""Units that a struct states beside its arrays, as in `Z_units` or `unit`, put into their names.

From there on they are read as a header's are.
"""

import re
from typing import Any

import numpy as np

from eisdl.readers.arrays.budget import Unreadable
from eisdl.readers.arrays.shapes import role_of
from eisdl.readers.arrays.stored import texts
from eisdl.readers.labels import standard_name
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.columns import USER_ROLES, complex_heading
from eisdl.readers.tables.headers import LOOSE, TERSE, is_unit, parse_heading

_STATES_UNIT = re.compile(r"(?i)(.*?)[ _]?units?")
_OPTIONS = {"frequency": "--columns frequency_hz=NAME", "phase": "--columns phase_deg=NAME"}
_SPELLINGS = {"1/s": "Hz", "s-1": "Hz", "s^-1": "Hz", "1": "", "-": "", "none": ""}
_SPELLINGS |= dict.fromkeys(("V/A", "V A-1", r"\Omega", r"$\Omega$"), "Ohm") | {"arc_degree": "deg"}
_SPELLINGS |= dict.fromkeys(("degree_Celsius", "degrees_Celsius", "degree_C"), "degC")


def with_units(source: Source, node: Any, above: tuple[str, ...] = ()) -> Any:
    """`above` has the units stated for whole structs, the nearest first."""
    if isinstance(node, list):
        return [with_units(source, item, above) for item in node]
    if not isinstance(node, dict):
        return node
    node = _with_listed_units(node)
    members, own = dict(node), {}
    roles = _roles(source, node)
    for key, value in node.items():
        if (found := _STATES_UNIT.fullmatch(key)) and (unit := _text(value)) is not None:
            unit, owner = _SPELLINGS.get(unit, unit), found[1]
            if owner in roles or isinstance(node.get(owner), dict):
                own[owner] = unit
            elif owner not in node and is_unit(unit) and _is_for_spectra(owner, unit, roles):
                above = (unit, *above)
            else:
                # A temperature in kelvin must not pass for the standard label, which is in °C.
                measured = standard_name(owner) in ("soc", "temperature_c") and owner in members
                if measured and not standard_name(owner + unit) and not owner.endswith(unit):
                    members[f"{owner} ({unit})"] = members.pop(owner)
                continue
            del members[key]
    tree = {}
    for name, value in members.items():
        if name in roles:
            name, value = _named(source, name, value, roles[name], own.get(name, ""), above)
        tree[name] = with_units(source, value, (own[name], *above) if name in own else above)
    return tree


def _with_listed_units(struct: dict[str, Any]) -> dict[str, Any]:
    """A struct of units, as in MATLAB's `units.Z = 'mOhm'`, says what `Z_units` would."""
    for key, listed in struct.items():
        if key.lower() in ("unit", "units") and isinstance(listed, dict):
            units = {f"{name}_units": unit for name, unit in listed.items() if name in struct}
            if units and all(_text(unit) is not None for unit in listed.values()):
                return units | {name: value for name, value in struct.items() if name != key}
    return struct


def _is_for_spectra(owner: str, unit: str, roles: dict[str, str]) -> bool:
    """As `impedance_unit` is. `fs_unit` is a sampling rate's, and `resistance_unit` a result's."""
    if not owner.strip("_"):
        return True
    if re.fullmatch(r"(?i)[rx]s?|resistance|reactance", owner):
        return any(roles[name] == "real" and parse_heading(name).rank == TERSE for name in roles)
    heading = parse_heading(f"{owner} ({unit})")
    return bool(heading.role) and heading.rank < LOOSE


def _roles(source: Source, struct: dict[str, Any]) -> dict[str, str]:
    """What each member may be, of those that could be part of a spectrum."""
    roles, unnamed = {}, []
    for name, value in struct.items():
        if isinstance(value, list):
            roles[name] = parse_heading(name).role
        elif isinstance(value, np.ndarray) and value.size > 1:
            roles[name] = role_of(source, name, value)
            if not roles[name] and (value.dtype.kind == "c" or np.squeeze(value).ndim > 1):
                unnamed.append(name)
    if set(roles.values()) <= {"", "frequency"}:
        roles |= {name: complex_heading(name).role for name in unnamed if not standard_name(name)}
    return {name: role for name, role in roles.items() if role}


def _named(
    source: Source, name: str, value: Any, role: str, unit: str, above: tuple[str, ...]
) -> tuple[str, Any]:
    stated = parse_heading(name).scale
    if not unit and not stated:
        unit = next((u for u in above if _suits(role, u)), "")
    if not unit or (_overridden(source, role) and not _suits(role, unit)):
        return name, value
    if not _suits(role, unit):
        option = _OPTIONS.get(role, "--unit")
        reason = f"in {quote(unit)}, which is no unit that fits it. Correct that, or pass {option}"
        return name, Unreadable(reason, other_quantity=True)
    if not stated or (role == "frequency" and not re.search("(?i)hz|rad", name)):
        return f"{name} ({unit})", value
    if stated != parse_heading(f"{role} ({unit})").scale and not _overridden(source, role):
        raise source.error(f"{quote(name)} is said to be in {quote(unit)}. Correct one of the two.")
    return name, value


def _overridden(source: Source, role: str) -> bool:
    """Whether an option gives this quantity's unit."""
    if role not in _OPTIONS:
        return bool(source.options.ohms_per_unit)
    given = [USER_ROLES[word] for word in source.options.columns if word in USER_ROLES]
    return any(own == role and scale for own, scale in given)


def _suits(role: str, unit: str) -> bool:
    role = "modulus" if role == "complex" else role
    return is_unit(unit) and _role(role, unit) == role


def _role(name: str, unit: str) -> str:
    return parse_heading(f"{name} ({unit})").role


def _text(value: Any) -> str | None:
    is_text = isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "SU"
    return texts(value)[0].strip() if is_text or isinstance(value, str) else None
