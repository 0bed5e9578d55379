"""Elementary functions of vectors, from arithmetic alone, so that the code needs no libm."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

from eisdl.fitting.kernel.ir import Value


class _Format(NamedTuple):
    integer: str
    fraction_bits: int
    bias: int
    # The error allowed to a polynomial.
    tolerance: float
    # Past this angle, rounding has left no phase.
    largest_angle: float

    @property
    def rounder(self) -> float:
        """Adding this leaves the nearest integer in the low bits."""
        return 1.5 * 2.0**self.fraction_bits


_FORMATS = {
    "float": _Format("i32", 23, 127, 1e-7, 1e5),
    "double": _Format("i64", 52, 1023, 3e-16, 1e9),
}
_LN2 = math.log(2)
# What rounding to float64 takes from ln 2 and π/2.
_ROUNDED_OFF = {_LN2: 2.3190468138462996e-17, math.pi / 2: 6.123233995736766e-17}
# Each function's Taylor coefficient k, and the largest argument that the series is given.
_SERIES: dict[str, tuple[Callable[[int], float], float]] = {
    "exp": (lambda k: 1 / math.factorial(k), _LN2 / 2),
    "expm1(x)/x": (lambda k: 1 / math.factorial(k + 1), _LN2 / 2),
    "sin(√x)/√x": (lambda k: (-1) ** k / math.factorial(2 * k + 1), (math.pi / 4) ** 2),
    "cos(√x)": (lambda k: (-1) ** k / math.factorial(2 * k), (math.pi / 4) ** 2),
    "atanh(√x)/√x": (lambda k: 1 / (2 * k + 1), 0.03),
    "atan(√x)/√x": (lambda k: (-1) ** k / (2 * k + 1), 0.04),
}


def sqrt(x: Value) -> Value:
    return x.intrinsic("sqrt")


def exp(x: Value) -> Value:
    """Overflows to infinity and underflows to zero."""
    form = _FORMATS[x.scalar]
    x = x.at_least(-form.bias * _LN2).at_most((form.bias + 1) * _LN2)
    n, rest = _reduce(x, _LN2)
    series = _series("exp", rest)
    two_to_the_n = ((n + form.bias) << form.fraction_bits).cast("bitcast", x.scalar)
    return series * two_to_the_n


def log(x: Value) -> Value:
    """n ln 2 + ln m, for x = 2ⁿ m with m near 1. NaN unless x is positive, normal and finite."""
    form = _FORMATS[x.scalar]
    bits = x.cast("bitcast", form.integer)
    n = (bits - x.like(math.sqrt(0.5)).cast("bitcast", form.integer)) >> form.fraction_bits
    near_one = (bits - (n << form.fraction_bits)).cast("bitcast", x.scalar)
    t = (near_one - 1) / (near_one + 1)
    y = n.cast("sitofp", x.scalar) * _LN2 + 2 * t * _series("atanh(√x)/√x", t * t)
    return ((x >= 2.0 ** (1 - form.bias)) & (x < math.inf)).where(y, math.nan)


def tanh(x: Value) -> Value:
    y = -2 * abs(x)
    expm1 = (y > -_LN2 / 2).where(y * _series("expm1(x)/x", y), exp(y) - 1)
    size = expm1 / (-2 - expm1)
    return (x < 0).where(-size, size)


def atan(x: Value) -> Value:
    is_large = abs(x) > 1
    t = is_large.where(1 / abs(x), abs(x))
    for _ in range(2):
        # The tangent of half the angle.
        t = t / (1 + sqrt(1 + t * t))
    angle = 4 * t * _series("atan(√x)/√x", t * t)
    angle = is_large.where(math.pi / 2 - angle, angle)
    return (x < 0).where(-angle, angle)


def sin(x: Value, quarter_turns: int = 0) -> Value:
    limit = _FORMATS[x.scalar].largest_angle
    n, rest = _reduce(x.at_least(-limit).at_most(limit), math.pi / 2)
    square, quadrant = rest * rest, n + quarter_turns
    even = (quadrant & 1).equals(0)
    y = even.where(rest * _series("sin(√x)/√x", square), _series("cos(√x)", square))
    return (quadrant & 2).equals(0).where(y, -y)


def cos(x: Value) -> Value:
    return sin(x, quarter_turns=1)


def _reduce(x: Value, period: float) -> tuple[Value, Value]:
    """x = n period + rest, with n in the low bits of an integer (Cody and Waite's reduction)."""
    form = _FORMATS[x.scalar]
    shifted = x * (1 / period) + form.rounder
    n = shifted - form.rounder
    # Few enough bits that its product with n is exact.
    scale = 2.0 ** (form.fraction_bits // 2 - 4)
    head = round(period * scale) / scale
    rest = x - n * head - n * (period - head + _ROUNDED_OFF[period])
    return shifted.cast("bitcast", form.integer), rest


def _series(name: str, x: Value) -> Value:
    """Horner's rule in x², on the even and odd terms side by side."""
    terms = _economised(name, _FORMATS[x.scalar].tolerance)
    square = x * x
    return _horner(terms[::2], square) + x * _horner(terms[1::2], square)


def _horner(terms: Sequence[float], x: Value) -> Value:
    total = x.like(terms[-1])
    for term in terms[-2::-1]:
        total = total * x + term
    return total


@cache
def _economised(name: str, tolerance: float) -> list[float]:
    """The Taylor series, shortened by Chebyshev economisation for as long as `tolerance` allows."""
    coefficient, radius = _SERIES[name]
    terms = [coefficient(k) for k in range(18)]
    # The coefficients of each Tₙ, from Tₙ₊₁ = 2x Tₙ − Tₙ₋₁.
    chebyshev = [[1], [0, 1]]
    while len(chebyshev) < len(terms):
        pairs = zip([0, *chebyshev[-1]], [*chebyshev[-2], 0, 0], strict=True)
        chebyshev.append([2 * a - b for a, b in pairs])
    while True:
        last = chebyshev[len(terms) - 1]
        error = terms[-1] * radius ** (len(terms) - 1) / last[-1]
        if abs(error) > tolerance:
            return terms
        terms = [term - error * last[k] / radius**k for k, term in enumerate(terms[:-1])]
