"""The two kinds of small function that together linearise any circuit at a block of frequencies.

A *part* adds one series part's weighted impedance to the residual and writes its Jacobian columns.
A *tile* adds the products of a few columns to the Gram matrix of [r J]. Each works on *planes*: a
column's real or imaginary values at BLOCK frequencies, one vector a frequency.

Both are called as (memory, operands, points, count, first). `operands` are offsets into `memory`,
in vectors. `points` holds the block's POINT_PLANES, of which `count` frequencies are in use.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from eisdl.circuits.evaluate import evaluate
from eisdl.circuits.formula import Program
from eisdl.fitting.kernel import functions
from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Value, Vector

BLOCK = 20
# Frequencies that a part works on side by side, to hide the latency of exp and division.
ABREAST = 2
POINT_PLANES = OMEGA, LOG_OMEGA, WEIGHT, TARGET_REAL, TARGET_IMAG = range(5)


class Part(NamedTuple):
    """Operands: its coordinates, its `slots`, its planes, the residual's, and whether it leads.

    `planes` gives (parameter, 0 for real or 1 for imaginary) for each plane that is not zero.
    """

    source: str
    slots: int
    planes: list[tuple[int, int]]


def part(program: Program, is_exponent: tuple[bool, ...], vector: Vector) -> Part:
    """`program` gives wZ and its derivatives, from the part's parameters and then w."""
    trace = _Trace()
    inputs = [_Node(trace, None, (), False) for _ in is_exponent]
    omega, log_omega, weight = points = [_Node(trace, None, (), True) for _ in range(3)]
    parameters = [x if flag else trace.exp(x) for x, flag in zip(inputs, is_exponent, strict=True)]
    z, *slopes = evaluate(program, trace, [*parameters, weight], omega, log_omega)
    columns = {
        (index, side): node
        for index, pair in enumerate(slopes)
        for side, node in enumerate(pair)
        if isinstance(node, _Node)
    }
    needed = trace.needed([*z, *columns.values()])
    in_loop = [node for node in needed if node.varies]
    steady = (x for node in in_loop for x in node.operands if isinstance(x, _Node) and not x.varies)
    kept = list(dict.fromkeys(steady))

    code, memory, operands, block, count, first = _stage(vector)
    coordinates, slots, planes, residual = (memory + operands[index] for index in range(4))
    with code.when(first > 0):
        values = {node: coordinates[index] for index, node in enumerate(inputs)}
        _replay([node for node in needed if not node.varies], values)
        for slot, node in enumerate(kept):
            slots[slot] = values[node]
    wide = Vector(vector.lanes * ABREAST, vector.single)
    values = {node: slots[slot].repeat(wide.lanes, vector.lanes) for slot, node in enumerate(kept)}
    target = block + TARGET_REAL * BLOCK
    so_far = Array((operands[4] > 0).where(target.pointer, residual.pointer), memory.kind)
    with code.loop(0, count, ABREAST) as f:

        def at(array: Array, plane: int) -> Array:
            return (array + f + plane * BLOCK).of(wide)

        values |= {node: at(block, plane)[0] for plane, node in enumerate(points)}
        _replay(in_loop, values)
        for side, node in enumerate(z):
            before = at(so_far, side)[0]
            at(residual, side)[0] = before + values[node] if node in values else before
        for plane, node in enumerate(columns.values()):
            at(planes, plane)[0] = values[node]
    return Part(str(code), len(kept), list(columns))


def tile(height: int, width: int, vector: Vector) -> str:
    """Products of `height` columns with `width` others, or among themselves if `width` is 0.

    Operands, for each column: its plane, and then the offset of its row in the Gram matrix (for
    the first `height`) and its place in a row.
    """
    code, memory, operands, _, count, _ = _stage(vector)
    size = height + width
    planes = [memory + operands[3 * index] for index in range(size)]
    pairs = [(i, j) for i in range(height) for j in range(height if width else i, size)]
    sums = [code.variable(code.constant(vector, 0)) for _ in pairs]
    with code.loop(0, count) as f:
        values = [plane[f] for plane in planes]
        for total, (i, j) in zip(sums, pairs, strict=True):
            total[0] += values[i] * values[j]
    rows = [memory + operands[3 * index + 1] for index in range(height)]
    places = [operands[3 * index + 2] for index in range(size)]
    for total, (i, j) in zip(sums, pairs, strict=True):
        rows[i][places[j]] += total[0]
    return str(code)


def _stage(vector: Vector) -> tuple[Function, Array, Array, Array, Value, Value]:
    code = Function(POINTER, POINTER, POINTER, INTEGER, INTEGER)
    memory, operands, points, count, first = code.arguments
    kind = str(vector)
    return code, Array(memory, kind), Array(operands, INTEGER), Array(points, kind), count, first


def _replay(nodes: list["_Node"], values: dict["_Node", Value]) -> None:
    for node in nodes:
        if node.function is not None:
            operands = (values[x] if isinstance(x, _Node) else x for x in node.operands)
            values[node] = node.function(*operands)


class _Trace:
    """Stands in for NumPy in `evaluate`, and notes which results vary with frequency."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], _Node] = {}

    def record(self, function: Callable[..., Value], *operands: "_Node | float") -> "_Node":
        node = _Node(self, function, operands, any(map(_varies, operands)))
        return self.nodes.setdefault((function, *operands), node)

    def multiply(self, a: Any, b: Any) -> "_Node":
        """Gathers steady factors, so that a chain of them costs one product a frequency."""
        a, b = (b, a) if _varies(b) and not _varies(a) else (a, b)
        if _varies(a) and a.function is operator.mul and not _varies(a.operands[1]):
            inner, factor = a.operands
            if not _varies(b):
                return self.multiply(inner, factor * b)
        if b == 1:
            return a
        return self.nodes.get((operator.mul, b, a)) or self.record(operator.mul, a, b)

    def needed(self, outputs: list[Any]) -> list["_Node"]:
        wanted = set(outputs)
        for node in reversed(self.nodes.values()):
            if node in wanted:
                wanted.update(node.operands)
        return [node for node in self.nodes.values() if node in wanted]

    def where(self, condition: "_Node", a: "_Node", b: "_Node") -> "_Node":
        return self.record(_where_less, *condition.operands, a, b)

    def __getattr__(self, name: str) -> Callable[["_Node"], "_Node"]:
        return partial(self.record, getattr(functions, name))


def _varies(x: Any) -> bool:
    return isinstance(x, _Node) and x.varies


def _where_less(x: Value, limit: float, a: Value, b: Value) -> Value:
    return (x < limit).where(a, b)


def _recorded(function: Callable[..., Any], order: int = 1) -> Callable[..., "_Node"]:
    return lambda self, *others: self.trace.record(function, *(self, *others)[::order])


@dataclass(frozen=True, eq=False)
class _Node:
    trace: _Trace
    function: Callable[..., Value] | None
    operands: tuple[Any, ...]
    varies: bool

    __add__ = __radd__ = _recorded(operator.add)
    __sub__, __rsub__ = _recorded(operator.sub), _recorded(operator.sub, -1)
    __truediv__, __rtruediv__ = _recorded(operator.truediv), _recorded(operator.truediv, -1)
    __abs__, __lt__ = _recorded(abs), _recorded(operator.lt)

    def __mul__(self, other: "_Node | float") -> "_Node":
        return self.trace.multiply(self, other)

    __rmul__ = __mul__

    def __neg__(self) -> "_Node":
        return self * -1.0
