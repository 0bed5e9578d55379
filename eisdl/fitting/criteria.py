"""How a candidate circuit is judged: by BIC, by the noise, and by what its parameters mean."""

from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.misfit import tolerated_pct
from eisdl.fitting.physical import LEAST_R0_SHARE, series_resistor
from eisdl.fitting.problem import Limits
from eisdl.fitting.results import MAX_EXPONENT_ERROR, MAX_RELATIVE_ERROR, Fits
from eisdl.spectra import Floats, Spectra

# No instrument is better than this relative error; below it, rounding would pick the circuit.
_NOISE_FLOOR = 1e-4
# A circuit reaches the noise within this share of the residual that would be called a misfit.
MARGIN = 0.85
# Penalties are on the scale of BIC / m, on which halving the residual gains 1.4. Each is a sum of
# hinges, as (start, slope). The misfit's are in ln residual, from a multiple of the floor and then
# from the target. The doubt's are in the share of doubtful fits.
_NEAR_FLOOR = 1.3
_MISFIT_SLOPES = (1.5, 12.0)
_DOUBT_HINGES = ((0.05, 6.0), (0.2, 10.0))
# One fit's doubt costs from the first of these to the second, as its worst error grows threefold.
_OWN_DOUBT = (0.6, 5.0)
# An inductive loop can mimic small errors of any kind, so it must cut the residual by a third.
LOOP_PENALTY = 1.2


def bic(cost: Floats, n_points: np.ndarray, n_parameters: int) -> Floats:
    """m ln(cost / m) + k ln m, for m = 2 × points. Infinite where few points are to spare."""
    m = np.maximum(2 * n_points, 1)
    value = m * np.log(np.maximum(cost / m, _NOISE_FLOOR**2)) + n_parameters * np.log(m)
    return np.where((m >= 1.5 * n_parameters) & np.isfinite(value), value, np.inf)


class Evidence(NamedTuple):
    """(N,) each. `doubt` is the worst standard error over its limit, or infinite if R0 is lost."""

    bic: Floats
    values: np.ndarray
    residual_pct: Floats
    doubt: Floats

    @classmethod
    def of(cls, spectra: Spectra, circuit: Circuit, limits: Limits, fits: Fits) -> "Evidence":
        limit = np.where(
            circuit.is_exponent, MAX_EXPONENT_ERROR, MAX_RELATIVE_ERROR * fits.parameters
        )
        errors = (fits.stderr / limit).max(axis=1, where=~limits.fixed, initial=0)
        doubt = np.where(fits.converged & ~np.isnan(errors), errors, np.inf)
        if (r0 := series_resistor(circuit)) is not None and not limits.fixed[r0]:
            least = LEAST_R0_SHARE * np.fmin.reduce(spectra.z_ohm.real, axis=1)
            # Where the band cuts an arc off, R0 may rightly lie far below every measured Z′.
            least *= np.where(ends_inductive(spectra), 1.01, 0.1)
            doubt[fits.parameters[:, r0] < least] = np.inf
        if {"R5", "L5"} <= {*circuit.parameter_names}:
            r, inductance = (fits.parameters[:, circuit.position(name)] for name in ("R5", "L5"))
            # Far below the inductive end it is a loop, not a lead, and is paid for out of R0.
            doubt[r / inductance / (2 * np.pi) < crossing_hz(spectra) / 10] = np.inf
        own = bic(fits.cost, spectra.n_points, int((~limits.fixed).sum()))
        return cls(own, 2 * spectra.n_points, fits.residual_pct, doubt)

    @property
    def doubtful_share(self) -> float:
        return float(np.mean(self.doubt > 1))

    def each(self, floor_pct: Floats) -> Floats:
        """(N,) scores, of which the lowest is best."""
        doubt = np.interp(self.doubt, (1, 3), _OWN_DOUBT, left=0)
        return self.bic / self.values + _misfit(self.residual_pct, floor_pct) + doubt

    def pooled(self, floor_pct: float, *, doubt: bool = True) -> float:
        """One score for the batch, which is infinite if many spectra have too few points."""
        scored = np.isfinite(self.bic)
        if scored.mean() < 0.75:
            return np.inf
        # One that cannot be scored counts as the worst that can.
        per_value = self.bic / self.values
        mean = np.where(scored, per_value, per_value[scored].max()).mean()
        median = np.median(self.residual_pct[scored])
        cost = sum(slope * max(self.doubtful_share - start, 0) for start, slope in _DOUBT_HINGES)
        return float(mean + _misfit(median, floor_pct) + doubt * cost)


def crossing_hz(spectra: Spectra) -> Floats:
    """(N,) the highest frequency at which Z″ is negative, or zero if there is none."""
    return spectra.frequency_hz.max(axis=1, where=spectra.z_ohm.imag < 0, initial=0)


def ends_inductive(spectra: Spectra) -> np.ndarray:
    return crossing_hz(spectra) < np.fmax.reduce(spectra.frequency_hz, axis=1)


def shows_inductance(spectra: Spectra) -> np.ndarray:
    """The sweep ends inductive, or its Z′ rises again at the top, as only an inductor makes it."""
    real, top = spectra.z_ohm.real, np.nan_to_num(spectra.frequency_hz).argmax(axis=1)
    rises = real[np.arange(len(top)), top] > 1.02 * np.fmin.reduce(real, axis=1)
    return ends_inductive(spectra) | rises


def target_pct(floor_pct: Floats | float) -> Floats:
    """The residual under which a circuit has reached the noise."""
    return MARGIN * tolerated_pct(floor_pct)


def _misfit(residual_pct: Floats | float, floor_pct: Floats | float) -> Floats:
    starts = _NEAR_FLOOR * np.maximum(floor_pct, 100 * _NOISE_FLOOR), target_pct(floor_pct)
    gentle, steep = (np.log(np.fmax(residual_pct / start, 1)) for start in starts)
    return _MISFIT_SLOPES[0] * gentle + _MISFIT_SLOPES[1] * steep
