"""The series parts of a fitted circuit, each moved along Z′ to where it acts."""

import numpy as np

from eisdl.circuits.circuit import Circuit, impedance_of, program_of
from eisdl.circuits.parser import series_parts
from eisdl.spectra import Complexes, Floats


def placed_parts(circuit: Circuit, parameters: Floats, frequency_hz: Floats) -> Complexes:
    """(parts, F) impedances at ascending frequencies. Each starts where the faster ones end.

    Resistors come first, then the inductive parts, then the rest by the frequency at which they
    move the most.
    """
    programs = map(program_of, series_parts(circuit.tree))
    z = np.array([impedance_of(program, parameters, frequency_hz) for program in programs])
    moves = np.abs(np.diff(z, axis=1))
    travel = moves.sum(axis=1)
    log_hz = moves @ np.log(frequency_hz[1:]) / np.where(travel > 0, travel, 1)
    order = np.lexsort((-log_hz, z[:, -1].imag <= 0, travel > 0))
    widths = np.nan_to_num(z[order, 0].real)
    z[order] += (np.cumsum(widths) - widths)[:, None]
    return z
