"""From the solver's coordinates to the table that users see: values, errors and flags."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.circuits.arcs import order_arcs
from eisdl.circuits.circuit import Circuit
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.covariance import inverse
from eisdl.fitting.misfit import is_misfit
from eisdl.fitting.pooling import MAX_EFFECTIVE_SAMPLE_SIZE
from eisdl.fitting.problem import (
    LEAST_ERROR,
    Limits,
    Problem,
    Solution,
    to_coordinates,
    to_parameters,
)
from eisdl.fitting.solver import MEASURE, solve
from eisdl.fitting.time_constants import derive, derived_units, relaxations
from eisdl.fitting.validity import VERDICTS, Validity
from eisdl.spectra import Floats

log = logging.getLogger(__name__)

# A minimum this far from the data is no fit, however still the solver stands.
HOPELESS_RESIDUAL_PCT = 30.0
# Past these standard errors, the 95% interval of a value reaches zero, or that of an exponent is
# as wide as its whole range.
MAX_RELATIVE_ERROR = 0.5
MAX_EXPONENT_ERROR = 0.25
# A value is weak in its own spectrum past this share of those errors.
_WEAK = 0.2
# Why a fit has not converged, and what to do about it.
CAUSES = {
    "": "",
    "too few points": "fewer numbers than parameters. Use a smaller circuit",
    "unusable impedance": "an impedance of zero, or one too large to square. Remove that point",
    "wrong shape": f"a residual over {HOPELESS_RESIDUAL_PCT:g}%. Check the sign of Z″, or try "
    "another circuit",
    "not settled": "parameters that were still moving when the solver stopped. Fix or share "
    "those that are unidentifiable, or use a smaller circuit",
}


class Fits(NamedTuple):
    """(N, P) or (N,) arrays. `cost` is the weighted sum of squares. `cause` indexes `CAUSES`.

    `derived` holds each arc's time constant and capacitance, as named by `derived_units`. A
    value is `pooled` if it rests more on a prior than on its own spectrum. `arcs_ohm` is the sum
    of the arcs' resistances.
    """

    parameters: Floats
    stderr: Floats
    at_bound: NDArray[np.bool_]
    unidentifiable: NDArray[np.bool_]
    cost: Floats
    residual_pct: Floats
    converged: NDArray[np.bool_]
    chi_squared: Floats
    reduced_chi_squared: Floats
    cause: NDArray[np.int8]
    derived: Floats
    derived_stderr: Floats
    pooled: NDArray[np.bool_]
    arcs_ohm: Floats
    arcs_stderr: Floats

    @classmethod
    def concat(cls, parts: Sequence["Fits"]) -> "Fits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Fits":
        return Fits(*(array[rows] for array in self))


def summarise(
    problem: Problem,
    solution: Solution,
    limits: Limits,
    batch_covariance: Floats | None = None,
    prior: BatchPrior | None = None,
) -> Fits:
    """Values, errors and flags from one job for each spectrum. Twin arcs are put in order.

    `batch_covariance` (N, P, P), in coordinates, comes from the parameters in `limits.shared`.
    `prior` is the one in the problem's penalty, if that came from a batch.
    """
    circuit, free = problem.circuit, ~limits.fixed
    _order_arcs(problem, solution, limits)
    x, cost = solution.coordinates, problem.sum_of_squares(solution)
    degrees_of_freedom = 2 * problem.n_points - limits.free_count
    divisor = np.where(degrees_of_freedom > 0, degrees_of_freedom, np.nan)
    usable = np.isfinite(cost) & (degrees_of_freedom >= 0)

    fitted = free | limits.shared
    parameters = np.where(fitted, to_parameters(circuit, x), limits.lower)
    variance = cost / divisor
    if problem.penalty is None:
        covariance = _covariance(solution.curvature, variance, free)
        pooled = np.zeros(x.shape, dtype=bool)
    else:
        covariance, pooled = _under_prior(problem, solution, variance, free, prior)
    if batch_covariance is not None:
        covariance += batch_covariance
    coordinate_sd = np.sqrt(np.linalg.diagonal(covariance), order="C")
    derived, derived_stderr = derive(circuit, x, covariance)
    stderr = coordinate_sd * np.where(circuit.is_exponent, 1.0, parameters)
    at_bound = is_at_bound(x, problem.lower, problem.upper)
    # In log coordinates, a value that belongs at zero or infinity stops once its effect is gone.
    no_effect = np.linalg.diagonal(solution.curvature) < 1e-4 * variance[:, None]
    at_bound |= no_effect & ~circuit.is_exponent
    at_bound &= free

    # χ² is always weighted by the modulus. The cost of Z_fit = 0 is the scale of a hopeless fit.
    chi_squared, cost_of_zero = cost, problem.n_points
    if problem.weighting != "modulus":
        cost_of_zero = (np.abs(problem.z * problem.weight) ** 2).sum(axis=1)
        z_fit = circuit.impedance(parameters, problem.omega / (2 * np.pi))
        chi_squared = (np.abs(z_fit / problem.z - 1) ** 2).sum(axis=1, where=problem.weight > 0)
    chi_squared = np.where(usable, chi_squared, np.nan)
    failures = {
        "too few points": degrees_of_freedom < 0,
        "unusable impedance": ~usable,
        "wrong shape": ~(100 * np.sqrt(cost / cost_of_zero) < HOPELESS_RESIDUAL_PCT),
        "not settled": ~solution.settled,
    }
    cause = np.select(list(failures.values()), [list(CAUSES).index(name) for name in failures], 0)

    parameters[~usable] = stderr[~usable] = derived[~usable] = derived_stderr[~usable] = np.nan
    at_bound[~usable] = pooled[~usable] = False
    arcs = np.array([arc.resistance for arc in relaxations(circuit)], dtype=np.intp)
    ohm = parameters[:, arcs]
    arcs_variance = np.einsum("ni,nij,nj->n", ohm, covariance[:, arcs[:, None], arcs], ohm)
    return Fits(
        parameters=parameters,
        stderr=stderr,
        at_bound=at_bound,
        unidentifiable=fitted & ~(coordinate_sd <= _max_error(circuit)),
        cost=np.where(usable, cost, np.nan),
        residual_pct=100 * np.sqrt(chi_squared / problem.n_points),
        converged=cause == 0,
        chi_squared=chi_squared,
        reduced_chi_squared=chi_squared / divisor,
        cause=cause.astype(np.int8),
        derived=derived,
        derived_stderr=derived_stderr,
        pooled=pooled,
        arcs_ohm=np.where(usable, ohm.sum(axis=1), np.nan),
        arcs_stderr=np.where(usable, np.sqrt(np.abs(arcs_variance)), np.nan),
    )


def is_at_bound(x: Floats, lower: Floats, upper: Floats) -> NDArray[np.bool_]:
    return (x <= lower + 1e-9) | (x >= upper - 1e-9)


def fit_columns(circuit: Circuit, fits: Fits, checked: Validity) -> dict[str, Any]:
    names = circuit.parameter_names
    columns: dict[str, Any] = {}
    for index, name in enumerate(names):
        columns[name] = fits.parameters[:, index]
        columns[f"{name}_stderr"] = fits.stderr[:, index]
    for index, name in enumerate(derived_units(circuit)):
        columns[name] = fits.derived[:, index]
        columns[f"{name}_stderr"] = fits.derived_stderr[:, index]
    return columns | {
        "residual_pct": fits.residual_pct,
        "converged": fits.converged,
        "misfit": is_misfit(fits.residual_pct, checked),
        "lin_kk": pd.Series(VERDICTS).array.take(checked.verdict),
        "at_bound": _named(fits.at_bound, names),
        "unidentifiable": _named(fits.unidentifiable, names),
        "pooled": _named(fits.pooled, names),
        "chi_squared": fits.chi_squared,
        "reduced_chi_squared": fits.reduced_chi_squared,
        "cause": pd.Series(list(CAUSES)).array.take(fits.cause),
    }


def warn_unconverged(table: pd.DataFrame) -> None:
    failed = table[["spectrum", "cause"]][~table["converged"]]
    if len(failed):
        causes = [
            f"{len(ids):,}, such as spectrum {ids.iloc[0]}, with {CAUSES[str(cause)]}."
            for cause, ids in failed.groupby("cause", sort=False)["spectrum"]
        ]
        log.warning("%d of %d fits did not converge: %s", len(failed), len(table), " ".join(causes))


def _max_error(circuit: Circuit) -> Floats:
    return np.where(circuit.is_exponent, MAX_EXPONENT_ERROR, MAX_RELATIVE_ERROR)


def _covariance(curvature: Floats, variance: Floats, free: NDArray[np.bool_]) -> Floats:
    """s² (JᵀJ)⁻¹ in coordinates, (N, P, P), with zeros for the parameters that are not free."""
    if free.all():
        covariance = inverse(curvature)
        covariance *= variance[:, None, None]
        return covariance
    covariance, (rows, columns) = np.zeros(curvature.shape), np.ix_(free, free)
    covariance[:, rows, columns] = inverse(curvature[:, rows, columns]) * variance[:, None, None]
    return covariance


def _under_prior(
    problem: Problem,
    solution: Solution,
    variance: Floats,
    free: NDArray[np.bool_],
    prior: BatchPrior | None,
) -> tuple[Floats, NDArray[np.bool_]]:
    """The posterior covariance, and which weak values owe most of it to the prior."""
    assert problem.penalty is not None
    x, weight = solution.coordinates, problem.penalty.strength(solution.coordinates)
    # A smooth misfit leaves fewer independent numbers, and so larger errors.
    variance = variance * 2 * problem.n_points / problem.penalty.numbers + LEAST_ERROR**2
    covariance = _covariance(solution.curvature, variance / weight**problem.penalty.power, free)
    if prior is not None:
        sensitivity = prior.sensitivity(weight, covariance)
        covariance += sensitivity @ prior.centre_covariance @ sensitivity.mT
    data = solve(replace(problem, penalty=None), np.arange(len(x)), x, MEASURE)
    alone = _covariance(data.curvature, variance, free)
    # A wall stops a value, but does not measure it. Beside one, the error is at least the data's.
    of_batch = np.linalg.diagonal(alone) / MAX_EFFECTIVE_SAMPLE_SIZE
    is_stopped = problem.penalty.beside_a_wall(x) & (of_batch > np.linalg.diagonal(covariance))
    rows, columns = np.nonzero(is_stopped)
    covariance[rows, columns, columns] = of_batch[rows, columns]
    weak = np.linalg.diagonal(alone) > (_WEAK * _max_error(problem.circuit)) ** 2
    return covariance, weak & (2 * np.linalg.diagonal(covariance) < np.linalg.diagonal(alone))


def _order_arcs(problem: Problem, solution: Solution, limits: Limits) -> None:
    """In place, fastest first. A fit that changes is measured again, for its curvature."""
    circuit = problem.circuit
    if np.isfinite(solution.cost).any() and (sets := limits.twins(circuit)):
        parameters = to_parameters(circuit, solution.coordinates)
        ordered = order_arcs(sets, np, parameters)
        rows = np.flatnonzero((ordered != parameters).any(axis=1))
        moved = solve(problem, rows, to_coordinates(circuit, ordered[rows]), MEASURE)
        moved.settled = solution.settled[rows]
        solution[rows] = moved


def _named(flags: NDArray[np.bool_], names: list[str]) -> Any:
    """Each row's flagged names, joined by spaces. Text is built once for each distinct row."""
    # Number the distinct rows, eight flags at a time.
    codes = np.zeros(len(flags), dtype=np.int64)
    for byte in np.packbits(flags, axis=1).T:
        codes = pd.factorize(codes * 256 + byte)[0]
    example = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    texts = [" ".join(np.array(names)[flags[row]]) for row in example]
    return pd.Series(texts).array.take(codes)
