"""Batched Levenberg-Marquardt in NumPy. The kernel package is the same method, compiled.

A step solves (JᵀJ + D) δ = −Jᵀr over the parameters that no bound holds. D is mostly a multiple
of the identity, which in log coordinates keeps a parameter of little effect from running away.
Its GRADIENT_DAMPING term lets a parameter that belongs at zero fall by a steady factor a step.
"""

import numpy as np
from numpy.typing import NDArray

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.evaluate import evaluate
from eisdl.fitting.problem import Effort, Problem, Solution, to_parameters
from eisdl.spectra import Floats

# D = damping × cost + GRADIENT_DAMPING × |Jᵀr| + RIDGE × diag(JᵀJ).
GRADIENT_DAMPING, RIDGE, MIN_DAMPING = 0.5, 1e-13, 1e-9
# A step's gain ratio is its actual over its predicted decrease. It sets a factor on the damping.
GOOD_GAIN, POOR_GAIN = 0.75, 0.25
AFTER_GOOD_STEP, AFTER_POOR_STEP, AFTER_FAILED_STEP = 0.2, 2.0, 6.0
MAX_LOG_STEP, MAX_EXPONENT_STEP = 3.0, 0.25
# A cost below this is rounding.
EXACT_COST = 1e-26
# Jacobian entries worked on at once: about a core's level 2 cache.
_BLOCK = 200_000
# Entries of JᵀJ in one batch of jobs, which bounds the memory that a large circuit takes.
_BATCH = 2_000_000


