"""A stand-in for NumPy that writes C over vectors, as c_trace.py does over single numbers.

Operations on a `Vector` only record themselves. `write_function` then turns the record into loops.
The module serves as `xp`: with no `Vector` among its arguments, a function here is NumPy's own.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eisdl.saving.c_text import literal


def _operator(code: str) -> Callable[..., "Vector"]:
    return lambda *operands: elementwise(code, *operands)


@dataclass(frozen=True, eq=False)
class Vector:
    """`size` floats. In `code`, {0} and {1} stand for the operands, which may be NumPy arrays.

    If `is_elementwise`, the code is an expression of one element of each operand. Otherwise it is
    statements that read whole arrays and fill {out}, or the name of an argument of the function.
    """

    size: int
    code: str
    operands: tuple[Any, ...] = ()
    is_elementwise: bool = False

    # So that NumPy leaves `array * vector` to the vector.
    __array_ufunc__ = None
    __add__, __radd__ = _operator("({0} + {1})"), _operator("({1} + {0})")
    __sub__, __rsub__ = _operator("({0} - {1})"), _operator("({1} - {0})")
    __mul__, __rmul__ = _operator("({0} * {1})"), _operator("({1} * {0})")
    __truediv__, __rtruediv__ = _operator("({0} / {1})"), _operator("({1} / {0})")
    __neg__ = _operator("(-{0})")

    def __matmul__(self, matrix: np.ndarray) -> "Vector":
        return dense(matrix.T, self)

    def __getitem__(self, index: tuple[Any, np.ndarray]) -> "Vector":
        """`x[..., positions]`."""
        positions = index[-1]
        return routine(len(positions), _loop(len(positions), "{0}[(int){1}[i]]"), self, positions)

    def clip(self, low: Any, high: Any) -> "Vector":
        return elementwise("clip({0}, {1}, {2})", self, low, np.inf if high is None else high)

    def mean(self, axis: int, keepdims: bool) -> "Vector":
        return routine(1, f"{{out}}[0] = average({{0}}, {self.size});", self)


def given(name: str, size: int) -> Vector:
    return Vector(size, name)


def elementwise(code: str, *operands: Any) -> Vector:
    size = max(x.size if isinstance(x, Vector) else np.size(x) for x in operands)
    return Vector(size, code, operands, is_elementwise=True)


def routine(size: int, code: str, *operands: Any) -> Vector:
    return Vector(size, code, operands)


def dense(weights: np.ndarray, x: Vector, bias: np.ndarray | None = None) -> Vector:
    rows, columns = weights.shape
    if bias is None:
        return routine(rows, f"dense({{0}}, 0, {rows}, {columns}, {{1}}, {{out}});", weights, x)
    code = f"dense({{0}}, {{2}}, {rows}, {columns}, {{1}}, {{out}});"
    return routine(rows, code, weights, x, bias)


def concatenate(parts: Sequence[Vector], axis: int) -> Vector:
    loops, start = [], 0
    for index, part in enumerate(parts):
        loops.append(_loop(part.size, f"{{{index}}}[i]", start))
        start += part.size
    return routine(start, "\n".join(loops), *parts)


def _loop(size: int, element: str, start: int = 0) -> str:
    index = f"{start} + i" if start else "i"
    return f"for (int i = 0; i < {size}; i++) {{out}}[{index}] = {element};"


def _function(name: str, code: str) -> Callable[..., Any]:
    def call(*operands: Any) -> Any:
        if any(isinstance(x, Vector) for x in operands):
            return elementwise(code, *operands)
        return getattr(np, name)(*operands)

    return call


exp = _function("exp", "expf({0})")
log = _function("log", "logf({0})")
sqrt = _function("sqrt", "sqrtf({0})")
cos = _function("cos", "cosf({0})")
tanh = _function("tanh", "tanhf({0})")
arctan2 = _function("arctan2", "atan2f({0}, {1})")
where = _function("where", "({0} > 0.0f ? {1} : {2})")


def write_function(
    signature: str, result: Vector, named: dict[str, np.ndarray]
) -> tuple[dict[str, Any], str]:
    """The tables, and a C function that leaves `result` in its argument `out`.

    A table that equals one of the `named` arrays gets its name.
    """
    writer = _Writer(result, named)
    writer.fill(result, "out")
    arrays = ", ".join(f"{name}[{size}]" for name, size in writer.sizes.items())
    body = "\n".join([f"float {arrays};", *writer.lines]).replace("\n", "\n    ")
    return writer.tables, f"\n{signature}\n{{\n    {body}\n}}\n"


class _Writer:
    """An elementwise result that is read once is worked out where it is read. Any other gets an
    array, which serves again once its last reader has run: a chip has little stack."""

    def __init__(self, result: Vector, named: dict[str, np.ndarray]) -> None:
        self.lines: list[str] = []
        self.tables: dict[str, np.ndarray] = {}
        self.sizes: dict[str, int] = {}
        self._names = {_content(array): name.replace(".", "_") for name, array in named.items()}
        self._array_of: dict[Vector, str] = {}
        self._reads: Counter[Vector] = Counter()
        self._count_reads(result)
        self._reads_left = self._reads.copy()

    def fill(self, vector: Vector, out: str | None = None) -> None:
        """Write the statements that put it in `out`, or else in a free array."""
        read: list[Vector] = []
        if vector.is_elementwise:
            code = _loop(vector.size, self._expression(vector, read))
        else:
            # {out} is filled in below, once the operands have taken their arrays.
            code = vector.code.format(*(self._array(x, read) for x in vector.operands), out="{out}")
        self._array_of[vector] = out or self._free_array(vector.size)
        self.lines.append(code.format(out=self._array_of[vector]))
        self._reads_left.subtract(read)

    def _count_reads(self, vector: Vector) -> None:
        for operand in vector.operands:
            if isinstance(operand, Vector):
                self._reads[operand] += 1
                if self._reads[operand] == 1:
                    self._count_reads(operand)

    def _expression(self, vector: Vector, read: list[Vector]) -> str:
        """Its element i. The stored vectors that this takes are added to `read`."""
        elements = []
        for x in vector.operands:
            if not isinstance(x, Vector) and np.size(x) == 1:
                elements.append(literal(np.ravel(x)[0]))
            elif not isinstance(x, Vector):
                elements.append(f"{self._table(x)}[i]")
            elif x.is_elementwise and x.size == vector.size and self._reads[x] == 1:
                elements.append(self._expression(x, read))
            else:
                elements.append(self._array(x, read) + ("[0]" if x.size == 1 else "[i]"))
        return vector.code.format(*elements)

    def _array(self, x: Vector | np.ndarray, read: list[Vector]) -> str:
        if not isinstance(x, Vector):
            return self._table(x)
        if not x.operands:
            return x.code
        if x not in self._array_of:
            self.fill(x)
        read.append(x)
        return self._array_of[x]

    def _free_array(self, size: int) -> str:
        in_use = {name for vector, name in self._array_of.items() if self._reads_left[vector]}
        free = [name for name, room in self.sizes.items() if name not in in_use and room >= size]
        name = min(free, key=self.sizes.__getitem__, default=f"v{len(self.sizes)}")
        self.sizes.setdefault(name, size)
        return name

    def _table(self, array: np.ndarray) -> str:
        name = self._names.setdefault(_content(array), f"table_{len(self.tables)}")
        self.tables[name] = array.astype(np.float32)
        return name


def _content(array: np.ndarray) -> bytes:
    return array.astype(np.float32).tobytes()
