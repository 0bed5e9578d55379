"""The two kinds of small function that together linearise any circuit at a block of frequencies.

A *part* adds one series part's weighted impedance to the residual and writes its Jacobian columns.
A *tile* adds the products of a few columns to the Gram matrix of [r J]. layout.py has the planes
that they work on, and their operands.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any, NamedTuple

from eisdl.circuits.evaluate import evaluate
from eisdl.circuits.formula import Program
from eisdl.fitting.kernel import elementary
from eisdl.fitting.kernel.ir import INTEGER, POINTER, Array, Function, Value, Vector
from eisdl.fitting.kernel.layout import (
    INTERLEAVE,
    PartOperands,
    Plane,
    TileColumn,
    place_of_operand,
    plane_offset,
)


class _Stage:
    """The function and its arguments. `count` of the `block`'s frequencies are in use."""

    def __init__(self, vector: Vector) -> None:
        self.code = Function(POINTER, POINTER, POINTER, INTEGER, INTEGER)
        workspace, operands, block, self.count, self.is_first_block = self.code.arguments
        self.workspace, self.block = Array(workspace, str(vector)), Array(block, str(vector))
        self.operands = Array(operands, INTEGER)

    def operand(self, record: Any, field: str, number: int = 0) -> Value:
        """A field of the `PartOperands`, or of the `TileColumn` with this number."""
        return self.operands[place_of_operand(record, field, number)]


class Part(NamedTuple):
    """`planes` gives (parameter, 0 for real or 1 for imaginary) for each plane that is not zero."""

    source: str
    invariants: int
    planes: list[tuple[int, int]]


def part(program: Program, is_exponent: tuple[bool, ...], vector: Vector) -> Part:
    """`program` gives wZ and its derivatives, from the part's parameters and then w.

    It is traced first, so that what does not vary with frequency can be hoisted out of the loop.
    """
    trace = _Trace()
    inputs = [_Node(trace, varies=False) for _ in is_exponent]
    omega, log_omega, weight = (_Node(trace, varies=True) for _ in range(3))
    parameters = [x if flag else trace.exp(x) for x, flag in zip(inputs, is_exponent, strict=True)]
    z, *derivatives = evaluate(program, trace, [*parameters, weight], omega, log_omega)
    columns = {
        (parameter, side): node
        for parameter, pair in enumerate(derivatives)
        for side, node in enumerate(pair)
        if isinstance(node, _Node)
    }
    needed = trace.needed([*z, *columns.values()])
    in_loop = [node for node in needed if node.varies]
    read_in_loop = dict.fromkeys(x for node in in_loop for x in node.operands)
    hoisted = [x for x in read_in_loop if isinstance(x, _Node) and not x.varies]

    stage = _Stage(vector)
    code, operand = stage.code, partial(stage.operand, PartOperands)
    coordinates, invariants, planes, residual = (
        stage.workspace + operand(x) for x in ("coordinates", "invariants", "planes", "residual")
    )
    with code.when(stage.is_first_block > 0):
        values = {node: coordinates[index] for index, node in enumerate(inputs)}
        _replay([node for node in needed if not node.varies], values)
        for index, node in enumerate(hoisted):
            invariants[index] = values[node]
    wide = Vector(vector.lanes * INTERLEAVE, vector.single)
    values = {x: invariants[i].repeat(wide.lanes, vector.lanes) for i, x in enumerate(hoisted)}
    target = stage.block + plane_offset(Plane.TARGET_REAL)
    so_far = Array((operand("is_first") > 0).where(target.pointer, residual.pointer), str(vector))

    def at(array: Array, plane: int, f: Value) -> Array:
        return (array + f + plane_offset(plane)).of(wide)

    with code.loop(0, stage.count, INTERLEAVE) as f:
        values[omega] = at(stage.block, Plane.OMEGA, f)[0]
        values[log_omega] = at(stage.block, Plane.LOG_OMEGA, f)[0]
        values[weight] = at(stage.block, Plane.WEIGHT, f)[0]
        _replay(in_loop, values)
        for side, node in enumerate(z):
            before = at(so_far, side, f)[0]
            at(residual, side, f)[0] = before + values[node] if node in values else before
        for plane, node in enumerate(columns.values()):
            at(planes, plane, f)[0] = values[node]
    return Part(str(code), len(hoisted), list(columns))


def tile(height: int, width: int, vector: Vector) -> str:
    """Products of `height` columns with `width` others, or among themselves if `width` is 0."""
    stage, size = _Stage(vector), height + width
    code, workspace = stage.code, stage.workspace
    planes = [workspace + stage.operand(TileColumn, "plane", i) for i in range(size)]
    if width:
        pairs = list(product(range(height), range(height, size)))
    else:
        pairs = list(combinations_with_replacement(range(height), 2))
    sums = [code.variable(code.constant(vector, 0)) for _ in pairs]
    with code.loop(0, stage.count) as f:
        values = [plane[f] for plane in planes]
        for total, (i, j) in zip(sums, pairs, strict=True):
            total[0] += values[i] * values[j]
    rows = [workspace + stage.operand(TileColumn, "gram_row", i) for i in range(height)]
    places = [stage.operand(TileColumn, "gram_column", j) for j in range(size)]
    for total, (i, j) in zip(sums, pairs, strict=True):
        rows[i][places[j]] += total[0]
    return str(code)


def _replay(nodes: list["_Node"], values: dict["_Node", Value]) -> None:
    """Write the code of each node, and add its result to `values`."""
    for node in nodes:
        if node.function is not None:
            operands = (values[x] if isinstance(x, _Node) else x for x in node.operands)
            values[node] = node.function(*operands)


class _Trace:
    """Stands in for NumPy in `evaluate`, and notes which results vary with frequency."""

    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], _Node] = {}

    def record(self, function: Callable[..., Value], *operands: "_Node | float") -> "_Node":
        node = _Node(self, any(map(_varies, operands)), function, operands)
        return self.nodes.setdefault((function, *operands), node)

    def multiply(self, a: Any, b: Any) -> "_Node":
        """Gathers invariant factors, so that a chain of them costs one product a frequency."""
        if _varies(b) and not _varies(a):
            a, b = b, a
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
        return partial(self.record, getattr(elementary, name))


def _varies(x: Any) -> bool:
    return isinstance(x, _Node) and x.varies


def _where_less(x: Value, limit: float, a: Value, b: Value) -> Value:
    return (x < limit).where(a, b)


def _recorded(function: Callable[..., Any]) -> Callable[..., "_Node"]:
    return lambda self, *others: self.trace.record(function, self, *others)


def _reflected(function: Callable[..., Any]) -> Callable[..., "_Node"]:
    return lambda self, other: self.trace.record(function, other, self)


@dataclass(frozen=True, eq=False)
class _Node:
    """The result of `function(*operands)`, or an input if there is no function."""

    trace: _Trace
    varies: bool
    function: Callable[..., Value] | None = None
    operands: tuple[Any, ...] = ()

    __add__ = __radd__ = _recorded(operator.add)
    __sub__, __rsub__ = _recorded(operator.sub), _reflected(operator.sub)
    __truediv__, __rtruediv__ = _recorded(operator.truediv), _reflected(operator.truediv)
    __abs__, __lt__ = _recorded(abs), _recorded(operator.lt)

    def __mul__(self, other: "_Node | float") -> "_Node":
        return self.trace.multiply(self, other)

    __rmul__ = __mul__

    def __neg__(self) -> "_Node":
        return self * -1.0
