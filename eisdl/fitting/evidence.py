"""The Bayesian evidence for a circuit in each spectrum alone, by Laplace's approximation.

Scores are *deviances*: −2 ln of a probability, so that the lowest is the best.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from eisdl.circuits.arcs import order_arcs
from eisdl.fitting.physical_prior import PhysicalPrior
from eisdl.fitting.problem import (
    LEAST_ERROR,
    Limits,
    Problem,
    Solution,
    to_coordinates,
    to_parameters,
)
from eisdl.fitting.search import search
from eisdl.fitting.solver import Effort, solve
from eisdl.fitting.validity import validity
from eisdl.spectra import Floats, Spectra

# As many as the Lin-KK fit may spend on a decade, which follows any smooth curve.
_SMOOTH_NUMBERS_A_DECADE = 3
# Of the prior over circuits: the fifteenth parameter must be worth odds of 3 to 1 in each spectrum.
_PARAMETER_COUNT_VARIANCE = 14
SETTLE = Effort(max_steps=60, tolerance=1e-4, first_damping=1e-2)


class Noise(NamedTuple):
    """A residual is noise, which even the Lin-KK fit leaves, plus a smooth misfit.

    However many points show that misfit, it holds only a few independent numbers a decade. Each
    part has a variance of its own, so a dense sweep cannot buy an arc with a slight misfit.
    These are (N,): the real `numbers` measured, the `smooth` ones, and Lin-KK's sum of squares.
    """

    numbers: Floats
    smooth: Floats
    floor: Floats

    @classmethod
    def of(cls, spectra: Spectra, weighting: str) -> Self:
        numbers, frequency = 2 * spectra.n_points.astype(float), spectra.frequency_hz
        decades = np.log10(np.fmax.reduce(frequency, axis=1) / np.fmin.reduce(frequency, axis=1))
        smooth = smooth_numbers(decades, numbers)
        floor = spectra.n_points * (validity(spectra).floor_pct / 100) ** 2
        # Lin-KK weighs by the modulus, so it says nothing of another weighting's noise.
        return cls(numbers, smooth, floor if weighting == "modulus" else np.nan * floor)

    def take(self, rows: np.ndarray) -> "Noise":
        return Noise(*(array[rows] for array in self))

    def variances(self, squares: Floats) -> tuple[Floats, Floats]:
        """Of the noise and of the misfit, which is never the smaller, from a sum of squares."""
        rough = self.numbers - self.smooth
        noise = np.fmin(self.floor / np.maximum(rough, 1), squares / self.numbers)
        misfit = (squares - rough * noise) / self.smooth
        return noise + LEAST_ERROR**2, misfit + LEAST_ERROR**2

    def deviance(self, squares: Floats) -> Floats:
        """−2 ln of the likelihood, less a constant, from a sum of squares (N,)."""
        noise, misfit = self.variances(squares)
        return (self.numbers - self.smooth) * np.log(noise) + self.smooth * np.log(misfit)

    def independent(self, squares: Floats) -> Floats:
        """How many independent numbers the residual is worth: all of them, if it is noise."""
        return (squares + self.numbers * LEAST_ERROR**2) / self.variances(squares)[1]


def smooth_numbers(decades: Floats, numbers: Floats) -> Floats:
    """Of a sweep's real `numbers`, how many a smooth misfit holds."""
    return np.minimum(_SMOOTH_NUMBERS_A_DECADE * (decades + 1), numbers)


def fit_alone(
    problem: Problem, limits: Limits, noise: Noise, starts: Floats | None = None
) -> tuple[Problem, Solution]:
    """The problem under the physical prior, and its fits. Without `starts` (N, P), a search."""
    circuit, prior, rows = problem.circuit, PhysicalPrior.of(problem), np.arange(len(problem.z))
    problem = replace(problem, penalty=prior.penalty(noise.smooth))
    if starts is None:
        starts = search(problem, rows, thorough=False).coordinates
    ordered = order_arcs(limits.twins(circuit), np, to_parameters(circuit, starts))
    found = solve(problem, rows, to_coordinates(circuit, ordered), SETTLE)
    # Only now is it known how much of the residual is noise.
    numbers = noise.independent(problem.sum_of_squares(found))
    problem = replace(problem, penalty=prior.penalty(numbers))
    return problem, solve(problem, rows, found.coordinates, SETTLE)


def deviance_alone(problem: Problem, found: Solution, limits: Limits, noise: Noise) -> Floats:
    """(N,) −2 ln of the evidence, from what `fit_alone` gave."""
    assert problem.penalty is not None
    penalty, free = problem.penalty, np.flatnonzero(~limits.fixed)
    variance = found.cost / penalty.numbers
    precision = found.curvature[:, free[:, None], free] / variance[:, None, None]
    # Occam's factor: how much of the prior's volume the spectrum rules out.
    occam = np.linalg.slogdet(precision)[1] + 2 * np.log(PhysicalPrior.of(problem).sd).sum(axis=1)
    prior = penalty.deviance(found.coordinates)
    return noise.deviance(problem.sum_of_squares(found)) + prior + occam


def circuit_deviance(limits: Limits) -> float:
    """−2 ln of the prior over circuits, for each spectrum: half-normal in the parameter count.

    No circuit is quite true of a real cell, and a large one can mimic an instrument's errors.
    """
    return limits.free_count**2 / _PARAMETER_COUNT_VARIANCE


def has_enough_points(n_points: np.ndarray | float, limits: Limits) -> np.ndarray:
    """To be chosen, a circuit must leave a third of the measured numbers to spare."""
    return np.asarray(2 * n_points >= 1.5 * limits.free_count)


def bic(cost: Floats, n_points: np.ndarray, limits: Limits) -> Floats:
    """m ln(cost / m) + k ln m, for m = 2 × points. Infinite where few points are to spare."""
    m = np.maximum(2 * n_points, 1)
    value = m * np.log(np.maximum(cost / m, LEAST_ERROR**2)) + limits.free_count * np.log(m)
    return np.where(has_enough_points(n_points, limits) & np.isfinite(value), value, np.inf)
