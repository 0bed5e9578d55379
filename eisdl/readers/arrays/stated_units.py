"""Units that a struct states beside its arrays, as in `Z_units` or `unit`, put into their names.

From there on they are read as a header's are.
"""

import re
from typing import Any

import numpy as np

from eisdl.readers.arrays.tree import Struct, Unreadable, role_of, texts
from eisdl.readers.labels import standard_name
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.columns import USER_ROLES, complex_heading
from eisdl.readers.tables.headers import LOOSE, TERSE, is_unit, parse_heading

STATES_UNIT = re.compile(r"(?i)(?P<owner>.*?)[ _]?units?")
# The option that gives a role's unit. For the impedance it is --unit.
_OPTIONS = {"frequency": "--columns frequency_hz=NAME", "phase": "--columns phase_deg=NAME"}
_SPELLINGS = {
    "1/s": "Hz", "s-1": "Hz", "s^-1": "Hz", "1": "", "-": "", "none": "", "arc_degree": "deg",
    "V/A": "Ohm", "V A-1": "Ohm", r"\Omega": "Ohm", r"$\Omega$": "Ohm",
    "degree_Celsius": "degC", "degrees_Celsius": "degC", "degree_C": "degC",
}  # fmt: skip


def with_units(source: Source, node: Any, inherited: tuple[str, ...] = ()) -> Any:
    """`inherited` has the units stated for whole structs, the nearest first."""
    if isinstance(node, list):
        return [with_units(source, item, inherited) for item in node]
    if not isinstance(node, dict):
        return node
    node = _spread_struct_of_units(node)
    roles = _roles(source, node)
    members, unit_of = dict(node), {}
    for key, value in node.items():
        found = STATES_UNIT.fullmatch(key)
        if not found or (text := _text(value)) is None:
            continue
        owner, unit = found["owner"], _SPELLINGS.get(text, text)
        if owner in roles or isinstance(node.get(owner), dict):
            unit_of[owner] = unit
            del members[key]
        elif owner not in node and is_unit(unit) and _is_for_spectra(owner, unit, roles):
            inherited = (unit, *inherited)
            del members[key]
        elif owner in members and _is_unusual_for_label(owner, unit):
            members[f"{owner} ({unit})"] = members.pop(owner)
    struct = {}
    for name, value in members.items():
        if name in roles:
            unit = unit_of.get(name, "")
            if not unit and not parse_heading(name).scale:
                unit = next((unit for unit in inherited if _suits(roles[name], unit)), "")
            name, value = _apply_unit(source, name, value, roles[name], unit)
        below = (unit_of[name], *inherited) if name in unit_of else inherited
        struct[name] = with_units(source, value, below)
    return struct


def _spread_struct_of_units(struct: Struct) -> Struct:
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


def _is_unusual_for_label(name: str, unit: str) -> bool:
    """A temperature in kelvin must not pass for the standard label, which is in °C."""
    has_standard_unit = standard_name(name) in ("soc", "temperature_c")
    return has_standard_unit and not standard_name(name + unit) and not name.endswith(unit)


def _roles(source: Source, struct: Struct) -> dict[str, str]:
    """The role of each member that could be part of a spectrum."""
    roles, unnamed = {}, []
    for name, value in struct.items():
        if isinstance(value, list):
            roles[name] = parse_heading(name).role
        elif isinstance(value, np.ndarray) and value.size > 1:
            roles[name] = role_of(name, value, source)
            if not roles[name] and (value.dtype.kind == "c" or np.squeeze(value).ndim > 1):
                unnamed.append(name)
    # Where no name gives the impedance, any matrix or complex array may be it.
    if set(roles.values()) <= {"", "frequency"}:
        roles |= {name: complex_heading(name).role for name in unnamed if not standard_name(name)}
    return {name: role for name, role in roles.items() if role}


def _apply_unit(source: Source, name: str, value: Any, role: str, unit: str) -> tuple[str, Any]:
    """The member under a name with the unit in it, or as `Unreadable` if the unit cannot be."""
    if not unit or (_option_gives_unit(source, role) and not _suits(role, unit)):
        return name, value
    if not _suits(role, unit):
        option = _OPTIONS.get(role, "--unit")
        reason = f"in {quote(unit)}, which is no unit that fits it. Correct that, or pass {option}"
        return name, Unreadable(reason, other_quantity=True)
    scale_in_name = parse_heading(name).scale
    # "omega" has a scale, but only implies its unit.
    if not scale_in_name or (role == "frequency" and not re.search("(?i)hz|rad", name)):
        return f"{name} ({unit})", value
    agrees = scale_in_name == parse_heading(f"{role} ({unit})").scale
    if not agrees and not _option_gives_unit(source, role):
        raise source.error(f"{quote(name)} is said to be in {quote(unit)}. Correct one of the two.")
    return name, value


def _option_gives_unit(source: Source, role: str) -> bool:
    if role not in _OPTIONS:
        return bool(source.options.ohms_per_unit)
    given = [USER_ROLES[word] for word in source.options.columns if word in USER_ROLES]
    return any(heading.role == role and heading.scale for heading in given)


def _suits(role: str, unit: str) -> bool:
    role = "modulus" if role == "complex" else role
    return is_unit(unit) and parse_heading(f"{role} ({unit})").role == role


def _text(value: Any) -> str | None:
    is_text = isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "SU"
    return texts(value)[0].strip() if is_text or isinstance(value, str) else None
