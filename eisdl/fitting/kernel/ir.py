"""Writes LLVM IR with Python's operators. No text from a circuit reaches it, only numbers.

    code = Function(POINTER, INTEGER)
    pointer, count = code.arguments
    x = Array(pointer, "double")
    with code.loop(0, count) as i:
        x[i] = (x[i] < 0).where(0, 2 * x[i])

`str(code)` is then a function that doubles an array's positive items and zeroes the others. Python
ran the loop's body once, and each operator appended an instruction. So `if` and `for` act while the
code is written, and `code.when` and `code.loop` when it runs. A `kind` is the name of an LLVM type.
"""

import ctypes
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

INTEGER, POINTER = "i64", "ptr"


class Vector(NamedTuple):
    """The type of `lanes` floating-point numbers."""

    lanes: int
    single: bool

    @property
    def real(self) -> str:
        return "float" if self.single else "double"

    @property
    def bytes(self) -> int:
        return self.lanes * (4 if self.single else 8)

    def __str__(self) -> str:
        return f"<{self.lanes} x {self.real}>"


def _arithmetic(real: str, integer: str, reflected: bool = False) -> Callable[..., "Value"]:
    """An operator, from LLVM's instructions for each type. `contract` allows fused multiply-add."""

    def apply(self: "Value", other: "Value | float") -> "Value":
        a, b = (self.like(other), self) if reflected else (self, self.like(other))
        op = f"{real} contract" if self.is_real else integer
        return self.code.emit(self.kind, f"{op} {a}, {b.name}")

    return apply


def _comparison(real: str, integer: str) -> Callable[..., "Value"]:
    def apply(self: "Value", other: "Value | float") -> "Value":
        op = f"fcmp {real}" if self.is_real else f"icmp {integer}"
        return self.code.emit(self.shaped("i1"), f"{op} {self}, {self.like(other).name}")

    return apply


@dataclass(frozen=True, eq=False)
class Value:
    """A number, a vector or a pointer. A comparison with NaN is false."""

    code: "Function"
    kind: str
    name: str

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", True)
    __floordiv__ = _arithmetic("", "udiv")
    __and__, __or__ = _arithmetic("", "and"), _arithmetic("", "or")
    __lshift__, __rshift__ = _arithmetic("", "shl"), _arithmetic("", "ashr")
    __lt__, __le__ = _comparison("olt", "slt"), _comparison("ole", "sle")
    __gt__, __ge__ = _comparison("ogt", "sgt"), _comparison("oge", "sge")
    equals = _comparison("oeq", "eq")

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    def __neg__(self) -> "Value":
        return self.code.emit(self.kind, f"fneg {self}")

    def __invert__(self) -> "Value":
        return self.code.emit(self.kind, f"xor {self}, {self.like(1).name}")

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs")

    @property
    def scalar(self) -> str:
        return self.kind.rstrip(">").split()[-1]

    @property
    def is_real(self) -> bool:
        return self.scalar in ("float", "double")

    def shaped(self, scalar: str) -> str:
        return self.kind.replace(self.scalar, scalar)

    def like(self, number: "Value | float") -> "Value":
        """A Python number becomes a constant of this value's kind."""
        return number if isinstance(number, Value) else self.code.constant(self.kind, number)

    def intrinsic(self, name: str) -> "Value":
        suffix = "f32" if self.scalar == "float" else "f64"
        if self.kind != self.scalar:
            suffix = f"v{self.kind[1:].split()[0]}{suffix}"
        self.code.declarations.add(f"declare {self.kind} @llvm.{name}.{suffix}({self.kind})")
        return self.code.emit(self.kind, f"call {self.kind} @llvm.{name}.{suffix}({self})")

    def cast(self, op: str, scalar: str) -> "Value":
        kind = self.shaped(scalar)
        return self if kind == self.kind else self.code.emit(kind, f"{op} {self} to {kind}")

    def where(self, a: "Value | float", b: "Value | float") -> "Value":
        """`a` in the lanes where this condition holds, else `b`. One must be a `Value`."""
        model = a if isinstance(a, Value) else b
        assert isinstance(model, Value)
        return self.code.emit(model.kind, f"select {self}, {model.like(a)}, {model.like(b)}")

    def at_least(self, low: "Value | float") -> "Value":
        return (self < low).where(low, self)

    def at_most(self, high: "Value | float") -> "Value":
        return (self > high).where(high, self)

    def repeat(self, lanes: int, period: int = 1) -> "Value":
        """A vector that repeats this number, or this vector of `period` lanes."""
        source = self
        if self.kind == self.scalar:
            one = f"<1 x {self.kind}>"
            source = self.code.emit(one, f"insertelement {one} poison, {self}, i32 0")
        order = ", ".join(f"i32 {lane % period}" for lane in range(lanes))
        text = f"shufflevector {source}, {source}, <{lanes} x i32> <{order}>"
        return self.code.emit(f"<{lanes} x {self.scalar}>", text)


