"""The regularised solver: a Gaussian prior on γ, whose strength maximises the evidence.

The prior's sd follows an envelope along ln τ, which is first |Z″| and then the last answer. So a
large tail, a sharp peak and an empty stretch each get a penalty of their own size.
"""

from typing import NamedTuple

import numpy as np

from eisdl.analysis.drt.grid import BUMPS, STEP, Basis
from eisdl.analysis.drt.noise import first_variance, fitted_variance, least_variance
from eisdl.analysis.drt.problem import (
    RIDGE,
    Posterior,
    Problem,
    Sweeps,
    condition,
    signal_covariance,
)
from eisdl.spectra import Floats

# The variance of each kind of bump, in squares of the envelope.
_BUMP_VARIANCES = (0.01, 0.05, 0.3)
# The natural logs of the strengths that are tried, before and after the noise is known.
_WIDE, _NARROW = np.linspace(3, 21, 4), np.linspace(-3, 3, 3)
_REFINEMENTS = 2
Z_90 = 1.645


class Solution(NamedTuple):
    """`weights` and `problem` are in units of the noise. `variance` (N, J) is the prior's."""

    weights: Floats
    problem: Problem
    variance: Floats
    posterior: Posterior

    def of(self, rows: np.ndarray) -> "Solution":
        problem = Problem(*(x[rows] for x in self.problem))
        posterior = Posterior(*(x[rows] for x in self.posterior))
        return Solution(self.weights[rows], problem, self.variance[rows], posterior)


class Estimate(NamedTuple):
    """(N, T) values of γ and of the ends of its 90% band, and (N,) names of what gave them."""

    gamma: Floats
    low: Floats
    high: Floats
    method: np.ndarray


def first_solution(sweeps: Sweeps) -> Solution:
    """One fit to learn the noise from, and one with it."""
    least = least_variance(sweeps)
    total, count = sweeps.near(np.stack([np.abs(sweeps.z.imag), sweeps.measured], 1)).swapaxes(0, 1)
    growth = np.exp(0.5 * STEP * np.maximum(*sweeps.past_band).clip(0))
    envelope = (total / count * growth) ** 2 + least.min(axis=1, keepdims=True)
    weights = first_variance(sweeps) ** -0.5
    rough = _solve(sweeps, weights, sweeps.reduce(weights), envelope, least, _WIDE)
    z_fit = sweeps.rebuild(rough.problem, rough.posterior.gamma)[1]
    weights = fitted_variance(sweeps, z_fit, least) ** -0.5
    return _solve(sweeps, weights, sweeps.reduce(weights), _envelope(sweeps, rough), least, _NARROW)


def solver_estimate(sweeps: Sweeps, solution: Solution) -> Estimate:
    least, basis = least_variance(sweeps), sweeps.basis
    for _ in range(_REFINEMENTS):
        envelope = _envelope(sweeps, solution)
        solution = _solve(sweeps, solution.weights, solution.problem, envelope, least, _NARROW)
    _, problem, variance, posterior = solution
    covariance = signal_covariance(problem, basis, variance) + np.eye(len(basis.poles))
    shared = problem.factor @ ((basis.bump_poles.T * variance[:, None]) @ basis.bumps)
    explained = (shared * np.linalg.solve(covariance, shared)).sum(axis=1)
    half = Z_90 * np.sqrt((variance @ basis.bumps**2 - explained).clip(0))
    gamma = posterior.gamma
    return Estimate(gamma, gamma - half, gamma + half, np.full(len(gamma), "solver"))


def _envelope(sweeps: Sweeps, last: Solution) -> Floats:
    """Squared. A little of the last prior stays, so that no stretch is shut for good."""
    nodes = len(sweeps.basis.widths)
    return last.posterior.gamma**2 @ sweeps.basis.spread + 0.01 * last.variance[:, :nodes]


def _solve(
    sweeps: Sweeps, weights: Floats, problem: Problem, envelope: Floats, least: Floats, logs: Floats
) -> Solution:
    """The noise's level and the prior's strength are those of the greatest evidence."""
    basis = sweeps.basis
    variance = _variances(basis, envelope)
    rest = problem.rest + (sweeps.used * weights**2 * least).sum(axis=1)
    values = sweeps.used.sum(axis=1) - 2
    signal = signal_covariance(problem, basis, variance)
    costs = np.stack([_cost(signal, problem.data, rest, values, np.exp(log)) for log in logs], 1)
    variance *= np.exp(_least(logs, costs))[:, None]
    posterior = condition(problem, basis, np.zeros_like(envelope), variance)
    penalty = (posterior.pull * posterior.gamma).sum(axis=1)
    level = np.sqrt((rest + posterior.misfit + penalty) / values)[:, None]
    factor, data = problem.factor / level[..., None], problem.data / level
    square = level[:, 0] ** 2
    return Solution(
        weights / level,
        Problem(factor, data, problem.rest / square, problem.series),
        variance * level**2,
        Posterior(posterior.gamma, posterior.pull / level**2, posterior.misfit / square),
    )


def _variances(basis: Basis, envelope: Floats) -> Floats:
    counts = [len(basis.widths) // gap for gap, _ in BUMPS]
    return envelope[:, basis.centres] * np.repeat(_BUMP_VARIANCES, counts)


def _cost(
    signal: Floats, data: Floats, rest: Floats, values: np.ndarray, strength: float
) -> Floats:
    """−2 ln evidence, at the best noise level. One factorisation gives both of its terms."""
    count, size = data.shape
    bordered = np.empty((count, size + 1, size + 1))
    np.multiply(signal, strength, out=bordered[:, :size, :size])
    bordered[:, size, :size] = bordered[:, :size, size] = data
    bordered[:, size, size] = 2 * (data**2).sum(axis=1)
    diagonal = np.einsum("nii->ni", bordered)
    diagonal += 1 + 100 * RIDGE * diagonal
    lower = np.linalg.cholesky(bordered)
    squares = rest + (lower[:, size, :size] ** 2).sum(axis=1)
    return values * np.log(squares) + 2 * np.log(np.einsum("nii->ni", lower)[:, :size]).sum(axis=1)


def _least(logs: Floats, costs: Floats) -> Floats:
    """The lowest point of a parabola through the best three, at most half a step past the ends."""
    middle = costs.argmin(axis=1).clip(1, len(logs) - 2)
    before, at, after = np.take_along_axis(costs, middle[:, None] + [-1, 0, 1], 1).T
    shift = 0.5 * (before - after) / np.maximum(before - 2 * at + after, 1e-6)
    return logs[middle] + (logs[1] - logs[0]) * shift.clip(-1.5, 1.5)
