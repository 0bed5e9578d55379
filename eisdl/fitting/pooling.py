"""Learning a batch's prior from its own spectra: partial pooling, by empirical Bayes.

Each round fits every spectrum under the prior, and moves the prior to suit those fits. The centre
takes a Newton step, since averaging alone would creep where the spectra say little. The covariance
is the fits' scatter plus their own uncertainty, as in expectation-maximisation.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.covariance import inverse
from eisdl.fitting.evidence import SETTLE, Noise
from eisdl.fitting.physical_prior import PhysicalPrior, anchors
from eisdl.fitting.problem import Limits, Problem
from eisdl.fitting.solver import solve
from eisdl.spectra import Floats

# The spectra of a batch share their misfit, so together they count as no more than this many.
MOST_WITNESSES = 16
# The covariance lies halfway between the fits' scatter and this usual spread, of ln p and of an
# exponent. A misfit that varies would otherwise widen the prior until it held nothing.
_USUAL_SD, _USUAL_EXPONENT_SD = 0.15, 0.02
# The usual spread counts as this many spectra more, for the sake of small batches.
_USUAL_SPECTRA = 3
# The worst fits, up to this share of them, have no say in the evidence.
_ODD_SHARE = 0.2
# Of the centre's Newton step, as a share of the prior's precision.
_DAMPING = 0.02
# The longest step of the centre, in ln p and in an exponent.
_LONGEST_STEP, _LONGEST_EXPONENT_STEP = 0.7, 0.1


class Pooled(NamedTuple):
    """The prior, the fits (N, P) under it with their residuals, and −2 ln evidence of the batch."""

    prior: BatchPrior
    coordinates: Floats
    residual_pct: Floats
    deviance: float


class _Posterior(NamedTuple):
    """Each spectrum's fit under a prior.

    `weight` is as in `Penalty`, `follows` as in `BatchPrior`, and `deviance` is of its evidence.
    """

    coordinates: Floats
    squares: Floats
    weight: Floats
    covariance: Floats
    follows: Floats
    deviance: Floats


def witnesses(count: int) -> int:
    return min(count, MOST_WITNESSES)


def pool(
    problem: Problem, limits: Limits, noise: Noise, seeds: Floats, rounds: int
) -> Pooled | None:
    """From the best of the `seeds` (S, P): fits less their anchors. None if a fit is not finite."""
    batch = _Batch(problem, limits, noise)
    try:
        _, prior, x = min(map(batch.first_prior, seeds), key=lambda found: found[0])
        fits = batch.posterior(prior, x)
        for _ in range(rounds):
            centre = batch.next_centre(prior, fits)
            x = fits.coordinates + fits.follows @ (centre - prior.centre)
            covariance = batch.next_covariance(x - batch.anchors - centre, fits)
            share = float(np.median(noise.independent(fits.squares) / noise.numbers))
            prior = replace(prior, centre=centre, covariance=covariance, independent_share=share)
            fits = batch.posterior(prior, x)
        information = batch.information(prior, fits)
        prior = replace(prior, centre_covariance=inverse(information[None])[0])
    except np.linalg.LinAlgError:
        return None
    # Laplace's approximation again, now over the centre.
    deviance = batch.witnesses * batch.usual_deviance(fits) + batch.centre_deviance(prior.centre)
    deviance += float(batch.log_determinant(information))
    if not np.isfinite(deviance):
        return None
    residual_pct = 100 * np.sqrt(fits.squares / problem.n_points)
    return Pooled(prior, fits.coordinates, residual_pct, deviance)


class _Batch:
    """What stays the same from round to round. The centre has the physical prior."""

    def __init__(self, problem: Problem, limits: Limits, noise: Noise) -> None:
        self.problem, self.noise, self.free = problem, noise, ~limits.fixed
        self.rows = np.arange(len(problem.z))
        self.witnesses = witnesses(len(self.rows))
        self.physical = PhysicalPrior.of(problem).median(anchors(problem))
        self.broad = self.physical.forms / self.physical.sd[:, None]
        # The usual spread is that of the physical quantities, whatever the units.
        sd = np.where(problem.circuit.is_exponent, _USUAL_EXPONENT_SD, _USUAL_SD)
        root = np.linalg.inv(self.physical.forms[:, :-1]) * sd
        self.usual = root @ root.T
        self.wide = BatchPrior(
            centre=np.zeros(len(sd)),
            covariance=4 * self.usual,
            centre_covariance=np.zeros_like(self.usual),
            walls=self.physical.walls,
            independent_share=float(np.median(noise.smooth / noise.numbers)),
            top_omega=float(np.median(problem.omega.max(axis=1))),
            usual_anchors=np.median(anchors(problem), axis=0),
        )
        self.anchors = self.wide.anchors(problem)
        self.lower = np.min(problem.lower - self.anchors, axis=0)
        self.upper = np.max(problem.upper - self.anchors, axis=0)

    def first_prior(self, seed: Floats) -> tuple[float, BatchPrior, Floats]:
        """How badly a wide prior around the seed suits the batch; that prior; and its fits."""
        prior = replace(self.wide, centre=seed)
        found = solve(prior.on(self.problem), self.rows, seed + self.anchors, SETTLE)
        centre = np.median(found.coordinates - self.anchors, axis=0)
        deviance = self.witnesses * np.mean(self.noise.smooth * np.log(found.cost))
        deviance = np.nan_to_num(deviance + self.centre_deviance(centre), nan=np.inf)
        return deviance, replace(prior, centre=centre), found.coordinates

    def posterior(self, prior: BatchPrior, starts: Floats) -> _Posterior:
        problem = prior.on(self.problem)
        found = solve(problem, self.rows, starts, SETTLE)
        assert problem.penalty is not None
        x, penalty, squares = found.coordinates, problem.penalty, problem.sum_of_squares(found)
        weight = penalty.weight(x)
        precision = found.curvature * (penalty.numbers / found.cost)[:, None, None]
        both = self.free[:, None] & self.free
        covariance = np.linalg.inv(np.where(both, precision, np.eye(len(both)))) * both
        # Occam's factor: how much of the prior's volume the spectrum rules out.
        occam = self.log_determinant(prior.covariance) + self.log_determinant(precision)
        deviance = self.noise.deviance(squares) + penalty.deviance(x) + occam
        follows = prior.follows(weight, covariance)
        return _Posterior(x, squares, weight, covariance, follows, deviance)

    def usual_deviance(self, fits: _Posterior) -> float:
        """The mean over all but the worst fits, so that a few odd spectra do not pick the circuit.

        Each is counted from its Lin-KK fit's, which makes spectra comparable.
        """
        least = self.noise.deviance(np.nan_to_num(self.noise.floor))
        kept = len(self.rows) - int(_ODD_SHARE * len(self.rows))
        return float(np.sort(fits.deviance - least)[:kept].mean())

    def log_determinant(self, matrices: Floats) -> Floats:
        """Over the free parameters."""
        return np.linalg.slogdet(matrices[..., self.free, :][..., self.free])[1]

    def centre_deviance(self, centre: Floats) -> float:
        away = self.broad @ np.append(centre, 1)
        return float(away @ away + 2 * np.log(self.physical.sd).sum())

    def information(self, prior: BatchPrior, fits: _Posterior) -> Floats:
        """(P, P) the precision of the centre. A fit that merely follows it says nothing of it."""
        resists = fits.weight[:, None, None] * (np.eye(len(self.free)) - fits.follows)
        information = self.witnesses * prior.precision @ resists.mean(axis=0)
        return information + self.broad[:, :-1].T @ self.broad[:, :-1]

    def next_centre(self, prior: BatchPrior, fits: _Posterior) -> Floats:
        centre = prior.centre
        offset = fits.weight @ (fits.coordinates - self.anchors - centre) / len(self.rows)
        pull = self.witnesses * prior.precision @ offset
        pull -= self.broad @ np.append(centre, 1) @ self.broad[:, :-1]
        held = ((centre >= self.upper) & (pull > 0)) | ((centre <= self.lower) & (pull < 0))
        damped = self.information(prior, fits) + _DAMPING * prior.precision
        step = np.zeros(len(centre))
        step[~held] = np.linalg.solve(damped[np.ix_(~held, ~held)], pull[~held])
        longest = np.where(self.problem.circuit.is_exponent, _LONGEST_EXPONENT_STEP, _LONGEST_STEP)
        step /= max(1, np.abs(step / longest).max())
        return np.clip(centre + step, self.lower, self.upper)

    def next_covariance(self, offsets: Floats, fits: _Posterior) -> Floats:
        each = offsets[:, :, None] * offsets[:, None, :] + fits.covariance
        lent = _USUAL_SPECTRA + len(offsets)
        total = np.tensordot(fits.weight, each, 1) + lent * self.usual
        return total / (fits.weight.sum() + lent)
