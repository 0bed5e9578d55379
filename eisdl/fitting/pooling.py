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
from eisdl.fitting.physical_prior import SLOPES, PhysicalPrior, anchors
from eisdl.fitting.problem import Limits, Problem
from eisdl.fitting.solver import solve
from eisdl.spectra import Floats

# The spectra of a batch share their misfit, so together they count as no more than this many.
MAX_EFFECTIVE_SAMPLE_SIZE = 16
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
    """The prior, the fits (N, P) under it with their residuals, and −2 ln evidence of the batch.

    `each_deviance` (N,) is each spectrum's part of that, for `batch_deviance`.
    """

    prior: BatchPrior
    coordinates: Floats
    coordinate_sd: Floats
    residual_pct: Floats
    deviance: float
    each_deviance: Floats


class _Start(NamedTuple):
    prior: BatchPrior
    coordinates: Floats
    deviance: float


class _Posterior(NamedTuple):
    """Each spectrum's fit under a prior.

    `weight` is as in `Penalty` and `sensitivity` as in `BatchPrior`. `deviance` is the evidence's.
    """

    coordinates: Floats
    squares: Floats
    weight: Floats
    covariance: Floats
    sensitivity: Floats
    deviance: Floats


def effective_sample_size(count: int) -> int:
    return min(count, MAX_EFFECTIVE_SAMPLE_SIZE)


def batch_deviance(each: Floats) -> Floats:
    """Along the last axis, without the worst, so that a few odd spectra do not pick the circuit."""
    count = each.shape[-1]
    kept = np.sort(each)[..., : count - int(_ODD_SHARE * count)]
    return effective_sample_size(count) * kept.mean(axis=-1)


def pool(
    problem: Problem, limits: Limits, noise: Noise, centres: Floats, rounds: int
) -> Pooled | None:
    """From the best of the `centres` (S, P), less their anchors. None if a fit is not finite."""
    batch = _Batch(problem, limits, noise)
    try:
        start = min(map(batch.start_from, centres), key=lambda start: start.deviance)
        prior, fits = start.prior, batch.posterior(start.prior, start.coordinates)
        for _ in range(rounds):
            centre = batch.next_centre(prior, fits)
            x = fits.coordinates + fits.sensitivity @ (centre - prior.centre)
            covariance = batch.next_covariance(x - batch.anchors - centre, fits)
            share = float(np.median(noise.independent(fits.squares) / noise.numbers))
            prior = replace(prior, centre=centre, covariance=covariance, independent_share=share)
            fits = batch.posterior(prior, x)
        information = batch.information(prior, fits)
        prior = replace(prior, centre_covariance=inverse(information[None])[0])
    except np.linalg.LinAlgError:
        return None
    # Each is counted from its Lin-KK fit's, which makes spectra comparable.
    each = fits.deviance - noise.deviance(np.nan_to_num(noise.floor))
    # Laplace's approximation again, now over the centre.
    deviance = float(batch_deviance(each)) + batch.centre_deviance(prior.centre)
    deviance += float(batch.log_determinant(information))
    if not np.isfinite(deviance):
        return None
    residual_pct = 100 * np.sqrt(fits.squares / problem.n_points)
    sd = np.sqrt(np.abs(np.linalg.diagonal(fits.covariance)))
    return Pooled(prior, fits.coordinates, sd, residual_pct, deviance, each)


