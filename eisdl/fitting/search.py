"""Finding the best fit with no guess: a race of many starts, then races of hops from the best.

A race is successive halving. Its heats run in float32 on a few points of each sweep, and only the
finalists see them all.
"""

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
# Each heat's effort, and how many starts go on from it.
HEATS = (
    (EXPLORE._replace(max_steps=20, tolerance=1e-3, first_damping=1.0), 8),
    (EXPLORE._replace(max_steps=40, tolerance=1e-3), 3),
)
HEAT_POINTS = 22
SECOND_OPINIONS = 4
FIRST_STARTS = 32
FRESH_STARTS = 4
HOPS = 12
MAX_POLISHES = 6
# Costs this close belong to one minimum.
SAME = 2e-3
_SINGLE_ROUNDING = 1e-10


def search(
    problem: Problem, rows: np.ndarray, *, thorough: bool = True, first: Floats | None = None
) -> Solution:
    """The best fit found for each of `rows`. `first` (rows, P) are likely starts, if known.

    Races of hops go on until two in a row bring nothing. A `thorough` search then lets every hop
    run to its end on all the points, for the minima that are slow to reach, until that does not.
    """
    few = problem.thinned(max(HEAT_POINTS, 3 * len(problem.circuit.units) // 2))
    best = _race(problem, few, rows, draw_starts(problem, rows, FIRST_STARTS, seed=0))
    if first is not None:
        best = _best_of(problem, rows, np.stack([first, best.coordinates], axis=1), EXPLORE)
    race = partial(_race, problem, few)
    in_full = partial(_best_of, problem, effort=EXPLORE._replace(first_damping=1.0))
    for rounds, patience, run in (range(1, 9), 2, race), (range(20, 24), int(thorough), in_full):
        left = np.where(np.isfinite(best.cost), patience, 0)
        for seed in rounds:
            unsure = np.flatnonzero(left)
            if not len(unsure):
                break
            starts = hops(problem, rows[unsure], best.coordinates[unsure], seed, HOPS, FRESH_STARTS)
            found = run(rows[unsure], starts)
            gained = found.cost < best.cost[unsure] * (1 - SAME) - _SINGLE_ROUNDING
            left[unsure] = np.where(gained, patience, left[unsure] - 1)
            better = found.cost < best.cost[unsure]
            best[unsure[better]] = found[better]
    return polish(problem, rows, best.coordinates)


def polish(problem: Problem, rows: np.ndarray, starts: Floats) -> Solution:
    """Go all the way down. A fit that only creeps along a flat valley has found its residual."""
    best = solve(problem, rows, starts, POLISH)
    for _ in range(MAX_POLISHES):
        moving = np.flatnonzero(~best.settled & np.isfinite(best.cost))
        if not len(moving):
            break
        found = solve(problem, rows[moving], best.coordinates[moving], POLISH)
        found.settled |= found.cost > best.cost[moving] * (1 - SAME)
        best[moving] = found
    return best


def hops(
    problem: Problem, rows: np.ndarray, best: Floats, seed: int, count: int, fresh: int
) -> Floats:
    """`count` copies of the best fit with up to three parts drawn anew, then `fresh` starts."""
    starts = draw_starts(problem, rows, count + fresh, seed)
    rng = np.random.default_rng(seed)
    elements = [positions(leaf) for leaf in leaves(problem.circuit.tree)]
    parts = [own for own in map(positions, series_parts(problem.circuit.tree)) if len(own) > 1]
    for hop in range(count):
        groups = parts if hop % 2 and len(parts) > 1 else elements
        kept = np.ones(best.shape[1], dtype=bool)
        for index in rng.permutation(len(groups))[: rng.integers(1, 4)]:
            kept[groups[index]] = False
        starts[:, hop, kept] = best[:, kept]
    return starts


def _race(problem: Problem, few: Problem, rows: np.ndarray, starts: Floats) -> Solution:
    for effort, keep in HEATS:
        starts = _best_of(few, rows, starts, effort, keep).coordinates.reshape(len(rows), keep, -1)
    return _best_of(problem, rows, starts, EXPLORE)


def _best_of(
    problem: Problem, rows: np.ndarray, starts: Floats, effort: Effort, keep: int = 1
) -> Solution:
    """The best `keep` of each spectrum's starts (rows, count, P), one spectrum after another."""
    count = starts.shape[1]
    found = solve(problem, np.repeat(rows, count), starts.reshape(-1, starts.shape[2]), effort)
    order = found.cost.reshape(-1, count).argsort(axis=1, kind="stable")[:, :keep]
    return found[(np.arange(len(rows))[:, None] * count + order).ravel()]


def refine(problem: Problem, starts: Floats, doubt_pct: float) -> Solution:
    """Finish good starts (N, P). A fit that stays worse than `doubt_pct` gets fresh starts.

    A few of them come first: where they agree with the fit, the spectrum is merely noisy, and a
    whole search would be wasted.
    """
    best = solve(problem, np.arange(len(starts)), starts, REFINE)
    close = problem.sum_of_squares(best) <= problem.n_points * (doubt_pct / 100) ** 2
    rows = np.flatnonzero(~(best.settled & close))
    if len(rows):
        found = _best_of(problem, rows, draw_starts(problem, rows, SECOND_OPINIONS, 0), EXPLORE)
        confirmed = np.abs(found.cost - best.cost[rows]) <= 5 * SAME * best.cost[rows]
        rows = rows[~(confirmed & best.settled[rows])]
    if len(rows):
        # A prior leaves few minima, and a batch's own fit is no more thorough under one.
        found = search(problem, rows, thorough=problem.penalty is None)
        better = ~(best.cost[rows] <= found.cost)
        best.settled[rows] |= found.settled
        best[rows[better]] = found[better]
    return best
