"""From a table's chosen columns to points in hertz and ohms, with the unit and sign settled."""

import re

import numpy as np
import pyarrow as pa

from eisdl.readers.columns import Column, Roles
from eisdl.readers.headers import CLEAR, parse_heading
from eisdl.readers.physics import bode_ratio, capacitive_sign
from eisdl.readers.points import Integers, to_complex
from eisdl.readers.source import Source, quote
from eisdl.readers.table import Table
from eisdl.readers.text import MISSING, is_blank, matches, to_complex_parts
from eisdl.spectra import Complexes, Floats

_SIGN_ADVICE = "Pass --sign as-is if the file holds Z'', or --sign flip if it holds -Z''."


def read_points(source: Source, table: Table, roles: Roles) -> tuple[Integers, Floats, Complexes]:
    """The indices of the rows that are EIS, and their frequencies and impedances."""
    cells = {role: table.columns[column.index] for role, column in roles.items()}
    roles = dict(roles)
    if "complex" in roles and not {"real", "imag"} <= roles.keys():
        cells["real"], cells["imag"] = to_complex_parts(cells["complex"])
        roles["real"] = roles["imag"] = roles["complex"]
    values = {role: table.numbers(cells[role]) for role in cells if role != "complex"}
    polar = _prefers_polar(source, roles, values)
    parts = ("modulus", "phase") if polar else ("real", "imag")
    rows = _eis_rows(source, table, roles, cells, values, parts)
    values = {role: column[rows] for role, column in values.items()}
    if not len(rows):
        return rows, values["frequency"], np.empty(0, dtype=np.complex128)
    frequency = values["frequency"] * _hertz(source, table, roles["frequency"])
    ohms = _ohms(source, table, roles, ("modulus",) if polar else parts)
    if polar:
        phase = values["phase"] * _radians(source, table, roles["phase"], frequency, values)
        z = values["modulus"] * ohms["modulus"] * np.exp(1j * phase)
        if "real" in values:
            # A stated real part has more digits than one computed from a rounded phase.
            real = values["real"] * ohms["real"]
            z.real = np.where(np.abs(real - z.real) < 2e-3 * np.abs(z), real, z.real)
    else:
        z = to_complex(values["real"] * ohms["real"], values["imag"] * ohms["imag"])
        if "modulus" in values:
            _check_modulus(source, table, roles, values["modulus"] * ohms["modulus"] / np.abs(z))
    if _sign(source, table, roles, parts[1], frequency, z, values) < 0:
        z = z.conjugate()
    finite = np.isfinite(z) & np.isfinite(frequency) & (frequency > 0)
    if not finite.all():
        raise source.error("a number is out of range.", table.place(rows[finite.argmin()]))
    return rows, frequency, z


def _prefers_polar(source: Source, roles: Roles, values: dict[str, Floats]) -> bool:
    if not {"real", "imag"} <= values.keys():
        return True
    if not {"modulus", "phase"} <= values.keys() or roles["imag"].heading.rank == CLEAR:
        return False
    # Terse names such as "R" and "x" may be decoys, so they must agree with the modulus.
    ratio = values["modulus"] / np.hypot(values["real"], values["imag"])
    ratio = ratio[values["frequency"] > 0]
    return (
        not np.mean(np.abs(ratio / np.nanmedian(ratio) - 1) < 0.02) > 0.8 if len(ratio) else False
    )


def _eis_rows(
    source: Source,
    table: Table,
    roles: Roles,
    cells: dict[str, pa.Array],
    values: dict[str, Floats],
    parts: tuple[str, str],
) -> Integers:
    """Leave out rests, messages and unmeasured points, but stop at a damaged point."""
    frequency, a, b = (values[role] for role in ("frequency", *parts))
    zero = (a == 0) & (b == 0)
    good = (frequency > 0) & np.isfinite(frequency) & np.isfinite(a) & np.isfinite(b) & ~zero
    if good.all():
        return np.arange(len(good))
    empty = {
        role: is_blank(cells[role]) | matches(cells[role], f"^({MISSING})$")
        for role in ("frequency", *parts)
    }
    no_impedance = zero | (empty[parts[0]] & empty[parts[1]])
    words = np.isnan(frequency) & (np.isnan(a) & np.isnan(b) | ~matches(cells["frequency"], r"\d"))
    other = no_impedance | words | (frequency == 0) | empty["frequency"]
    if table.names and table.names[roles[parts[0]].index].lower() == "z_real_ohm":
        # Under the spectra table's own names, every row is meant to be a point.
        other = empty["frequency"] & no_impedance
    if (bad := ~good & ~other).any():
        row = int(bad.argmax())
        if frequency[row] <= 0:
            problem = (
                f"frequency is {frequency[row]}, but must be positive. Is "
                f"{table.title(roles['frequency'].index)} the frequency column? "
                "If not, name the columns with --columns."
            )
        else:
            role = next((r for r in empty if not np.isfinite(values[r][row])), parts[0])
            found = table.columns[roles[role].index][row].as_py()
            problem = (
                f"{table.title(roles[role].index)} is {quote(found) if found else 'empty'}, "
                "but must be a finite number. Correct or remove that row."
            )
        raise source.error(problem, table.place(row))
    left_out = np.flatnonzero(~good & ~(empty["frequency"] & no_impedance))
    if len(left_out) and good.any():
        source.note(
            f"rows with no frequency or no impedance were left out: {len(left_out):,}, the first "
            f"at {table.place(left_out[0])}."
        )
    return np.flatnonzero(good)


