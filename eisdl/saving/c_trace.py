"""A stand-in for NumPy that writes C, so that a circuit's formulas exist in one place only."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from eisdl.saving.c_text import literal


def _operator(pattern: str, kind: str = "float") -> Callable[..., "Symbol"]:
    return lambda self, *other: self.trace.record(pattern, self, *other, kind=kind)


@dataclass(frozen=True, eq=False)
class Symbol:
    """A C variable. One that `varies` has another value at each frequency."""

    trace: "Trace"
    name: str
    varies: bool
    definition: str = ""
    operands: tuple["Symbol", ...] = ()

    __add__, __radd__ = _operator("{0} + {1}"), _operator("{1} + {0}")
    __sub__, __rsub__ = _operator("{0} - {1}"), _operator("{1} - {0}")
    __mul__, __rmul__ = _operator("{0} * {1}"), _operator("{1} * {0}")
    __truediv__, __rtruediv__ = _operator("{0} / {1}"), _operator("{1} / {0}")
    __neg__, __abs__ = _operator("-{0}"), _operator("fabsf({0})")
    __lt__, __gt__ = _operator("{0} < {1}", "int"), _operator("{0} > {1}", "int")


class Trace:
    """The namespace `xp` for `evaluate` and `order_arcs`. It records each distinct step once."""

    def __init__(self) -> None:
        self._steps: dict[str, Symbol] = {}

    def __getattr__(self, function: str) -> Callable[[Any], Symbol]:
        """`exp`, `log` and the others have the same names in C."""
        return lambda x: self.record(f"{function}f({{0}})", x)

    def where(self, condition: Symbol | bool, a: Any, b: Any) -> Any:
        if isinstance(condition, Symbol):
            return self.record("{0} ? {1} : {2}", condition, a, b)
        return a if condition else b

    def stack(self, items: list[Symbol], axis: int) -> list[Symbol]:
        return items

    def given(self, name: str, varies: bool = False) -> Symbol:
        return Symbol(self, name, varies)

    def record(self, pattern: str, *operands: Any, kind: str = "float") -> Symbol:
        expression = pattern.format(*map(text, operands))
        if expression not in self._steps:
            symbols = tuple(one for one in operands if isinstance(one, Symbol))
            name, varies = f"t{len(self._steps)}", any(one.varies for one in symbols)
            definition = f"const {kind} {name} = {expression};"
            self._steps[expression] = Symbol(self, name, varies, definition, symbols)
        return self._steps[expression]

    def lines(self, results: Sequence[Any], *, varying: bool) -> list[str]:
        """The steps that `results` need: those inside the loop over frequencies, or before it."""
        needed = {one for one in results if isinstance(one, Symbol)}
        for step in reversed(self._steps.values()):
            if step in needed:
                needed.update(step.operands)
        steps = (step for step in self._steps.values() if step in needed)
        return [step.definition for step in steps if step.varies == varying]


class Row(list[Symbol]):
    """Symbols that are indexed like an array's last axis."""

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __getitem__(self, index: Any) -> Any:
        return super().__getitem__(index[-1] if isinstance(index, tuple) else index)


def text(value: Symbol | float) -> str:
    return value.name if isinstance(value, Symbol) else literal(float(value))
