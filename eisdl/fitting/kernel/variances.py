"""`covariance.inverse` as a function of the kernel, which runs without Python's lock."""

from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Vector


def inverse(vector: Vector) -> str:
    """`covariance.inverse`, in place. Called as (P, blocks, matrices (P, P, blocks), scratch)."""
    code = Function(INTEGER, INTEGER, POINTER, POINTER)
    size, blocks, *pointers = code.arguments
    matrices, diagonal = (Array(pointer, str(vector)) for pointer in pointers)
    column, matrix = diagonal + size, diagonal + size * 2
    with code.loop(0, blocks) as block:
        with code.loop(0, size) as i:
            with code.loop(0, i + 1) as j:
                matrix[i * size + j] = matrices[(i * size + j) * blocks + block]
            diagonal[i] = matrix[i * size + i] + 1e-300
            matrix[i * size + i] = diagonal[i] * (1 + 1e-13)
        # Only the lower triangle is kept.
        with code.loop(0, size) as k:
            with code.loop(0, size) as i:
                column[i] = matrix[i.at_least(k) * size + i.at_most(k)]
            reciprocal = 1 / column[k].at_least(1e-14 * diagonal[k])
            with code.loop(0, size) as i:
                share, row = column[i] * reciprocal, matrix + i * size
                with code.loop(0, i + 1) as j:
                    row[j] -= share * column[j]
            with code.loop(0, size) as i:
                matrix[i.at_least(k) * size + i.at_most(k)] = column[i] * reciprocal
            matrix[k * size + k] = -reciprocal
        with code.loop(0, size) as i, code.loop(0, i + 1) as j:
            entry = -matrix[i * size + j]
            matrices[(i * size + j) * blocks + block] = entry
            matrices[(j * size + i) * blocks + block] = entry
    return str(code)
