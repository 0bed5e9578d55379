"""A tame answer for a spectrum that the network cannot follow.

Far from its training spectra a network may answer anything, and one point near zero ohms makes
the relative error of even a sensible answer huge. A flagged spectrum therefore gets an ordinary
cell's circuit, resized to it by least squares, if that fits better. Unless the user's bounds
hold it back, its residual is at most 100%, which is that of Z_fit = 0.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.elements import UNITS
from eisdl.fitting.problem import Limits, to_coordinates
from eisdl.models.ecm.forward import is_base
from eisdl.spectra import Floats, Spectra, residual_pct

# The size stays positive even for a spectrum whose sign is wrong.
LEAST_OVERLAP = 0.01


@dataclass(frozen=True, eq=False)
class Fallback:
    """`typical` (P,) are the ordinary cell's parameters."""

    circuit: Circuit
    limits: Limits
    typical: Floats

    def __post_init__(self) -> None:
        if self.typical.shape != self.limits.lower.shape or not (self.typical >= 0).all():
            raise ValueError("its typical parameters do not suit its circuit")

    @classmethod
    def among(cls, circuit: Circuit, limits: Limits, answers: Floats) -> Self:
        """From the one of the `answers` (N, P) that lies closest to their median."""
        x = to_coordinates(circuit, answers)
        distances = np.abs(x - np.nanmedian(x, axis=0)).sum(axis=1)
        return cls(circuit, limits, answers[np.nan_to_num(distances, nan=np.inf).argmin()])

    @property
    def powers(self) -> Floats:
        """(P,) multiplying Z by a size multiplies each parameter by this power of it."""
        powers = np.array([UNITS[unit][0] for unit in self.circuit.units], dtype=float)
        for index in np.flatnonzero(is_base(self.circuit)):
            powers[index] = 1 / self.typical[index + 1]
        return powers

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return np.fmax(self.limits.lower, 0), np.fmin(self.limits.upper, np.inf)

    def tamed(self, answers: Floats, spectra: Spectra) -> Floats:
        """The `answers` (N, P), with the resized circuit wherever that fits better."""
        frequency_hz, z = spectra.frequency_hz, spectra.z_ohm
        with np.errstate(all="ignore"):
            ratio = self.circuit.impedance(np.tile(self.typical, (len(z), 1)), frequency_hz) / z
            overlap = ratio.real.mean(axis=1, where=spectra.mask)
            square = (np.abs(ratio) ** 2).mean(axis=1, where=spectra.mask)
            size = np.maximum(overlap, LEAST_OVERLAP * np.sqrt(square)) / square
            resized = np.clip(self.typical * size[:, None] ** self.powers, *self.bounds)
            own_pct, resized_pct = (
                residual_pct(self.circuit.impedance(x, frequency_hz), z) for x in (answers, resized)
            )
        return np.where((resized_pct < own_pct)[:, None], resized, answers)
