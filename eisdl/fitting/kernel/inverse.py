"""The Gauss-Jordan sweeps of covariance.py, with one matrix in each lane."""

import math

import numpy as np

from eisdl.fitting.kernel import layout
from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Value, Vector
from eisdl.fitting.kernel.run import compiled
from eisdl.spectra import Floats

# They keep a singular matrix finite. The last two are relative to the diagonal.
TINY, RIDGE, LEAST_PIVOT = 1e-300, 1e-13, 1e-14


def invert(curvature: Floats) -> Floats | None:
    """The inverses of (N, P, P), or None if there is no kernel."""
    if (function := compiled(source)) is None:
        return None
    (count, size, _), vector = curvature.shape, function.vector
    blocks = math.ceil(count / vector.lanes)
    matrices = layout.allocate(vector, size * size * blocks).view(np.float64)
    matrices = matrices.reshape(size, size, blocks * vector.lanes)
    matrices[:, :, :count] = curvature.transpose(1, 2, 0)
    function(size, blocks, matrices, layout.allocate(vector, layout.inverse_workspace(size)["end"]))
    return matrices[:, :, :count].transpose(2, 0, 1)


def source(vector: Vector) -> str:
    code = Function(INTEGER, INTEGER, POINTER, POINTER)
    size, blocks, *pointers = code.arguments
    matrices, workspace = (Array(pointer, str(vector)) for pointer in pointers)
    offsets = layout.inverse_workspace(size)
    diagonal, column, matrix = (workspace + offsets[x] for x in ("diagonal", "column", "matrix"))

    def lower_triangle(i: Value, j: Value) -> Value:
        """Only that half of `matrix` is kept."""
        return i.at_least(j) * size + i.at_most(j)

    with code.loop(0, blocks) as block:
        with code.loop(0, size) as i:
            with code.loop(0, i + 1) as j:
                matrix[i * size + j] = matrices[(i * size + j) * blocks + block]
            diagonal[i] = matrix[i * size + i] + TINY
            matrix[i * size + i] = diagonal[i] * (1 + RIDGE)
        with code.loop(0, size) as k:
            with code.loop(0, size) as i:
                column[i] = matrix[lower_triangle(i, k)]
            inverse_pivot = 1 / column[k].at_least(LEAST_PIVOT * diagonal[k])
            with code.loop(0, size) as i:
                multiplier, row = column[i] * inverse_pivot, matrix + i * size
                with code.loop(0, i + 1) as j:
                    row[j] -= multiplier * column[j]
            with code.loop(0, size) as i:
                matrix[lower_triangle(i, k)] = column[i] * inverse_pivot
            matrix[k * size + k] = -inverse_pivot
        with code.loop(0, size) as i, code.loop(0, i + 1) as j:
            entry = -matrix[i * size + j]
            matrices[(i * size + j) * blocks + block] = entry
            matrices[(j * size + i) * blocks + block] = entry
    return str(code)