def _hertz(source: Source, table: Table, column: Column) -> float:
    if column.heading.milli_or_mega:
        raise source.error(
            f"{table.title(column.index)} may be in mHz or in MHz. Write which in the header."
        )
    return column.heading.scale or 1.0


def _ohms(source: Source, table: Table, roles: Roles, used: tuple[str, ...]) -> dict[str, float]:
    """Ohms per unit for each impedance column. One without a unit shares another's."""
    own = {
        role: roles[role].heading for role in (*used, "real", "imag", "modulus") if role in roles
    }
    stated = [heading.scale for heading in own.values() if heading.scale]
    if given := source.options.ohms_per_unit:
        if stated and stated[0] != given and not own[used[0]].milli_or_mega:
            source.note(f"--unit overrides the unit of {table.title(roles[used[0]].index)}.")
        return dict.fromkeys(own, given)
    if doubtful := [role for role in used if own[role].milli_or_mega]:
        title = table.title(roles[doubtful[0]].index)
        if "".join(table.names + table.units).isupper():
            raise source.error(
                f"in capitals, {title} may be in milliohms or megaohms. "
                "Pass --unit mohm or --unit Mohm."
            )
        source.note(f"{title} was read as megaohms. If it is in milliohms, pass --unit mohm.")
    fallback = stated[0] if stated else table.instrument_ohms or _preamble_unit(source, table)
    return {role: heading.scale or fallback for role, heading in own.items()}


def _preamble_unit(source: Source, table: Table) -> float:
    for line in table.preamble.split("\n"):
        if re.search(r"(?i)\bunits?\b|\b(impedances?|values|z) (is |are )?in\b", line):
            for word in re.findall(r"(?i)\w*(?:ohms?|Ω)", line[:300]):
                if scale := parse_heading(f"Z ({word})").scale:
                    source.note(f"the unit, {word}, was taken from the text above the header.")
                    return scale
    source.note("no unit is stated, so ohms were assumed. Otherwise pass --unit, such as mohm.")
    return 1.0


def _radians(
    source: Source, table: Table, column: Column, frequency_hz: Floats, values: dict[str, Floats]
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
                f"{table.title(column.index)} may be in degrees or in radians. Pass --columns "
                f"phase_deg={column.index + 1} or --columns phase_rad={column.index + 1}."
            )
        degrees = ratio > 12
        source.note(
            f"the phase has no unit, and fits the modulus in {'degrees' if degrees else 'radians'}"
            f". Otherwise pass --columns phase_{'rad' if degrees else 'deg'}={column.index + 1}."
        )
    return np.pi / 180 if degrees else 1.0


def _check_modulus(source: Source, table: Table, roles: Roles, ratio: Floats) -> None:
    ratio = ratio[np.isfinite(ratio) & (ratio > 0)]
    if len(ratio) and abs(np.median(ratio) - 1) > 0.05:
        real, imag, modulus = (table.title(roles[r].index) for r in ("real", "imag", "modulus"))
        source.note(
            f"{modulus} is {np.median(ratio):.3g} times the modulus of {real} and {imag}, which "
            "were used. If they are wrong, pass --unit or --columns."
        )


def _sign(
    source: Source,
    table: Table,
    roles: Roles,
    role: str,
    frequency_hz: Floats,
    z: Complexes,
    values: dict[str, Floats],
) -> int:
    """The factor that turns the column of `role` into Z″, or into the phase of Z."""
    if source.options.sign:
        return source.options.sign
    title = table.title(roles[role].index)
    stated = -1 if roles[role].heading.negated else 1
    physical = capacitive_sign(frequency_hz, z)
    witness = _phase_sign(roles, z, values) if role == "imag" else 0
    if witness == -stated:
        other = table.title(roles["phase"].index)
        # Where the shape does not tell, a name with a minus sign was written on purpose.
        marked = stated if stated < 0 else witness if roles["phase"].heading.negated else 0
        if not (sign := physical or marked):
            raise source.error(f"{title} and {other} disagree in sign. {_SIGN_ADVICE}")
        held = "Z''" if sign > 0 else "-Z''"
        source.note(f"{title} and {other} disagree in sign; the first was read as {held}.")
        return sign
    if physical == -stated:
        if witness or table.instrument_ohms or "complex" in roles:
            source.note(f"the spectrum is inductive at low frequencies. {_SIGN_ADVICE}")
            return stated
        held = ("" if physical > 0 else "-") + ("Z''" if role == "imag" else "phase")
        source.note(
            f"{title} was read as {held}, since a cell is capacitive at low frequencies. "
            f"If that is wrong, pass --sign {'flip' if physical > 0 else 'as-is'}."
        )
        return physical
    if not physical and not table.names:
        source.note(f"{title} was assumed to hold Z''. If it holds -Z'', pass --sign flip.")
    return stated


def _phase_sign(roles: Roles, z: Complexes, values: dict[str, Floats]) -> int:
    """The factor for the imaginary column by the phase column, or 0 if that does not tell."""
    if "phase" not in values:
        return 0
    phase = np.where(values["phase"] > 180, values["phase"] - 360, values["phase"])
    agreement = np.sign(phase * z.imag)[np.isfinite(phase) & (phase * z.imag != 0)]
    if not len(agreement) or abs(agreement.mean()) < 0.8:
        return 0
    return int(np.sign(agreement.mean())) * (-1 if roles["phase"].heading.negated else 1)
