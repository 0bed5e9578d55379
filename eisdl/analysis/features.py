"""The feature sets and normalisations of the classical SOC methods."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.batch import fit_all
from eisdl.fitting.problem import Limits, check_weighting
from eisdl.spectra import Complexes, Floats, Spectra

_TINY = 1e-300
PARTS: dict[str, Callable[[Complexes], Floats]] = {
    "real": np.real,
    "imag": np.imag,
    "modulus": np.abs,
    "phase": np.angle,
    "log_modulus": lambda z: np.log(np.abs(z) + _TINY),
    # The floor keeps a part finite where it crosses zero.
    "log_real": lambda z: np.log(np.hypot(z.real, 1e-3 * np.abs(z)) + _TINY),
    "log_imag": lambda z: np.log(np.hypot(z.imag, 1e-3 * np.abs(z)) + _TINY),
}
IMPEDANCE_SETS = {
    "real": ("real",),
    "imag": ("imag",),
    "real_imag": ("real", "imag"),
    "modulus": ("modulus",),
    "phase": ("phase",),
    "modulus_phase": ("modulus", "phase"),
    "log_real_imag": ("log_real", "log_imag"),
    "log_modulus_phase": ("log_modulus", "phase"),
}
FEATURE_SETS = (*IMPEDANCE_SETS, "circuit", "log_circuit")
# Table 1 of Buchicchio et al. (2023).
PAPER_SETS = ("real", "imag", "real_imag", "modulus", "phase", "modulus_phase", "circuit")
NORMALISATIONS = ("none", "minmax", "zscore")


@dataclass(frozen=True)
class CircuitFit:
    """How the two circuit feature sets are fitted; the fields are those of `eisdl.fit`."""

    circuit: str = "energy2023"
    weighting: str = "modulus"
    bounds: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_weighting(self.weighting)
        Limits.of(Circuit(self.circuit), {}, self.bounds)

    def parameters(self, grid_hz: Floats, z_ohm: Complexes) -> Floats:
        circuit = Circuit(self.circuit)
        limits = Limits.of(circuit, {}, self.bounds)
        fits = fit_all(Spectra.from_arrays(grid_hz, z_ohm), circuit, limits, self.weighting)
        return np.nan_to_num(fits.parameters)


class Features:
    """`features[name]` is an (N, K) matrix of (N, F) impedances. A circuit is fitted only once.

    Each row depends on its own spectrum alone, so it carries nothing across a split.
    """

    def __init__(self, grid_hz: Floats, z_ohm: Complexes, fit: CircuitFit | None = None) -> None:
        self.grid_hz, self.z_ohm, self.fit = grid_hz, z_ohm, fit or CircuitFit()
        self._parameters: Floats | None = None

    def __getitem__(self, name: str) -> Floats:
        if name in IMPEDANCE_SETS:
            return np.hstack([PARTS[part](self.z_ohm) for part in IMPEDANCE_SETS[name]])
        if self._parameters is None:
            self._parameters = self.fit.parameters(self.grid_hz, self.z_ohm)
        if name == "circuit":
            return self._parameters
        is_exponent = Circuit(self.fit.circuit).is_exponent
        return np.where(is_exponent, self._parameters, np.log(np.abs(self._parameters) + _TINY))

    def names(self, name: str) -> list[str]:
        if name in IMPEDANCE_SETS:
            return [f"{part} at {hertz(f)}" for part in IMPEDANCE_SETS[name] for f in self.grid_hz]
        return list(Circuit(self.fit.circuit).parameter_names)


def hertz(frequency_hz: float) -> str:
    """Three digits, and 3370 Hz rather than 3.37e+03 Hz."""
    return f"{float(f'{frequency_hz:.3g}'):g} Hz"


def scaling(x: Floats, normalise: str) -> tuple[Floats, Floats]:
    """Each column's offset and scale, for (x − offset) / scale."""
    if normalise == "none":
        return np.zeros(x.shape[1]), np.ones(x.shape[1])
    span = np.ptp(x, axis=0)
    offset, scale = (x.min(axis=0), span) if normalise == "minmax" else (x.mean(0), x.std(0))
    return offset, np.where(span > 1e-12 * np.abs(offset), scale, np.abs(offset) + (offset == 0))


def normalised(x: Floats, normalise: str = "zscore") -> Floats:
    offset, scale = scaling(x, normalise)
    return (x - offset) / scale


def pearson(x: Floats, y: Floats) -> Floats:
    """(K,) correlations of the columns of (N, K) `x` with `y`; 0 for a constant column."""
    return normalised(x).T @ normalised(y[:, None])[:, 0] / len(y)
