"""Batched Levenberg-Marquardt in NumPy. The kernel package is the same method, compiled.

A step solves (JᵀJ + D) δ = −Jᵀr over the parameters that no bound holds. D is mostly a multiple
of the identity, which in log coordinates keeps a parameter of little effect from running away.
Its BRAKE term lets a parameter that belongs at zero fall by a steady factor a step. A job has
settled when the next step promises less than `tolerance` of the cost.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.evaluate import evaluate
from eisdl.fitting.problem import Problem, Solution, to_parameters
from eisdl.spectra import Floats

CONSTANTS = {
    "BRAKE": 0.5,
    "RIDGE": 1e-13,
    "EASE": 0.2,
    "TIGHTEN": 6.0,
    "MIN_DAMPING": 1e-9,
    "LOG_REACH": 3.0,
    "EXPONENT_REACH": 0.25,
    "EXACT_COST": 1e-26,
}
# Jacobian entries worked on at once: about a core's level 2 cache.
_BLOCK = 200_000
# Entries of JᵀJ in one batch of jobs, which bounds the memory that a large circuit takes.
_BATCH = 2_000_000


def solve(
    problem: Problem,
    rows: NDArray[np.int64],
    starts: Floats,
    max_steps: int,
    tolerance: float,
    first_damping: float,
    keep_curvature: bool,
) -> Solution:
    """Job j fits spectrum `rows[j]` from `starts[j]`."""
    out = Solution.unsolved(len(rows), starts.shape[1], keep_curvature)
    settings = max_steps, tolerance, first_damping, keep_curvature
    batch = max(1, _BATCH // starts.shape[1] ** 2)
    for first in range(0, len(rows), batch):
        part = slice(first, first + batch)
        out[part] = _descend(problem, rows[part], starts[part], *settings)
    return out


def _descend(
    problem: Problem,
    rows: NDArray[np.int64],
    starts: Floats,
    max_steps: int,
    tolerance: float,
    first_damping: float,
    keep_curvature: bool,
) -> Solution:
    """Settled jobs leave the batch."""
    out = Solution.unsolved(len(rows), starts.shape[1], keep_curvature)
    kept = slice(out.curvature.shape[1])
    jobs, x = np.arange(len(rows)), np.clip(starts, problem.lower[rows], problem.upper[rows])
    damping = np.full(len(rows), first_damping)
    cost, gradient, curvature = linearise(problem, rows, x)
    for step in range(max_steps + 1):
        trial, promise = _propose(problem, rows[jobs], x, cost, gradient, curvature, damping)
        settled = (promise <= tolerance * cost) | (cost < CONSTANTS["EXACT_COST"])
        settled &= np.isfinite(cost)
        done = settled | ~np.isfinite(cost) | np.isnan(promise) | (step == max_steps)
        if done.any():
            out[jobs[done]] = Solution(x, cost, curvature[:, kept, kept], settled)[done]
            state: tuple[Any, ...] = jobs, x, cost, gradient, curvature, damping, trial, promise
            jobs, x, cost, gradient, curvature, damping, trial, promise = (a[~done] for a in state)
        if not len(jobs):
            break
        tried = linearise(problem, rows[jobs], trial)
        better, gain = tried[0] < cost, (cost - tried[0]) / promise
        factor = np.where(gain > 0.75, CONSTANTS["EASE"], np.where(gain > 0.25, 1.0, 2.0))
        damping *= np.where(better, factor, CONSTANTS["TIGHTEN"])
        damping = np.maximum(damping, CONSTANTS["MIN_DAMPING"])
        for old, new in zip((x, cost, gradient, curvature), (trial, *tried), strict=True):
            old[better] = new[better]
    return out


def reach(circuit: Circuit) -> Floats:
    """How far one step may move each coordinate."""
    return np.where(circuit.is_exponent, CONSTANTS["EXPONENT_REACH"], CONSTANTS["LOG_REACH"])


def _solve_symmetric(matrix: Floats, x: Floats, held: NDArray[np.bool_]) -> Floats:
    """Solve in place by LDLᵀ, batch last: (P, P, J) and (P, J). `held` unknowns stay zero.

    Unlike LAPACK's batch, it runs along the batch and no singular member stops the others.
    """
    size = len(matrix)
    inverse = np.empty(held.shape)
    for i in range(size):
        inverse[i] = np.where(held[i], 0.0, 1 / matrix[i, i])
        column = matrix[i + 1 :, i] * inverse[i]
        matrix[i + 1 :, i + 1 :] -= column[:, None] * matrix[i, i + 1 :]
        matrix[i + 1 :, i] = column
        x[i + 1 :] -= column * x[i]
    for i in reversed(range(size)):
        x[i] = x[i] * inverse[i] - (matrix[i + 1 :, i] * x[i + 1 :]).sum(axis=0)
    return x


def linearise(problem: Problem, rows: np.ndarray, x: Floats) -> tuple[Floats, Floats, Floats]:
    """The cost (J,), Jᵀr (J, P) and JᵀJ (J, P, P) at `x`, each with any penalty's share."""
    size, width = x.shape[1], problem.z.shape[1]
    products = np.empty((len(x), size + 1, size + 1))
    block = max(1, _BLOCK // (2 * width * (size + 1)))
    for first in range(0, len(x), block):
        part = slice(first, first + block)
        omega = (problem.omega if len(problem.omega) == 1 else problem.omega[rows[part]]).T
        p = np.ascontiguousarray(to_parameters(problem.circuit, x[part]).T)
        z, weight = problem.z[rows[part]].T, problem.weight[rows[part]].T.copy()
        pairs = evaluate(problem.circuit.jacobian_program, np, p, omega, np.log(omega))
        pairs[0] = (pairs[0][0] - z.real, pairs[0][1] - z.imag)
        columns = np.empty((size + 1, 2, width, p.shape[1]))
        for index, pair in enumerate(pairs):
            for side, value in enumerate(pair):
                np.multiply(value, weight, out=columns[index, side])
        stacked = np.ascontiguousarray(columns.reshape(size + 1, 2 * width, -1).transpose(2, 0, 1))
        np.matmul(stacked, stacked.transpose(0, 2, 1), out=products[part])
    cost, gradient, curvature = products[:, 0, 0], products[:, 0, 1:], products[:, 1:, 1:]
    if problem.penalty is not None:
        factor, pull, stiffness = problem.penalty.at(rows, x)
        cost += problem.penalty.floor[rows]
        gradient += cost[:, None] * pull
        curvature += cost[:, None, None] * stiffness
        products *= factor[:, None, None]
    return cost, gradient, curvature


def _propose(
    problem: Problem,
    rows: np.ndarray,
    x: Floats,
    cost: Floats,
    gradient: Floats,
    curvature: Floats,
    damping: Floats,
) -> tuple[Floats, Floats]:
    lower, upper = problem.lower[rows], problem.upper[rows]
    held = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
    added = (damping * cost)[:, None] + np.abs(gradient) * CONSTANTS["BRAKE"]
    added += np.diagonal(curvature, axis1=1, axis2=2) * CONSTANTS["RIDGE"]
    matrix = curvature.transpose(1, 2, 0).copy()
    diagonal = np.arange(x.shape[1])
    matrix[diagonal, diagonal] += added.T
    step = _solve_symmetric(matrix, -gradient.T.copy(), held.T).T
    promise = (step * (added * step - gradient)).sum(axis=1)
    limit = reach(problem.circuit)
    return np.clip(x + np.clip(step, -limit, limit), lower, upper), promise
