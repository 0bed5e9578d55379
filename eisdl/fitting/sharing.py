"""Fitting one value of a parameter for a whole batch, or for each cell.

It is variable projection: each spectrum's own parameters are solved for with the shared ones held,
and a Gauss-Newton step on the Schur complement moves those. The objective is Σ m ln(cost), the
likelihood with each spectrum's noise unknown, so a noisy spectrum has little say.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.numpy_solver import linearise
from eisdl.fitting.problem import Limits, Problem, Solution, to_coordinates
from eisdl.fitting.results import Fits, summarise
from eisdl.fitting.search import polish
from eisdl.spectra import Floats, Spectra

MAX_SHARED_VALUES = 2000
_MOST_STEPS = 60
# A step that gains less than this in −2 ln(likelihood) is the last.
_TOLERANCE = 1e-3
# The least variance of a point, so that exact spectra have a finite weight.
_LEAST_VARIANCE = 1e-14

Groups = dict[str, NDArray[np.int64]]


def share_groups(spectra: Spectra, share: str | Sequence[str]) -> Groups:
    """For each NAME or NAME:LABEL, (N,) numbers of the groups that have one value of it."""
    groups: Groups = {}
    for text in [share] if isinstance(share, str) else share:
        name, colon, label = (part.strip() for part in str(text).partition(":"))
        if name in groups:
            raise EisdlError(f"{name} is shared twice.")
        if colon and label not in spectra.labels:
            raise EisdlError(
                f"{name} cannot be shared by {label!r}: the spectra have no such label. "
                f"Theirs are {', '.join(map(str, spectra.labels))}."
            )
        groups[name] = pd.factorize(spectra.labels[label] if colon else np.zeros(len(spectra)))[0]
        if (groups[name] < 0).any():
            example = spectra.name(int(groups[name].argmin()))
            raise EisdlError(f"Spectrum {example} has no {label}, by which {name} is shared.")
    if (count := sum(int(own.max()) + 1 for own in groups.values())) > MAX_SHARED_VALUES:
        raise EisdlError(
            f"That makes {count:,} shared values; the limit is {MAX_SHARED_VALUES:,}. "
            "Fit the groups in smaller batches."
        )
    return groups


def fit_shared(
    spectra: Spectra,
    circuit: Circuit,
    limits: Limits,
    weighting: str,
    groups: Groups,
    alone: Fits,
    prior: BatchPrior | None = None,
) -> Fits:
    """Go on from the independent fits `alone`, whose order of arcs the shared names refer to."""
    columns = [circuit.position(name) for name in groups]
    rows = np.flatnonzero(np.isfinite(alone.cost))
    if not len(rows):
        return alone
    problem = Problem.of(circuit, spectra[rows], limits, weighting)
    if prior is not None:
        problem = prior.on(problem)
    # (rows, shared names): which of the unknowns each spectrum takes.
    keys = np.column_stack([own[rows] + i * len(spectra) for i, own in enumerate(groups.values())])
    index = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
    x = to_coordinates(circuit, np.maximum(alone.parameters[rows], 1e-60))

    def by_unknown(values: Floats, how: str) -> Floats:
        return pd.Series(values[:, columns].ravel()).groupby(index.ravel()).agg(how).to_numpy()

    lower, upper = by_unknown(problem.lower, "min"), by_unknown(problem.upper, "max")
    # A value that has run off to zero has no slope left, so it is a poor start.
    known = by_unknown(np.where(alone.unidentifiable[rows], np.nan, x), "median")
    values = np.where(np.isnan(known), by_unknown(x, "median"), known)
    points = np.maximum(2 * problem.n_points - (~limits.fixed).sum() + len(columns), 1)

    def attempt(values: Floats, start: Floats) -> tuple[Problem, Solution, float]:
        held = replace(problem, lower=problem.lower.copy(), upper=problem.upper.copy())
        held.lower[:, columns] = held.upper[:, columns] = values[index]
        found = polish(held, np.arange(len(rows)), start)
        return held, found, float(points @ np.log(found.cost / points + _LEAST_VARIANCE))

    with np.errstate(all="ignore"):
        held, best, objective = attempt(values, x)
        settled = False
        for _ in range(_MOST_STEPS):
            gradient, curvature, slopes = _reduced(held, best, columns, index, points)
            stuck = ((values <= lower) & (gradient > 0)) | ((values >= upper) & (gradient < 0))
            step, free = np.zeros(len(values)), np.flatnonzero(~stuck)
            step[free] = -_inverse(curvature[np.ix_(free, free)]) @ gradient[free]
            step /= max(np.abs(step).max(), 1.0)
            gain = 0.0
            for size in 0.25 ** np.arange(5):
                moved = np.clip(values + size * step, lower, upper)
                change = (slopes @ (moved - values)[index][..., None])[..., 0].clip(-1, 1)
                trial = attempt(moved, best.coordinates + change)
                if (gain := objective - trial[2]) > 0:
                    values, (held, best, objective) = moved, trial
                    break
            if settled := not gain > _TOLERANCE:
                break
        _, curvature, slopes = _reduced(held, best, columns, index, points)
        covariance = _inverse(curvature)[index[:, :, None], index[:, None, :]]
        best.settled &= settled
        marked = np.array(limits)
        marked[:, columns] = np.inf
        shared = summarise(held, best, Limits(*marked), slopes @ covariance @ slopes.mT, prior)
    shared.at_bound[:, columns] = ((values <= lower + 1e-9) | (values >= upper - 1e-9))[index]
    for name in Fits._fields:
        getattr(alone, name)[rows] = getattr(shared, name)
    return alone


def _reduced(
    problem: Problem, best: Solution, columns: list[int], index: np.ndarray, points: np.ndarray
) -> tuple[Floats, Floats, np.ndarray]:
    """The shared values' gradient and information, and (N, P, S) how each fit follows them."""
    x = best.coordinates
    cost, gradient, curvature = linearise(problem, np.arange(len(x)), x)
    variance = cost / points + _LEAST_VARIANCE
    free = (x > problem.lower) & (x < problem.upper)
    own = curvature * free[:, :, None] * free[:, None, :]
    # The ridge holds a parameter that has no effect.
    own += np.eye(x.shape[1]) * (1e-12 * own + (1e-4 * variance[:, None] + ~free)[:, None, :])
    slopes = -np.linalg.solve(own, curvature[:, :, columns] * free[:, :, None])
    slopes[:, columns, np.arange(len(columns))] = 1
    size = index.max() + 1
    total, information = np.zeros(size), np.zeros((size, size))
    np.add.at(total, index, (gradient[:, None] @ slopes)[:, 0] / variance[:, None])
    each = slopes.mT @ curvature @ slopes / variance[:, None, None]
    np.add.at(information, (index[:, :, None], index[:, None, :]), each)
    return total, information, slopes


def _inverse(information: Floats) -> np.ndarray:
    """A value that the data cannot fix gets a vast variance, not an error."""
    ridge = 1e-12 * np.abs(information.diagonal()) + 1e-6
    return np.linalg.inv(information + np.diag(ridge))
