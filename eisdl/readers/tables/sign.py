"""Whether a column holds Z″ or −Z″: by its name, the phase column and the spectrum's shape."""

import numpy as np

from eisdl.readers.source import Source
from eisdl.readers.tables.columns import Roles
from eisdl.readers.tables.physics import capacitive_sign
from eisdl.readers.tables.table import Table
from eisdl.spectra import Complexes, Floats

_SIGN_ADVICE = "Pass --sign as-is if the file holds Z'', or --sign flip if it holds -Z''."


def settle_sign(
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
    title = roles[role].title
    by_name = -1 if roles[role].heading.negated else 1
    by_shape = capacitive_sign(frequency_hz, z)
    by_phase = _phase_sign(roles, z, values) if role == "imag" else 0
    if by_phase == -by_name:
        other = roles["phase"].title
        # The shape decides, or else a name with a minus sign, which was written on purpose.
        if by_shape:
            sign = by_shape
        elif roles[role].heading.negated:
            sign = by_name
        elif roles["phase"].heading.negated:
            sign = by_phase
        else:
            raise source.error(f"{title} and {other} disagree in sign. {_SIGN_ADVICE}")
        held = "Z''" if sign > 0 else "-Z''"
        source.note(f"{title} and {other} disagree in sign; the first was read as {held}.")
        return sign
    if by_shape == -by_name:
        if table.instrument_ohms or "complex" in roles:
            source.note(f"the spectrum is inductive at low frequencies. {_SIGN_ADVICE}")
            return by_name
        held = ("" if by_shape > 0 else "-") + ("Z''" if role == "imag" else "phase")
        source.note(
            f"{title} was read as {held}, since a cell is capacitive at low frequencies. "
            f"If that is wrong, pass --sign {'flip' if by_shape > 0 else 'as-is'}."
        )
        return by_shape
    if not by_shape and (not table.names or (table.settled and title == "\"Z''\"")):
        source.note(f"{title} was assumed to hold Z''. If it holds -Z'', pass --sign flip.")
    return by_name


def _phase_sign(roles: Roles, z: Complexes, values: dict[str, Floats]) -> int:
    """The factor for the imaginary column by the phase column, or 0 if that does not tell."""
    if "phase" not in values:
        return 0
    phase = np.where(values["phase"] > 180, values["phase"] - 360, values["phase"])
    agreement = np.sign(phase * z.imag)[np.isfinite(phase) & (phase * z.imag != 0)]
    if not len(agreement) or abs(agreement.mean()) < 0.8:
        return 0
    return int(np.sign(agreement.mean())) * (-1 if roles["phase"].heading.negated else 1)
