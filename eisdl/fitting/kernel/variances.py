"""`portable.inverse_diagonal` as a function of the kernel, which runs without Python's lock."""

from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Vector


def inverse_diagonal() -> str:
    """Called as (count, P, matrices, diagonals, scratch), with P (P + 2) doubles of scratch."""
    code = Function(INTEGER, INTEGER, POINTER, POINTER, POINTER)
    count, size, *pointers = code.arguments
    matrices, diagonals, inverse = (Array(pointer, "double") for pointer in pointers)
    reciprocals, shares = inverse + size * size, inverse + size * (size + 1)
    total, pivot = (code.variable(code.constant("double", 0)) for _ in range(2))
    with code.loop(0, count) as n, code.loop(0, size) as k:
        row, diagonal = matrices + (n * size + k) * size, diagonals + n * size
        own = row[k] + 1e-300
        pivot[0] = own * (1 + 1e-13)
        with code.loop(0, k) as i:
            total[0] = row[i]
            with code.loop(0, i) as j:
                total[0] += inverse[i * size + j] * row[j]
            shares[i] = total[0] * reciprocals[i]
            pivot[0] -= shares[i] * total[0]
        diagonal[k] = reciprocals[k] = 1 / pivot[0].at_least(1e-14 * own)
        with code.loop(0, k) as j:
            total[0] = shares[j]
            with code.loop(j + 1, k) as i:
                total[0] += shares[i] * inverse[i * size + j]
            inverse[k * size + j] = -total[0]
            diagonal[j] += total[0] * total[0] * reciprocals[k]
    return str(code)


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
