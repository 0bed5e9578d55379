"""The units of a table's columns: as stated, as given by the user, or assumed with a note."""

import re

import numpy as np

from eisdl.readers.source import Source
from eisdl.readers.tables.columns import Column, Roles
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.tables.physics import bode_ratio
from eisdl.readers.tables.table import Table
from eisdl.spectra import Floats


def hertz_per_unit(source: Source, column: Column) -> float:
    if column.heading.milli_or_mega:
        raise source.error(f"{column.title} may be in mHz or in MHz. Write which in the header.")
    if column.heading.odd_unit:
        raise source.error(
            f"the unit of {column.title} is not known. Pass --columns "
            f"frequency_hz={column.index + 1}, or frequency_khz or omega."
        )
    return column.heading.scale or 1.0


def ohms_per_unit(
    source: Source, table: Table, roles: Roles, used: tuple[str, ...]
) -> dict[str, float]:
    """Ohms per unit for each impedance column. One without a unit shares another's."""
    own = {
        role: roles[role].heading for role in (*used, "real", "imag", "modulus") if role in roles
    }
    stated = [heading.scale for heading in own.values() if heading.scale]
    if given := source.options.ohms_per_unit:
        if stated and stated[0] != given and not own[used[0]].milli_or_mega:
            source.note(f"--unit overrides the unit of {roles[used[0]].title}.")
        return dict.fromkeys(own, given)
    if doubtful := [role for role in used if own[role].milli_or_mega]:
        title = roles[doubtful[0]].title
        header = "".join(table.names + table.units)
        if header.isupper() or "Mω" in header or min(stated) < 1:
            raise source.error(
                f"the letter case of {title} leaves open whether it is in milliohms or megaohms. "
                "Pass --unit mohm or --unit Mohm."
            )
        source.note(f"{title} was read as megaohms. If it is in milliohms, pass --unit mohm.")
    if odd := [role for role in used if own[role].odd_unit]:
        title = roles[odd[0]].title
        raise source.error(f"the unit of {title} is not known. Pass --unit, such as mohm.")
    fallback = stated[0] if stated else table.instrument_ohms or _unit_elsewhere(source, table)
    return {role: heading.scale or fallback for role, heading in own.items()}


def _unit_elsewhere(source: Source, table: Table) -> float:
    """A unit in a column of its own, in a sentence above the header, or just over the header."""
    lines = table.preamble.split("\n")
    about_units = re.compile(r"(?i)\bunits?\b|\b(impedances?|values|z) (is |are )?in\b")
    places = [line for line in lines if about_units.search(line)]
    places += [line for line in lines[-2:-1] if not re.search(r"\d", line)]
    for name, cells in zip(table.names, table.columns, strict=False):
        if re.fullmatch(r"(?i)((z|impedance)[ _]?)?units?", name):
            if len(distinct := set(cells.unique().to_pylist()) - {"", None}) > 1:
                raise source.error(f'"{name}" holds several units. Convert the values to one.')
            places.insert(0, "".join(map(str, distinct)))
    for place in places:
        for word in re.findall(r"(?i)\w*(?:ohms?|Ω)", place[:300]):
            if scale := parse_heading(f"Z ({word})").scale:
                source.note(f"the header states no unit, so {word} was taken from beside it.")
                return scale
    source.note("no unit is stated, so ohms were assumed. Otherwise pass --unit, such as mohm.")
    return 1.0


def radians_per_unit(
    source: Source, column: Column, frequency_hz: Floats, values: dict[str, Floats]
) -> float:
    if column.heading.scale:
        return column.heading.scale
    phase = values["phase"]
    degrees = np.abs(phase).max() > 2 * np.pi
    if not degrees:
        # Read as radians, a phase in degrees is 57 times what the modulus implies.
        ratio = bode_ratio(frequency_hz, values["modulus"], phase)
        if not (ratio < 5 or 12 < ratio < np.inf):
            raise source.error(
                f"{column.title} may be in degrees or in radians. Pass --columns "
                f"phase_deg={column.index + 1} or --columns phase_rad={column.index + 1}."
            )
        degrees = ratio > 12
        source.note(
            f"the phase has no unit, and fits the modulus in {'degrees' if degrees else 'radians'}"
            f". Otherwise pass --columns phase_{'rad' if degrees else 'deg'}={column.index + 1}."
        )
    return np.pi / 180 if degrees else 1.0