@dataclass(frozen=True)
class Array:
    """Memory that holds items of one kind, `step` apart. Indexing loads and stores.

    `array + i` is the array from item i on, as with a pointer in C.
    """

    pointer: Value
    kind: str
    step: int = 1

    def __add__(self, index: Value | int) -> "Array":
        code = self.pointer.code
        offset = index if isinstance(index, Value) else code.constant(INTEGER, index)
        if self.step != 1:
            offset *= self.step
        text = f"getelementptr {self.kind}, {self.pointer}, {offset}"
        return Array(code.emit(POINTER, text), self.kind, self.step)

    def __getitem__(self, index: Value | int) -> Value:
        text = f"load {self.kind}, {(self + index).pointer}{self._alignment}"
        return self.pointer.code.emit(self.kind, text)

    def __setitem__(self, index: Value | int, value: Value | float) -> None:
        code = self.pointer.code
        item = value if isinstance(value, Value) else code.constant(self.kind, value)
        code.lines.append(f"store {item}, {(self + index).pointer}{self._alignment}")

    def of(self, kind: "str | Vector") -> "Array":
        return Array(self.pointer, str(kind))

    def lane(self, lane: Value, vector: Vector) -> "Array":
        """Of an array of vectors: the numbers in one lane."""
        return replace(self.of(vector.real) + lane, step=vector.lanes)

    def complex_parts(self) -> tuple["Array", "Array"]:
        """Of NumPy's complex numbers: the real and the imaginary parts."""
        return replace(self, step=2), replace(self + 1, step=2)

    @property
    def _alignment(self) -> str:
        return ", align 16" if self.kind.startswith("<") else ""


class Function:
    """One function that returns nothing. Its name is left as @entry."""

    def __init__(self, *kinds: str) -> None:
        self.arguments = [Value(self, kind, f"%a{index}") for index, kind in enumerate(kinds)]
        self.declarations: set[str] = set()
        self.variables: list[str] = []
        self.lines: list[str] = []

    def __str__(self) -> str:
        head = f"define void @entry({', '.join(map(str, self.arguments))}) nounwind {{"
        body = [*self.variables, *self.lines, "ret void", "}"]
        return "\n".join([*sorted(self.declarations), head, *body])

    def emit(self, kind: str, text: str) -> Value:
        value = Value(self, kind, f"%v{len(self.lines)}")
        self.lines.append(f"{value.name} = {text}")
        return value

    def constant(self, kind: "str | Vector", number: float) -> Value:
        blank = Value(self, str(kind), "")
        text = str(number)
        if blank.is_real:
            if blank.scalar == "float":
                number = ctypes.c_float(number).value
            text = "0x" + struct.pack(">d", number).hex()
        if blank.kind != blank.scalar:
            text = f"splat ({blank.scalar} {text})"
        return Value(self, blank.kind, text)

    def variable(self, first: Value) -> Array:
        """A local that loops may change, as an array of one item."""
        pointer = Value(self, POINTER, f"%m{len(self.variables)}")
        self.variables.append(f"{pointer.name} = alloca {first.kind}, align 16")
        variable = Array(pointer, first.kind)
        variable[0] = first
        return variable

    def call(self, function: Value, *arguments: Value) -> None:
        self.lines.append(f"call void {function.name}({', '.join(map(str, arguments))})")

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"when{len(self.lines)}"
        self.lines += [f"br {condition}, label %{label}, label %{label}.end", f"{label}:"]
        yield
        self.lines += [f"br label %{label}.end", f"{label}.end:"]

    @contextmanager
    def repeat_while(self, condition: Callable[[], Value]) -> Iterator[None]:
        label = f"loop{len(self.lines)}"
        self.lines += [f"br {condition()}, label %{label}, label %{label}.end", f"{label}:"]
        yield
        self.lines += [f"br {condition()}, label %{label}, label %{label}.end", f"{label}.end:"]

    @contextmanager
    def loop(self, start: Value | int, stop: Value | int, step: int = 1) -> Iterator[Value]:
        index = self.variable(self.constant(INTEGER, 0).like(start))
        with self.repeat_while(lambda: index[0] < stop):
            yield index[0]
            index[0] += step
