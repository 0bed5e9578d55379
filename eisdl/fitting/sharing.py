"""Fitting one value of a parameter for a whole batch, or for each cell.

It is variable projection: each spectrum's own parameters are solved for with the shared ones held,
and a Gauss-Newton step on the Schur complement moves those. The objective is Σ m ln(cost), the
likelihood with each spectrum's noise unknown, so a noisy spectrum has little say.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.numpy_solver import linearise
from eisdl.fitting.problem import NEAR_ZERO, Limits, Problem, Solution, to_coordinates
from eisdl.fitting.results import Fits, is_at_bound, summarise
from eisdl.fitting.search import polish
from eisdl.spectra import Floats, Spectra

log = logging.getLogger(__name__)

MAX_SHARED_VALUES = 2000
_MOST_STEPS = 60
# A step that gains less than this in −2 ln(likelihood) is the last.
_TOLERANCE = 1e-3
# The least variance of a point, so that exact spectra have a finite weight.
_LEAST_VARIANCE = 1e-14

# From a parameter's name to the label by which it is shared, or to None for the whole batch.
Shared = dict[str, str | None]
# From a parameter's name to its value in each group.
SharedValues = dict[str, dict[str, float]]


class Group(NamedTuple):
    """(N,) each: the `keys` of a parameter's groups, and its `saved` value, or NaN if none."""

    keys: NDArray[np.object_]
    saved: Floats


Groups = dict[str, Group]


def parse_share(share: str | Sequence[str]) -> Shared:
    """From each NAME or NAME:LABEL."""
    shared: Shared = {}
    for text in [share] if isinstance(share, str) else share:
        name, colon, label = (part.strip() for part in str(text).partition(":"))
        if name in shared:
            raise EisdlError(f"{name} is shared twice.")
        shared[name] = label if colon else None
    return shared


def share_groups(spectra: Spectra, shared: Shared, saved: SharedValues | None = None) -> Groups:
    groups: Groups = {}
    for name, label in shared.items():
        if label is not None and label not in spectra.labels:
            raise EisdlError(
                f"{name} cannot be shared by {label!r}: the spectra have no such label. "
                f"Theirs are {', '.join(map(str, spectra.labels))}."
            )
        column = pd.Series([""] * len(spectra)) if label is None else spectra.labels[label]
        if column.isna().any():
            example = spectra.name(int(column.isna().argmax()))
            raise EisdlError(f"Spectrum {example} has no {label}, by which {name} is shared.")
        # So that 25.0 in one table is 25 in another, as a number or as text.
        keys = column.astype(str)
        keys = keys.str.removesuffix(".0") if column.dtype.kind == "f" else keys
        values = keys.map((saved or {}).get(name, {})).to_numpy(float)
        if saved and (new := keys[np.isnan(values)]).size:
            log.warning("%s is fitted anew for each new %s, such as %s.", name, label, new.iloc[0])
        groups[name] = Group(keys.to_numpy(object), values)
    if (count := sum(len({*group.keys}) for group in groups.values())) > MAX_SHARED_VALUES:
        raise EisdlError(
            f"That makes {count:,} shared values; the limit is {MAX_SHARED_VALUES:,}. "
            "Fit the groups in smaller batches."
        )
    return groups


def shared_values(circuit: Circuit, groups: Groups, fits: Fits) -> SharedValues:
    return {
        name: pd.Series(fits.parameters[:, circuit.position(name)])
        .groupby(group.keys)
        .median()
        .dropna()
        .to_dict()
        for name, group in groups.items()
    }


def fit_shared(
    spectra: Spectra,
    circuit: Circuit,
    limits: Limits,
    weighting: str,
    groups: Groups,
    alone: Fits,
    prior: BatchPrior | None = None,
) -> Fits:
    """Go on from the independent fits `alone`, whose order of arcs the shared names refer to.

    A group with a saved value keeps it.
    """
    rows = np.flatnonzero(np.isfinite(alone.cost))
    if not len(rows):
        return alone
    problem = Problem.of(circuit, spectra[rows], limits, weighting)
    if prior is not None:
        problem = prior.on(problem)
    batch = _SharedProblem(problem, limits, {name: x.keys[rows] for name, x in groups.items()})
    x = to_coordinates(circuit, np.maximum(alone.parameters[rows], NEAR_ZERO))
    # A value that has run off to zero has no slope left, so it is a poor start.
    known = batch.by_group(np.where(alone.unidentifiable[rows], np.nan, x), "median")
    values = np.where(np.isnan(known), batch.by_group(x, "median"), known)
    saved = np.full(x.shape, np.nan)
    saved[:, batch.columns] = np.column_stack([group.saved[rows] for group in groups.values()])
    kept = batch.by_group(to_coordinates(circuit, np.maximum(saved, NEAR_ZERO)), "median")
    batch.held = ~np.isnan(kept)
    values = np.where(batch.held, kept, values)

    with np.errstate(all="ignore"):
        best = batch.minimise(batch.fit_with(values, x))
        _, information, sensitivity = batch.schur_complement(best)
        covariance = _inverse(information)[batch.index[:, :, None], batch.index[:, None, :]]
        covariance = sensitivity @ covariance @ sensitivity.mT
        limits = limits.with_shared(batch.columns)
        shared = summarise(best.problem, best.solution, limits, covariance, prior)
    at_bound = is_at_bound(best.values, batch.lower, batch.upper)
    shared.at_bound[:, batch.columns] = at_bound[batch.index]
    for name in Fits._fields:
        getattr(alone, name)[rows] = getattr(shared, name)
    return alone