class _Batch:
    """What stays the same from round to round. The centre has the physical prior."""

    def __init__(self, problem: Problem, limits: Limits, noise: Noise) -> None:
        self.problem, self.noise, self.free = problem, noise, ~limits.fixed
        self.rows = np.arange(len(problem.z))
        self.effective_size = effective_sample_size(len(self.rows))
        self.physical = PhysicalPrior.of(problem).median(anchors(problem))
        self.centre_forms = self.physical.forms / self.physical.sd[:, None]
        # The usual spread is that of the physical quantities, whatever the units.
        sd = np.where(problem.circuit.is_exponent, _USUAL_EXPONENT_SD, _USUAL_SD)
        root = np.linalg.inv(self.physical.forms[:, SLOPES]) * sd
        self.usual_covariance = root @ root.T
        self.wide_prior = BatchPrior(
            centre=np.zeros(len(sd)),
            covariance=4 * self.usual_covariance,
            centre_covariance=np.zeros_like(self.usual_covariance),
            walls=self.physical.walls,
            independent_share=float(np.median(noise.smooth / noise.numbers)),
            top_omega=float(np.median(problem.omega.max(axis=1))),
            usual_anchors=np.median(anchors(problem), axis=0),
        )
        self.anchors = self.wide_prior.anchors(problem)
        self.lower = np.min(problem.lower - self.anchors, axis=0)
        self.upper = np.max(problem.upper - self.anchors, axis=0)

    def start_from(self, centre: Floats) -> _Start:
        """A wide prior around the centre, the fits under it, and how badly it suits the batch."""
        prior = replace(self.wide_prior, centre=centre)
        found = solve(prior.on(self.problem), self.rows, centre + self.anchors, SETTLE)
        centre = np.median(found.coordinates - self.anchors, axis=0)
        deviance = self.effective_size * np.mean(self.noise.smooth * np.log(found.cost))
        deviance = np.nan_to_num(deviance + self.centre_deviance(centre), nan=np.inf)
        return _Start(replace(prior, centre=centre), found.coordinates, deviance)

    def posterior(self, prior: BatchPrior, starts: Floats) -> _Posterior:
        problem = prior.on(self.problem)
        found = solve(problem, self.rows, starts, SETTLE)
        assert problem.penalty is not None
        x, penalty, squares = found.coordinates, problem.penalty, problem.sum_of_squares(found)
        weight = penalty.strength(x)
        precision = found.curvature * (penalty.numbers / found.cost)[:, None, None]
        both_free = self.free[:, None] & self.free
        covariance = np.linalg.inv(np.where(both_free, precision, np.eye(len(self.free))))
        covariance[:, ~both_free] = 0
        # Occam's factor: how much of the prior's volume the spectrum rules out.
        occam = self.log_determinant(prior.covariance) + self.log_determinant(precision)
        deviance = self.noise.deviance(squares) + penalty.deviance(x) + occam
        sensitivity = prior.sensitivity(weight, covariance)
        return _Posterior(x, squares, weight, covariance, sensitivity, deviance)

    def log_determinant(self, matrices: Floats) -> Floats:
        """Over the free parameters."""
        return np.linalg.slogdet(matrices[..., self.free, :][..., self.free])[1]

    def centre_deviance(self, centre: Floats) -> float:
        deviations = self.centre_forms @ np.append(centre, 1)
        return float(deviations @ deviations + 2 * np.log(self.physical.sd).sum())

    def information(self, prior: BatchPrior, fits: _Posterior) -> Floats:
        """(P, P) the precision of the centre. A fit that merely follows it says nothing of it."""
        independence = fits.weight[:, None, None] * (np.eye(len(self.free)) - fits.sensitivity)
        information = self.effective_size * prior.precision @ independence.mean(axis=0)
        return information + self.centre_forms[:, SLOPES].T @ self.centre_forms[:, SLOPES]

    def next_centre(self, prior: BatchPrior, fits: _Posterior) -> Floats:
        """A damped Newton step up the centre's log posterior, within the bounds."""
        centre = prior.centre
        offset = fits.weight @ (fits.coordinates - self.anchors - centre) / len(self.rows)
        gradient = self.effective_size * prior.precision @ offset
        gradient -= self.centre_forms @ np.append(centre, 1) @ self.centre_forms[:, SLOPES]
        held = ((centre >= self.upper) & (gradient > 0)) | ((centre <= self.lower) & (gradient < 0))
        damped = self.information(prior, fits) + _DAMPING * prior.precision
        step = np.zeros(len(centre))
        step[~held] = np.linalg.solve(damped[np.ix_(~held, ~held)], gradient[~held])
        longest = np.where(self.problem.circuit.is_exponent, _LONGEST_EXPONENT_STEP, _LONGEST_STEP)
        step /= max(1, np.abs(step / longest).max())
        return np.clip(centre + step, self.lower, self.upper)

    def next_covariance(self, offsets: Floats, fits: _Posterior) -> Floats:
        """From each fit's `offsets` (N, P) from the centre, shrunk towards the usual spread."""
        each = offsets[:, :, None] * offsets[:, None, :] + fits.covariance
        usual_weight = _USUAL_SPECTRA + len(offsets)
        total = np.tensordot(fits.weight, each, 1) + usual_weight * self.usual_covariance
        return total / (fits.weight.sum() + usual_weight)
