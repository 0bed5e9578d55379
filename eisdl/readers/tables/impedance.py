"""From a table's chosen columns to points in hertz and ohms, with the unit and sign settled."""

import numpy as np
import pyarrow as pa

from eisdl.readers.points import Integers, to_complex
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.columns import Roles
from eisdl.readers.tables.diagnose import frequency_like, numeric_columns
from eisdl.readers.tables.headers import CLEAR, parse_heading
from eisdl.readers.tables.sign import settle_sign
from eisdl.readers.tables.table import Table
from eisdl.readers.tables.units import hertz_per_unit, ohms_per_unit, radians_per_unit
from eisdl.readers.text import MISSING, is_blank, matches, to_complex_parts
from eisdl.spectra import Complexes, Floats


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
    frequency = values["frequency"] * hertz_per_unit(source, roles["frequency"])
    ohms = ohms_per_unit(source, table, roles, ("modulus",) if polar else parts)
    if polar:
        phase = values["phase"] * radians_per_unit(source, roles["phase"], frequency, values)
        z = values["modulus"] * ohms["modulus"] * np.exp(1j * phase)
        if "real" in values:
            # A stated real part has more digits than one computed from a rounded phase.
            real = values["real"] * ohms["real"]
            z.real = np.where(np.abs(real - z.real) < 2e-3 * np.abs(z), real, z.real)
    else:
        z = to_complex(values["real"] * ohms["real"], values["imag"] * ohms["imag"])
        if "modulus" in values:
            ratio = values["modulus"] * ohms["modulus"] / np.abs(z)
            z *= _match_modulus(source, roles, ratio)
    if settle_sign(source, table, roles, parts[1], frequency, z, values) < 0:
        z = z.conjugate()
    finite = np.isfinite(z) & np.isfinite(frequency) & (frequency > 0)
    if not finite.all():
        raise source.error("a number is out of range.", table.place(rows[finite.argmin()]))
    return rows, frequency, z


def frequency_remedy(table: Table, roles: Roles) -> str:
    """What to do about a column that cannot be the frequency: take another, if one could be."""
    index = roles["frequency"].index
    others = [i for i in frequency_like(table, numeric_columns(table)) if i != index]
    unused = [i for i in others if not parse_heading(table.name(i)).role]
    if table.settled or not (unused or (others and not table.names)):
        return f"The frequency column, {table.title(index)}, is corrupt. Mend or export it again."
    at = (unused or others)[0]
    return f"If {table.title(at)} is the frequency, pass --columns frequency={at + 1}."


def _prefers_polar(source: Source, roles: Roles, values: dict[str, Floats]) -> bool:
    if not {"real", "imag"} <= values.keys():
        return True
    if not {"modulus", "phase"} <= values.keys() or roles["imag"].heading.rank == CLEAR:
        return False
    # Terse names such as "R" and "x" may be decoys, so they must agree with the modulus.
    ratio = values["modulus"] / np.hypot(values["real"], values["imag"])
    ratio = ratio[values["frequency"] > 0]
    if not len(ratio):
        return False
    agrees = np.abs(ratio / np.nanmedian(ratio) - 1) < 0.02
    return bool(agrees.mean() <= 0.8)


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
    no_numbers = np.isnan(frequency) & (np.isnan(a) | np.isnan(b))
    no_point = no_impedance | no_numbers | (frequency == 0)
    if table.names and table.names[roles[parts[0]].index].lower() == "z_real_ohm":
        # Under the spectra table's own names, every row is meant to be a point.
        no_point = empty["frequency"] & no_impedance
    if (bad := ~good & ~no_point).any():
        row = int(bad.argmax())
        if frequency[row] <= 0:
            problem = f"frequency is {frequency[row]}, but must be positive. "
            problem += frequency_remedy(table, roles)
        else:
            role = next((r for r in empty if not np.isfinite(values[r][row])), parts[0])
            found = table.columns[roles[role].index][row].as_py()
            shown = quote(found) if found else "empty"
            problem = f"{roles[role].title} is {shown}, but must be a finite number. "
            spoilt = role == "frequency" and bad.sum() > 2
            problem += frequency_remedy(table, roles) if spoilt else "Correct or remove that row."
        raise source.error(problem, table.place(row))
    if not good.any():
        if len(np.unique(a[np.isfinite(a) & ~no_impedance])) > 2:
            raise source.error(f"every frequency is 0 or missing. {frequency_remedy(table, roles)}")
        if len(np.unique(frequency[frequency > 0])) > 2 and not table.instrument_ohms:
            raise source.error("there are frequencies, but every impedance is 0 or missing.")
    left_out = np.flatnonzero(~good & ~(empty["frequency"] & no_impedance))
    if len(left_out) and good.any():
        source.note(
            f"rows with no frequency or no impedance were left out: {len(left_out):,}, the first "
            f"at {table.place(left_out[0])}."
        )
    return np.flatnonzero(good)


def _match_modulus(source: Source, roles: Roles, ratio: Floats) -> float:
    """The factor for parts that state no unit, where the modulus states another than theirs."""
    ratio = ratio[np.isfinite(ratio) & (ratio > 0)]
    factor = float(np.median(ratio)) if len(ratio) else 1.0
    if abs(factor - 1) <= 0.05:
        return 1.0
    real, imag, modulus = (roles[r].title for r in ("real", "imag", "modulus"))
    prefix = 1000.0 ** round(np.log10(factor) / 3)
    stated = [role for role in ("real", "imag", "modulus") if roles[role].heading.scale]
    is_prefix = abs(factor / prefix - 1) < 0.05
    if is_prefix and stated == ["modulus"] and not source.options.ohms_per_unit:
        source.note(f"{real} and {imag} state no unit, and were scaled to agree with {modulus}.")
        return prefix
    source.note(
        f"{modulus} is {factor:.4g} times the modulus of {real} and {imag}, which were used. "
        "If they are wrong, pass --unit or --columns."
    )
    return 1.0
