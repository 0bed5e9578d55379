"""Complex formulas recorded as a list of steps, and their analytic derivatives.

An element's function is run once on `Term`s. The recorded steps then serve the torch layer, the
NumPy solver and the compiled solver alike, so each formula is written in one place.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple


class Step(NamedTuple):
    """`op` applied to earlier steps. `value` is a constant, or a parameter's position."""

    op: str
    inputs: tuple[int, ...] = ()
    value: complex = 0


@dataclass(frozen=True)
class Program:
    """The steps that `outputs` need, by number, in an order in which they can be run."""

    steps: tuple[tuple[int, Step], ...]
    outputs: tuple[int, ...]

    @cached_property
    def last_uses(self) -> dict[int, int]:
        """For each step that is no output, the last step that reads it."""
        last = {index: number for number, step in self.steps for index in step.inputs}
        return {index: number for index, number in last.items() if index not in self.outputs}


class Tape:
    """Records steps, each distinct one once."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self._numbers: dict[Step, int] = {}

    def record(self, op: str, *inputs: "Term", value: complex = 0) -> "Term":
        step = Step(op, tuple(term.number for term in inputs), value)
        if step not in self._numbers:
            self._numbers[step] = len(self.steps)
            self.steps.append(step)
        return Term(self, self._numbers[step])

    def term(self, value: "Term | complex") -> "Term":
        return value if isinstance(value, Term) else self.record("constant", value=complex(value))

    def derivatives(self, output: "Term", inputs: Sequence["Term"]) -> list["Term"]:
        """d output / d input, in one backward pass. Every operation is holomorphic."""
        slopes = {output.number: self.term(1)}
        for number in range(output.number, -1, -1):
            if number in slopes:
                step = self.steps[number]
                arguments = [Term(self, index) for index in step.inputs]
                partials = partials_of(step.op, Term(self, number), arguments)
                for index, partial in zip(step.inputs, partials, strict=True):
                    share = slopes[number] * partial
                    slopes[index] = slopes[index] + share if index in slopes else share
        return [slopes.get(term.number, self.term(0)) for term in inputs]

    def program(self, outputs: Sequence["Term"]) -> Program:
        needed = {term.number for term in outputs}
        for number in range(len(self.steps) - 1, -1, -1):
            if number in needed:
                needed.update(self.steps[number].inputs)
        steps = tuple((number, self.steps[number]) for number in sorted(needed))
        return Program(steps, tuple(term.number for term in outputs))


@dataclass(frozen=True, eq=False)
class Term:
    """A complex quantity, with + − * / ** and the methods `sqrt`, `exp`, `log` and `tanh`."""

    tape: Tape
    number: int

    def __add__(self, other: "Term | complex") -> "Term":
        return self.tape.record("add", self, self.tape.term(other))

    def __mul__(self, other: "Term | complex") -> "Term":
        factor = self.tape.term(other)
        if self._step == _ONE:
            return factor
        return self if factor._step == _ONE else self.tape.record("multiply", self, factor)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Term":
        return self * -1

    def __sub__(self, other: "Term | complex") -> "Term":
        return self + -other

    def __rsub__(self, other: complex) -> "Term":
        return -self + other

    def __truediv__(self, other: "Term | complex") -> "Term":
        return self * (1 / other)

    def __rtruediv__(self, other: complex) -> "Term":
        # A parallel branch that is already written as an admittance then costs no division.
        if self._step.op == "invert":
            return Term(self.tape, self._step.inputs[0]) * other
        return self.tape.record("invert", self) * other

    def __pow__(self, other: "Term | complex") -> "Term":
        if isinstance(other, int | float) and other == round(other) and 0 < abs(other) <= 8:
            product = self
            for _ in range(round(abs(other)) - 1):
                product = product * self
            return product if other > 0 else 1 / product
        return (self.log() * other).exp()

    def __rpow__(self, other: complex) -> "Term":
        return self.tape.term(other) ** self

    def __bool__(self) -> bool:
        raise TypeError("a formula cannot branch on a parameter or on the frequency")

    def sqrt(self) -> "Term":
        return self.tape.record("sqrt", self)

    def exp(self) -> "Term":
        return self.tape.record("exp", self)

    def log(self) -> "Term":
        return self.tape.record("log_s") if self._step.op == "s" else self.tape.record("log", self)

    def tanh(self) -> "Term":
        return self.tape.record("tanh", self)

    @property
    def _step(self) -> Step:
        return self.tape.steps[self.number]


_ONE = Step("constant", value=1)


def partials_of(op: str, result: Term, inputs: list[Term]) -> list[Term | complex]:
    match op:
        case "add":
            return [1, 1]
        case "multiply":
            return [inputs[1], inputs[0]]
        case "invert":
            return [-(result * result)]
        case "sqrt":
            return [0.5 / result]
        case "exp":
            return [result]
        case "log":
            return [1 / inputs[0]]
        case "tanh":
            return [1 - result * result]
        case "heaviside":
            return [0]
    return []
