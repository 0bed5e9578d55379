"""Finding the best fit with no guess: many starts, then hops from the best of them."""

import numpy as np

from eisdl.circuits.parser import positions
from eisdl.fitting.problem import Problem, Solution
from eisdl.fitting.solver import Effort, solve
from eisdl.fitting.starts import draw_starts, series_parts
from eisdl.spectra import Floats

EXPLORE = Effort(max_steps=40, tolerance=1e-4, first_damping=1.0)
POLISH = Effort(max_steps=500, tolerance=1e-8, first_damping=1e-2)
FIRST_STARTS = 12
FRESH_STARTS = 4
HOPS = 8
MAX_ROUNDS = 6
# Costs this close belong to one minimum.
SAME = 2e-3


def search(problem: Problem, rows: np.ndarray) -> Solution:
    """The best fit found for each of `rows`."""
    best, agreeing = _best_of(problem, rows, draw_starts(problem, rows, FIRST_STARTS, seed=0))
    unsure = np.flatnonzero((agreeing < FIRST_STARTS - 2) & np.isfinite(best.cost))
    quiet = np.zeros(len(rows), dtype=int)
    for seed in range(1, MAX_ROUNDS + 1):
        if not len(unsure):
            break
        starts = _hops(problem, rows[unsure], best.coordinates[unsure], seed)
        found, _ = _best_of(problem, rows[unsure], starts)
        quiet[unsure] = np.where(found.cost < best.cost[unsure] * (1 - SAME), 0, quiet[unsure] + 1)
        better = found.cost < best.cost[unsure]
        best[unsure[better]] = found[better]
        unsure = unsure[quiet[unsure] < QUIET]
    return solve(problem, rows, best.coordinates, POLISH)


QUIET = 1


def _hops(problem: Problem, rows: np.ndarray, best: Floats, seed: int) -> Floats:
    """Fresh starts, and copies of the best fit with one part drawn anew."""
    starts = draw_starts(problem, rows, FRESH_STARTS + HOPS, seed)
    parts = [positions(part) for part in series_parts(problem.circuit)]
    parts = [part for part in parts if len(part) > 1]
    for hop in range(HOPS if len(parts) > 1 else 0):
        kept = np.setdiff1d(np.arange(best.shape[1]), parts[(hop + seed * HOPS) % len(parts)])
        starts[:, hop, kept] = best[:, kept]
    return starts


def _best_of(problem: Problem, rows: np.ndarray, starts: Floats) -> tuple[Solution, np.ndarray]:
    """The best of each spectrum's starts (rows, count, P), and how many starts reached it."""
    count = starts.shape[1]
    found = solve(problem, np.repeat(rows, count), starts.reshape(-1, starts.shape[2]), EXPLORE)
    costs = np.nan_to_num(found.cost, nan=np.inf, posinf=np.inf).reshape(-1, count)
    agreeing = (costs <= costs.min(axis=1, keepdims=True) * (1 + SAME) + 1e-20).sum(axis=1)
    return found[np.arange(len(rows)) * count + costs.argmin(axis=1)], agreeing
