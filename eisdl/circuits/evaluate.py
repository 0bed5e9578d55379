"""Runs a recorded formula on real and imaginary parts, with real operations only.

`xp` is NumPy, torch, or any namespace with the same few functions. A part that is a Python float
is a constant, and exact zeros and ones cost nothing.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from eisdl.circuits.formula import Program

Pair = tuple[Any, Any]


def evaluate(
    program: Program,
    xp: Any,
    parameters: Sequence[Any] | Any,
    omega: Any,
    log_omega: Any,
    detach: Callable[[Any], Any] | None = None,
) -> list[Pair]:
    """The program's outputs at s = jω. `parameters[i]` must broadcast against `omega`.

    With `detach`, operands are scaled before they are squared, as float32 needs.
    """
    algebra = _Algebra(xp, detach)
    values: dict[int, Pair] = {}
    for number, step in program.steps:
        match step.op:
            case "constant":
                values[number] = (float(step.value.real), float(step.value.imag))
            case "parameter":
                values[number] = (parameters[int(step.value.real)], 0.0)
            case "s":
                values[number] = (0.0, omega)
            case "log_s":
                values[number] = (log_omega, math.pi / 2)
            case op:
                values[number] = getattr(algebra, op)(*(values[index] for index in step.inputs))
        # Freed arrays are reused while they are still in the cache.
        for index in step.inputs:
            if program.last_uses.get(index) == number:
                values.pop(index, None)
    return [values[number] for number in program.outputs]


def _is(value: Any, constant: float) -> bool:
    return type(value) is float and value == constant


def _plus(a: Any, b: Any) -> Any:
    return b if _is(a, 0) else a if _is(b, 0) else a + b


def _minus(a: Any, b: Any) -> Any:
    return a if _is(b, 0) else -b if _is(a, 0) else a - b


def _times(a: Any, b: Any) -> Any:
    if _is(a, 0) or _is(b, 0):
        return 0.0
    return b if _is(a, 1) else a if _is(b, 1) else a * b


class _Algebra:
    def __init__(self, xp: Any, detach: Callable[[Any], Any] | None) -> None:
        self.xp = xp
        self.detach = detach

    def add(self, a: Pair, b: Pair) -> Pair:
        return _plus(a[0], b[0]), _plus(a[1], b[1])

    def multiply(self, a: Pair, b: Pair) -> Pair:
        real = _minus(_times(a[0], b[0]), _times(a[1], b[1]))
        return real, _plus(_times(a[0], b[1]), _times(a[1], b[0]))

    def invert(self, z: Pair) -> Pair:
        if _is(z[1], 0):
            return 1 / z[0], 0.0
        if _is(z[0], 0):
            return 0.0, -1 / z[1]
        x, y, scale = self._scaled(z)
        factor = 1 / _times(x * x + y * y, scale)
        return x * factor, -(y * factor)

    def exp(self, z: Pair) -> Pair:
        size = self._call("exp", z[0])
        return _times(size, self._call("cos", z[1])), _times(size, self._call("sin", z[1]))

    def log(self, z: Pair) -> Pair:
        if _is(z[1], 0):
            return self._call("log", z[0]), 0.0
        size = self._modulus(z)
        # Half the angle, from a tangent that needs no quadrant.
        return self._call("log", size), 2 * self._call("atan", z[1] / _plus(size, z[0]))

    def sqrt(self, z: Pair) -> Pair:
        x, y = z
        if _is(y, 0):
            return self._call("sqrt", x), 0.0
        large = self._call("sqrt", 0.5 * _plus(self._modulus(z), abs(x)))
        small = 0.5 * y / large
        if type(x) is float and x >= 0:
            return large, small
        where, zero = self.xp.where, 0 * large
        left = x + zero < 0
        signed = where(y + zero < 0, -large, large)
        return where(left, abs(small), large), where(left, signed, small)

    def tanh(self, z: Pair) -> Pair:
        # The textbook form divided through by cosh² x, which would overflow.
        tanh = self._call("tanh", z[0])
        if _is(z[1], 0):
            return tanh, 0.0
        sin, cos = self._call("sin", z[1]), self._call("cos", z[1])
        damped = (1 - tanh * tanh) * cos
        factor = 1 / (tanh * tanh + damped * cos)
        return tanh * factor, damped * sin * factor

    def heaviside(self, z: Pair) -> Pair:
        zero = 0 * z[0]
        return self.xp.where(z[0] < 0, zero, zero + 1), 0.0

    def _modulus(self, z: Pair) -> Any:
        if _is(z[0], 0):
            return abs(z[1])
        x, y, scale = self._scaled(z)
        return _times(self._call("sqrt", x * x + y * y), scale)

    def _scaled(self, z: Pair) -> tuple[Any, Any, Any]:
        if self.detach is None or type(z[0]) is type(z[1]) is float:
            return z[0], z[1], 1.0
        scale = self.detach(abs(z[0]) + abs(z[1]))
        return z[0] / scale, z[1] / scale, scale

    def _call(self, function: str, x: Any) -> Any:
        return getattr(math if type(x) is float else self.xp, function)(x)