class _Fit(NamedTuple):
    """The shared `values` (V,), the problem with them held, and each spectrum's best fit to it."""

    values: Floats
    problem: Problem
    solution: Solution
    objective: float


class _SharedProblem:
    """S parameters, at the positions `columns`, have V values in all: one for each group.

    `index` (N, S) says which of the values each spectrum takes. Those that are `held` stay.
    """

    def __init__(self, problem: Problem, limits: Limits, groups: dict[str, np.ndarray]) -> None:
        self.problem, self.rows = problem, np.arange(len(problem.z))
        self.columns = [problem.circuit.position(name) for name in groups]
        self.index, count = np.empty((len(self.rows), len(groups)), np.intp), 0
        for column, keys in enumerate(groups.values()):
            present, renumbered = np.unique(keys, return_inverse=True)
            self.index[:, column] = count + renumbered
            count += len(present)
        self.held = np.zeros(count, dtype=bool)
        self.lower = self.by_group(problem.lower, "min")
        self.upper = self.by_group(problem.upper, "max")
        unshared = limits.free_count - len(groups)
        self.degrees_of_freedom = np.maximum(2 * problem.n_points - unshared, 1)

    def by_group(self, x: Floats, statistic: str) -> Floats:
        """(V,) from (N, P)."""
        shared = pd.Series(x[:, self.columns].ravel())
        return shared.groupby(self.index.ravel()).agg(statistic).to_numpy()

    def fit_with(self, values: Floats, starts: Floats) -> _Fit:
        lower, upper = self.problem.lower.copy(), self.problem.upper.copy()
        lower[:, self.columns] = upper[:, self.columns] = values[self.index]
        problem = replace(self.problem, lower=lower, upper=upper)
        found = polish(problem, self.rows, starts)
        variance = found.cost / self.degrees_of_freedom + _LEAST_VARIANCE
        return _Fit(values, problem, found, float(self.degrees_of_freedom @ np.log(variance)))

    def minimise(self, best: _Fit) -> _Fit:
        for _ in range(_MOST_STEPS):
            before, best = best, self.step(best)
            if not before.objective - best.objective > _TOLERANCE:
                return best
        best.solution.settled[:] = False
        return best

    def step(self, fit: _Fit) -> _Fit:
        """A Gauss-Newton step with backtracking. It gives `fit` back if it finds nothing better."""
        gradient, information, sensitivity = self.schur_complement(fit)
        values = fit.values
        held = ((values <= self.lower) & (gradient > 0)) | ((values >= self.upper) & (gradient < 0))
        held |= self.held
        step = np.zeros(len(values))
        step[~held] = -_inverse(information[np.ix_(~held, ~held)]) @ gradient[~held]
        step /= max(np.abs(step).max(), 1.0)
        for length in 0.25 ** np.arange(5):
            moved = np.where(held, values, np.clip(values + length * step, self.lower, self.upper))
            change = sensitivity @ (moved - values)[self.index][..., None]
            trial = self.fit_with(moved, fit.solution.coordinates + change[..., 0].clip(-1, 1))
            if trial.objective < fit.objective:
                return trial
        return fit

    def schur_complement(self, fit: _Fit) -> tuple[Floats, Floats, np.ndarray]:
        """The values' gradient (V,) and information (V, V), and each fit's dx/dvalue (N, P, S)."""
        x, columns, index = fit.solution.coordinates, self.columns, self.index
        cost, gradient, curvature = linearise(fit.problem, self.rows, x)
        variance = cost / self.degrees_of_freedom + _LEAST_VARIANCE
        free = (x > fit.problem.lower) & (x < fit.problem.upper)
        unshared = np.where(free[:, :, None] & free[:, None, :], curvature, 0)
        # The ridge holds a parameter that has no effect, and the 1 holds one that is not free.
        ridge = 1e-4 * variance[:, None] + np.where(free, 0, 1)
        diagonal = np.arange(x.shape[1])
        unshared[:, diagonal, diagonal] += 1e-12 * unshared[:, diagonal, diagonal] + ridge
        coupling = np.where(free[:, :, None], curvature[:, :, columns], 0)
        sensitivity = -np.linalg.solve(unshared, coupling)
        sensitivity[:, columns, np.arange(len(columns))] = 1
        count = len(fit.values)
        total, information = np.zeros(count), np.zeros((count, count))
        np.add.at(total, index, (gradient[:, None] @ sensitivity)[:, 0] / variance[:, None])
        each = sensitivity.mT @ curvature @ sensitivity / variance[:, None, None]
        np.add.at(information, (index[:, :, None], index[:, None, :]), each)
        return total, information, sensitivity


def _inverse(information: Floats) -> np.ndarray:
    """A value that the data cannot fix gets a vast variance, not an error."""
    ridge = 1e-12 * np.abs(information.diagonal()) + 1e-6
    return np.linalg.inv(information + np.diag(ridge))
