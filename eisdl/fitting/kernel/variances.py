"""`portable.inverse_diagonal` as a function of the kernel, which runs without Python's lock."""

from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function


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
