"""Inverting many small curvature matrices, of which some are singular."""

import numpy as np

from eisdl.fitting.kernel import variances
from eisdl.fitting.kernel.lanes import compiled
from eisdl.spectra import Floats


def inverse(curvature: Floats) -> Floats:
    """The inverse of each symmetric (P, P) matrix of (N, P, P), by Gauss-Jordan sweeps.

    A parameter that has no effect, or whose effect others can cancel, gets a vast variance.
    """
    count, size, _ = curvature.shape
    function = compiled(variances.inverse)
    if function is None:
        return _swept(curvature.transpose(1, 2, 0).copy()).transpose(2, 0, 1)
    blocks = -(-count // function.lanes)
    matrices = function.zeros(size * size * blocks).reshape(size, size, blocks * function.lanes)
    matrices[:, :, :count] = curvature.transpose(1, 2, 0)
    function(size, blocks, matrices, function.zeros(size * (size + 2)))
    return matrices[:, :, :count].transpose(2, 0, 1)


def _swept(matrix: Floats) -> Floats:
    """(P, P, N), with the batch as the last axis."""
    index = np.arange(len(matrix))
    diagonal = matrix[index, index] + 1e-300
    matrix[index, index] = diagonal * (1 + 1e-13)
    for k in index:
        pivot = np.maximum(matrix[k, k], 1e-14 * diagonal[k])
        share = matrix[k] / pivot
        matrix -= share[:, None] * matrix[k]
        matrix[k] = matrix[:, k] = share
        matrix[k, k] = -1 / pivot
    return -matrix
