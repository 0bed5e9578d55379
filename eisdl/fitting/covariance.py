"""Inverting many small curvature matrices, of which some are singular.

The kernel does that where it can, and the NumPy here follows it with the same three constants.
"""

import numpy as np

from eisdl.fitting.kernel.inverse import LEAST_PIVOT, RIDGE, TINY, invert
from eisdl.spectra import Floats


def inverse(curvature: Floats) -> Floats:
    """The inverse of each symmetric (P, P) matrix of (N, P, P), by Gauss-Jordan sweeps.

    A parameter that has no effect, or whose effect others can cancel, gets a vast variance.
    """
    if (found := invert(curvature)) is not None:
        return found
    matrix = curvature.transpose(1, 2, 0).copy()  # (P, P, N), so that NumPy runs along the batch
    index = np.arange(len(matrix))
    diagonal = matrix[index, index] + TINY
    matrix[index, index] = diagonal * (1 + RIDGE)
    for k in index:
        pivot = np.maximum(matrix[k, k], LEAST_PIVOT * diagonal[k])
        multipliers = matrix[k] / pivot
        matrix -= multipliers[:, None] * matrix[k]
        matrix[k] = matrix[:, k] = multipliers
        matrix[k, k] = -1 / pivot
    return (-matrix).transpose(2, 0, 1)
