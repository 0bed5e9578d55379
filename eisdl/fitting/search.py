"""Finding the best fit with no guess: many starts, and then basin hopping from the best.

Each set of starts is narrowed by successive halving. Its early rounds run in float32 on a few
points of each sweep, and only the last few starts see them all.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from eisdl.circuits.parser import leaves, positions, series_parts
from eisdl.fitting.problem import Problem, Solution
from eisdl.fitting.solver import Effort, solve
from eisdl.fitting.starts import draw_starts
from eisdl.spectra import Floats

EXPLORE = Effort(max_steps=120, tolerance=2e-4, first_damping=0.1, single=True, curvature=False)
POLISH = Effort(max_steps=400, tolerance=1e-8, first_damping=1e-2)
REFINE = Effort(max_steps=200, tolerance=1e-5, first_damping=1e-3)
# Each round of successive halving: its effort, and how many starts go on from it.
HALVING_ROUNDS = (
    (EXPLORE._replace(max_steps=20, tolerance=1e-3, first_damping=1.0), 8),
    (EXPLORE._replace(max_steps=40, tolerance=1e-3), 3),
)
HALVING_POINTS = 22
FIRST_STARTS = 32
# In each round of basin hopping.
HOPS, FRESH_STARTS = 12, 4
CONFIRMING_STARTS = 4
MAX_POLISHES = 6
# The random seeds of the rounds of basin hopping, and so the most rounds.
_QUICK_HOPS, _FULL_HOPS = range(1, 9), range(20, 24)
# Costs within this share of each other belong to one minimum.
SAME_MINIMUM = 2e-3
_FLOAT32_ROUNDING = 1e-10


def search(
    problem: Problem, rows: np.ndarray, *, thorough: bool = True, first: Floats | None = None
) -> Solution:
    """The best fit found for each of `rows`. `first` (rows, P) are likely starts, if known.

    A `thorough` search ends with hops that all run to their end on all the points, for the minima
    that are slow to reach.
    """
    thinned = problem.thinned(max(HALVING_POINTS, 3 * len(problem.circuit.units) // 2))
    by_halving = partial(_successive_halving, problem, thinned)
    best = by_halving(rows, draw_starts(problem, rows, FIRST_STARTS, seed=0))
    if first is not None:
        best = _best_of(problem, rows, np.stack([first, best.coordinates], axis=1), EXPLORE)
    _basin_hopping(problem, rows, best, by_halving, seeds=_QUICK_HOPS, patience=2)
    if thorough:
        in_full = partial(_best_of, problem, effort=EXPLORE._replace(first_damping=1.0))
        _basin_hopping(problem, rows, best, in_full, seeds=_FULL_HOPS, patience=1)
    return polish(problem, rows, best.coordinates)


def _basin_hopping(
    problem: Problem,
    rows: np.ndarray,
    best: Solution,
    descend: Callable[[np.ndarray, Floats], Solution],
    seeds: range,
    patience: int,
) -> None:
    """Improve `best` in place, a round for each seed, until `patience` in a row gain nothing."""
    rounds_left = np.where(np.isfinite(best.cost), patience, 0)
    for seed in seeds:
        active = np.flatnonzero(rounds_left)
        if not len(active):
            break
        starts = hops(problem, rows[active], best.coordinates[active], seed, HOPS, FRESH_STARTS)
        found = descend(rows[active], starts)
        gained = found.cost < best.cost[active] * (1 - SAME_MINIMUM) - _FLOAT32_ROUNDING
        rounds_left[active] = np.where(gained, patience, rounds_left[active] - 1)
        better = found.cost < best.cost[active]
        best[active[better]] = found[better]


def polish(problem: Problem, rows: np.ndarray, starts: Floats) -> Solution:
    """Go all the way down. A fit that only creeps along a flat valley has found its residual."""
    best = solve(problem, rows, starts, POLISH)
    for _ in range(MAX_POLISHES):
        moving = np.flatnonzero(~best.settled & np.isfinite(best.cost))
        if not len(moving):
            break
        found = solve(problem, rows[moving], best.coordinates[moving], POLISH)
        found.settled |= found.cost > best.cost[moving] * (1 - SAME_MINIMUM)
        best[moving] = found
    return best


def hops(
    problem: Problem, rows: np.ndarray, best: Floats, seed: int, count: int, fresh: int
) -> Floats:
    """(rows, count + fresh, P): `count` copies of `best`, each changed, and `fresh` new starts.

    A copy has up to three of its elements drawn anew or, every other time, of its series parts.
    """
    starts = draw_starts(problem, rows, count + fresh, seed)
    rng = np.random.default_rng(seed)
    elements = [positions(leaf) for leaf in leaves(problem.circuit.tree)]
    parts = [part for part in map(positions, series_parts(problem.circuit.tree)) if len(part) > 1]
    for hop in range(count):
        groups = parts if hop % 2 and len(parts) > 1 else elements
        kept = np.ones(best.shape[1], dtype=bool)
        for index in rng.permutation(len(groups))[: rng.integers(1, 4)]:
            kept[groups[index]] = False
        starts[:, hop, kept] = best[:, kept]
    return starts


def _successive_halving(
    problem: Problem, thinned: Problem, rows: np.ndarray, starts: Floats
) -> Solution:
    for effort, keep in HALVING_ROUNDS:
        kept = _best_of(thinned, rows, starts, effort, keep)
        starts = kept.coordinates.reshape(len(rows), keep, -1)
    return _best_of(problem, rows, starts, EXPLORE)


def _best_of(
    problem: Problem, rows: np.ndarray, starts: Floats, effort: Effort, keep: int = 1
) -> Solution:
    """The best `keep` of each spectrum's starts (rows, count, P), one spectrum after another."""
    count = starts.shape[1]
    found = solve(problem, np.repeat(rows, count), starts.reshape(-1, starts.shape[2]), effort)
    order = found.cost.reshape(-1, count).argsort(axis=1, kind="stable")[:, :keep]
    return found[(np.arange(len(rows))[:, None] * count + order).ravel()]


def refine(problem: Problem, starts: Floats, max_residual_pct: float) -> Solution:
    """Finish good starts (N, P). A fit left above `max_residual_pct` gets fresh starts.

    A few of them come first: where they agree with the fit, the spectrum is merely noisy, and a
    whole search would be wasted.
    """
    best = solve(problem, np.arange(len(starts)), starts, REFINE)
    close = problem.sum_of_squares(best) <= problem.n_points * (max_residual_pct / 100) ** 2
    rows = np.flatnonzero(~(best.settled & close))
    if len(rows):
        fresh = draw_starts(problem, rows, CONFIRMING_STARTS, seed=0)
        found = _best_of(problem, rows, fresh, EXPLORE)
        confirmed = np.abs(found.cost - best.cost[rows]) <= 5 * SAME_MINIMUM * best.cost[rows]
        rows = rows[~(confirmed & best.settled[rows])]
    if len(rows):
        # A prior leaves few minima, and a batch's own fit is no more thorough under one.
        found = search(problem, rows, thorough=problem.penalty is None)
        better = ~(best.cost[rows] <= found.cost)  # also where the cost was NaN
        best.settled[rows] |= found.settled
        best[rows[better]] = found[better]
    return best
