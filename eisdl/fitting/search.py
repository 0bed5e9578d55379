"""Finding the best fit with no guess: many starts, then hops from the best of them."""

import numpy as np

from eisdl.circuits.parser import leaves, positions
from eisdl.fitting.problem import Problem, Solution
from eisdl.fitting.solver import Effort, solve
from eisdl.fitting.starts import draw_starts, series_parts
from eisdl.spectra import Floats

EXPLORE = Effort(max_steps=120, tolerance=2e-4, first_damping=1.0)
POLISH = Effort(max_steps=1000, tolerance=1e-8, first_damping=1e-2)
REFINE = Effort(max_steps=200, tolerance=1e-6, first_damping=0.01)
SECOND_OPINIONS = 4
FIRST_STARTS = 24
FRESH_STARTS = 8
HOPS = 24
MAX_ROUNDS = 8
# Costs this close belong to one minimum.
SAME = 2e-3


def search(problem: Problem, rows: np.ndarray) -> Solution:
    """The best fit found for each of `rows`.

    Rounds of hops go on until two in a row bring nothing, or one where most starts agreed.
    """
    best, agreeing = _best_of(problem, rows, draw_starts(problem, rows, FIRST_STARTS, seed=0))
    patience = np.where(agreeing >= 0.75 * FIRST_STARTS, 1, 2)
    patience[~np.isfinite(best.cost) | (best.cost < 1e-20)] = 0
    for seed in range(1, MAX_ROUNDS + 1):
        unsure = np.flatnonzero(patience)
        if not len(unsure):
            break
        starts = _hops(problem, rows[unsure], best.coordinates[unsure], seed)
        found, _ = _best_of(problem, rows[unsure], starts)
        gained = found.cost < best.cost[unsure] * (1 - SAME)
        patience[unsure] = np.where(gained, 2, patience[unsure] - 1)
        better = found.cost < best.cost[unsure]
        best[unsure[better]] = found[better]
    polished = solve(problem, rows, best.coordinates, POLISH)
    # A fit that creeps along a flat valley has still found its residual.
    polished.settled |= best.cost - polished.cost < 1e-4 * best.cost
    return polished


def _hops(problem: Problem, rows: np.ndarray, best: Floats, seed: int) -> Floats:
    """Fresh starts, and copies of the best fit with up to three parts or elements drawn anew."""
    starts = draw_starts(problem, rows, FRESH_STARTS + HOPS, seed)
    rng = np.random.default_rng(seed)
    elements = [positions(leaf) for leaf in leaves(problem.circuit.tree)]
    parts = [own for own in map(positions, series_parts(problem.circuit)) if len(own) > 1]
    for hop in range(HOPS):
        groups = parts if hop % 2 and len(parts) > 1 else elements
        kept = np.ones(best.shape[1], dtype=bool)
        for index in rng.permutation(len(groups))[: rng.integers(1, 4)]:
            kept[groups[index]] = False
        starts[:, hop, kept] = best[:, kept]
    return starts


def _best_of(problem: Problem, rows: np.ndarray, starts: Floats) -> tuple[Solution, np.ndarray]:
    """The best of each spectrum's starts (rows, count, P), and how many starts reached it."""
    count = starts.shape[1]
    found = solve(problem, np.repeat(rows, count), starts.reshape(-1, starts.shape[2]), EXPLORE)
    costs = np.nan_to_num(found.cost, nan=np.inf, posinf=np.inf).reshape(-1, count)
    agreeing = (costs <= costs.min(axis=1, keepdims=True) * (1 + SAME) + 1e-20).sum(axis=1)
    return found[np.arange(len(rows)) * count + costs.argmin(axis=1)], agreeing


def refine(problem: Problem, starts: Floats, doubt_pct: float) -> Solution:
    """Finish good starts (N, P). A fit that stays worse than `doubt_pct` gets fresh starts.

    A few of them come first: where they agree with the fit, the spectrum is merely noisy, and a
    whole search would be wasted.
    """
    best = solve(problem, np.arange(len(starts)), starts, REFINE)
    good = best.settled & (best.cost <= problem.n_points * (doubt_pct / 100) ** 2)
    rows = np.flatnonzero(~good)
    if len(rows):
        found, _ = _best_of(problem, rows, draw_starts(problem, rows, SECOND_OPINIONS, seed=0))
        confirmed = np.abs(found.cost - best.cost[rows]) <= 5 * SAME * best.cost[rows]
        rows = rows[~(confirmed & best.settled[rows])]
    if len(rows):
        found = search(problem, rows)
        better = ~(best.cost[rows] <= found.cost)
        best.settled[rows] |= found.settled
        best[rows[better]] = found[better]
    return best