def solve(problem: Problem, rows: np.ndarray, starts: Floats, effort: Effort) -> Solution:
    """Job j fits spectrum `rows[j]` from `starts[j]`."""
    out = Solution.unsolved(len(rows), starts.shape[1], effort.curvature)
    batch = max(1, _BATCH // starts.shape[1] ** 2)
    for first in range(0, len(rows), batch):
        part = slice(first, first + batch)
        out[part] = _descend(problem, rows[part], starts[part], effort)
    return out


def _descend(problem: Problem, rows: np.ndarray, starts: Floats, effort: Effort) -> Solution:
    """`jobs` are those that still run. The arrays beside it shrink as jobs finish."""
    out = Solution.unsolved(len(rows), starts.shape[1], effort.curvature)
    jobs, x = np.arange(len(rows)), np.clip(starts, problem.lower[rows], problem.upper[rows])
    damping = np.full(len(rows), effort.first_damping)
    cost, gradient, curvature = linearise(problem, rows, x)
    for step in range(effort.max_steps + 1):
        trial, predicted = _propose(problem, rows[jobs], x, cost, gradient, curvature, damping)
        settled = (predicted <= effort.tolerance * cost) | (cost < EXACT_COST)
        settled &= np.isfinite(cost)
        done = settled | ~np.isfinite(cost) | np.isnan(predicted) | (step == effort.max_steps)
        if done.any():
            kept_curvature = curvature if effort.curvature else curvature[:, :0, :0]
            out[jobs[done]] = Solution(x, cost, kept_curvature, settled)[done]
            jobs, x, damping, trial = jobs[~done], x[~done], damping[~done], trial[~done]
            cost, gradient, curvature = cost[~done], gradient[~done], curvature[~done]
            predicted = predicted[~done]
        if not len(jobs):
            break
        new_cost, new_gradient, new_curvature = linearise(problem, rows[jobs], trial)
        better, gain = new_cost < cost, (cost - new_cost) / predicted
        change = np.where(gain > POOR_GAIN, 1.0, AFTER_POOR_STEP)
        change = np.where(gain > GOOD_GAIN, AFTER_GOOD_STEP, change)
        damping = np.maximum(damping * np.where(better, change, AFTER_FAILED_STEP), MIN_DAMPING)
        x[better], cost[better] = trial[better], new_cost[better]
        gradient[better], curvature[better] = new_gradient[better], new_curvature[better]
    return out


def step_limits(circuit: Circuit) -> Floats:
    """(P,) how far one step may move each coordinate."""
    return np.where(circuit.is_exponent, MAX_EXPONENT_STEP, MAX_LOG_STEP)


def _solve_symmetric(matrix: Floats, x: Floats, held: NDArray[np.bool_]) -> Floats:
    """Solve in place by LDLᵀ, batch last: (P, P, J) and (P, J). `held` unknowns stay zero.

    Unlike LAPACK's batch, it runs along the batch and no singular member stops the others.
    """
    size = len(matrix)
    inverse_pivots = np.empty(held.shape)
    for i in range(size):
        inverse_pivots[i] = np.where(held[i], 0.0, 1 / matrix[i, i])
        column = matrix[i + 1 :, i] * inverse_pivots[i]
        matrix[i + 1 :, i + 1 :] -= column[:, None] * matrix[i, i + 1 :]
        matrix[i + 1 :, i] = column
        x[i + 1 :] -= column * x[i]
    for i in reversed(range(size)):
        x[i] = x[i] * inverse_pivots[i] - (matrix[i + 1 :, i] * x[i + 1 :]).sum(axis=0)
    return x


def linearise(problem: Problem, rows: np.ndarray, x: Floats) -> tuple[Floats, Floats, Floats]:
    """The cost (J,), Jᵀr (J, P) and JᵀJ (J, P, P) at `x`, each with any penalty's share."""
    size, width = x.shape[1], problem.z.shape[1]
    gram = np.empty((len(x), size + 1, size + 1))
    block = max(1, _BLOCK // (2 * width * (size + 1)))
    for first in range(0, len(x), block):
        part = slice(first, first + block)
        omega = (problem.omega if len(problem.omega) == 1 else problem.omega[rows[part]]).T
        p = np.ascontiguousarray(to_parameters(problem.circuit, x[part]).T)
        z, weight = problem.z[rows[part]].T, problem.weight[rows[part]].T.copy()
        program = problem.circuit.jacobian_program
        (fit_real, fit_imag), *derivatives = evaluate(program, np, p, omega, np.log(omega))
        residual = fit_real - z.real, fit_imag - z.imag
        # The columns of [r J], each with its real and its imaginary side.
        columns = np.empty((size + 1, 2, width, p.shape[1]))
        for index, pair in enumerate([residual, *derivatives]):
            for side, value in enumerate(pair):
                np.multiply(value, weight, out=columns[index, side])
        stacked = np.ascontiguousarray(columns.reshape(size + 1, 2 * width, -1).transpose(2, 0, 1))
        np.matmul(stacked, stacked.transpose(0, 2, 1), out=gram[part])
    cost, gradient, curvature = gram[:, 0, 0], gram[:, 0, 1:], gram[:, 1:, 1:]
    if problem.penalty is not None:
        factor, log_gradient, log_curvature = problem.penalty.linearised(rows, x)
        cost += problem.penalty.floor[rows]
        gradient += cost[:, None] * log_gradient
        curvature += cost[:, None, None] * log_curvature
        gram *= factor[:, None, None]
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
    """The next trial (J, P), and the decrease in cost (J,) that the full step predicts."""
    lower, upper = problem.lower[rows], problem.upper[rows]
    held = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0))
    diagonal_terms = (damping * cost)[:, None] + np.abs(gradient) * GRADIENT_DAMPING
    diagonal_terms += np.diagonal(curvature, axis1=1, axis2=2) * RIDGE
    matrix = curvature.transpose(1, 2, 0).copy()
    diagonal = np.arange(x.shape[1])
    matrix[diagonal, diagonal] += diagonal_terms.T
    step = _solve_symmetric(matrix, -gradient.T.copy(), held.T).T
    predicted = (step * (diagonal_terms * step - gradient)).sum(axis=1)
    limit = step_limits(problem.circuit)
    return np.clip(x + np.clip(step, -limit, limit), lower, upper), predicted
