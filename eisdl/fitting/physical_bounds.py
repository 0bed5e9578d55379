"""Among fits that the noise cannot tell apart, the one that keeps R0 and its arcs near the band.

An arc far above the band is a resistor, and takes R0's place. One far below it is a bare CPE with
a resistance of megaohms. Either may fit a shade better than the physical answer.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from eisdl.circuits.arcs import Arc
from eisdl.circuits.parser import Leaf, Node, leaves, positions, series_parts
from eisdl.fitting.problem import Limits, Problem, Solution, to_parameters
from eisdl.fitting.roles import series_resistor
from eisdl.fitting.search import EXPLORE, hops, polish
from eisdl.fitting.solver import solve
from eisdl.spectra import Floats

# R0 is kept if it is this share of the least Z′.
LEAST_R0_SHARE = 0.3
# An arc's apex may lie this many decades outside the band.
BAND_MARGIN_DECADES = 2.0
# The second search holds an arc's resistance under this many times the largest |Z|.
MOST_ARC_SIZE = 10.0
# Fits are alike within this Δχ², the 95% limit for one parameter, and this share of the cost.
DELTA_CHI_SQUARED = 3.84
MOST_COST_SHARE = 0.015
_STARTS = 8


def prefer_physical(problem: Problem, best: Solution, limits: Limits) -> tuple[Problem, Solution]:
    """Search again within physical bounds where `best` is unphysical, and keep what fits as well.

    The returned problem has those bounds where they were used, so that `at_bound` names them.
    """
    if not np.isfinite(best.cost).any():
        return problem, best
    before = violations(problem, np.arange(len(best.cost)), best.coordinates)
    rows = np.flatnonzero((before > 0) & np.isfinite(best.cost))
    if not len(rows):
        return problem, best
    bounded = _bounded(problem, limits)
    starts = hops(bounded, rows, best.coordinates[rows], seed=0, count=_STARTS, fresh=0)
    starts[:, 0] = best.coordinates[rows]
    jobs = np.repeat(rows, _STARTS)
    found = solve(bounded, jobs, starts.reshape(len(jobs), -1), EXPLORE)

    degrees_of_freedom = np.maximum(2 * problem.n_points - limits.free_count, 1)
    max_cost = best.cost * (1 + np.minimum(DELTA_CHI_SQUARED / degrees_of_freedom, MOST_COST_SHARE))
    # The fewest violations, then the least cost, among those that may polish to within the limit.
    # The cost's term stays under 1, so it only settles ties between whole numbers of violations.
    rank = violations(problem, jobs, found.coordinates) + found.cost / (2 * max_cost[jobs])
    rank = np.where(found.cost <= 1.01 * max_cost[jobs], rank, np.inf).reshape(-1, _STARTS)
    hopeful = np.flatnonzero(rank.min(axis=1) < before[rows])
    rows, best_jobs = rows[hopeful], hopeful * _STARTS + rank[hopeful].argmin(axis=1)
    found = polish(bounded, rows, found.coordinates[best_jobs])

    good = (found.cost <= max_cost[rows]) & found.settled
    good &= violations(problem, rows, found.coordinates) < before[rows]
    best[rows[good]] = found[good]
    replaced = np.isin(np.arange(len(before)), rows[good])[:, None]
    lower = np.where(replaced, bounded.lower, problem.lower)
    upper = np.where(replaced, bounded.upper, problem.upper)
    return replace(problem, lower=lower, upper=upper), best


def violations(problem: Problem, rows: np.ndarray, coordinates: Floats) -> NDArray[np.int64]:
    """(J,) the number of arcs far outside the band, plus two if R0 is lost."""
    circuit, count = problem.circuit, np.zeros(len(rows), dtype=np.int64)
    if (r0 := series_resistor(circuit)) is not None:
        count[coordinates[:, r0] < _log_least_r0(problem)[rows] - 1e-4] = 2
    parameters, margin = to_parameters(circuit, coordinates).T, BAND_MARGIN_DECADES * np.log(10)
    grids = rows if len(problem.omega) > 1 else [0]
    low = np.log(problem.omega.min(axis=1))[grids] - margin
    high = np.log(problem.omega.max(axis=1))[grids] + margin
    for part in filter(_is_arc, series_parts(circuit.tree)):
        log_omega = -Arc(part, tuple(positions(part))).log_time_constant(np, parameters)
        count[(log_omega < low) | (log_omega > high)] += 1
    return count


def _is_arc(part: Node) -> bool:
    if isinstance(part, Leaf):
        return part.element.name in ("K", "Zarc")
    kinds = sorted(leaf.element.name for leaf in leaves(part))
    return part.parallel and kinds in (["C", "R"], ["CPE", "R"])


def _log_least_r0(problem: Problem) -> Floats:
    return np.log(LEAST_R0_SHARE * problem.z.real.min(axis=1).clip(0))


def _bounded(problem: Problem, limits: Limits) -> Problem:
    """The user's own bounds stay as they are."""
    circuit, lower, upper = problem.circuit, problem.lower.copy(), problem.upper.copy()
    if (r0 := series_resistor(circuit)) is not None and np.isnan(limits.lower[r0]):
        lower[:, r0] = _log_least_r0(problem).clip(lower[:, r0], upper[:, r0])
    log_largest_r = np.log(MOST_ARC_SIZE * np.abs(problem.z).max(axis=1))
    for part in filter(_is_arc, series_parts(circuit.tree)):
        r = next(position for position in positions(part) if circuit.units[position] == "ohm")
        if np.isnan(limits.upper[r]):
            upper[:, r] = log_largest_r.clip(lower[:, r], upper[:, r])
    return replace(problem, lower=lower, upper=upper)
