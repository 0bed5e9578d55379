"""A parsed circuit: its parameters, and its impedance in NumPy."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from operator import add

import numpy as np
from numpy.typing import ArrayLike

from eisdl.circuits.evaluate import evaluate
from eisdl.circuits.formula import Program, Tape, Term
from eisdl.circuits.parser import Group, Leaf, Node, leaves, parse
from eisdl.circuits.presets import PRESETS
from eisdl.errors import EisdlError
from eisdl.spectra import Complexes


class Circuit:
    """A circuit from a string in impedance.py's notation, or from a preset's name."""

    def __init__(self, circuit: "str | Circuit | Group") -> None:
        text = str(circuit)
        text = PRESETS.get(text.strip().lower(), text)
        self.tree: Node = circuit if isinstance(circuit, Group) else parse(text)
        self.text = str(self.tree)
        elements = leaves(self.tree)
        self.parameter_names = [name for leaf in elements for name in leaf.parameter_names]
        self.units = [unit for leaf in elements for unit in leaf.element.units]
        self.is_exponent = np.array([unit == "exponent" for unit in self.units])

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"Circuit({self.text!r})"

    def impedance(self, parameters: ArrayLike, frequency_hz: ArrayLike) -> Complexes:
        """Ohms of shape (..., F), from parameters (..., P) and frequencies (F,) or (..., F)."""
        values = np.asarray(parameters, dtype=np.float64)
        self.check_shape(values.shape)
        return impedance_of(self.program, values, np.asarray(frequency_hz, dtype=np.float64))

    def check_shape(self, shape: Sequence[int]) -> None:
        if not shape or shape[-1] != len(self.units):
            raise EisdlError(
                f"{self.text} takes {len(self.units)} parameters "
                f"({', '.join(self.parameter_names)}), but the last axis of shape "
                f"{tuple(shape)} does not hold that many."
            )

    def position(self, name: str) -> int:
        if name not in self.parameter_names:
            names = ", ".join(self.parameter_names)
            raise EisdlError(f"{self.text} has no parameter {name}. Its parameters are {names}.")
        return self.parameter_names.index(name)

    @cached_property
    def program(self) -> Program:
        """Computes Z."""
        return program_of(self.tree)

    @cached_property
    def jacobian_program(self) -> Program:
        """Computes Z, then dZ/dα for each exponent and dZ/d(ln p) for each other parameter."""
        tape = Tape()
        z = trace(self.tree, tape)
        parameters = [tape.record("parameter", value=index) for index in range(len(self.units))]
        slopes = zip(tape.derivatives(z, parameters), parameters, self.is_exponent, strict=True)
        return tape.program([z, *(slope if linear else slope * p for slope, p, linear in slopes)])


@lru_cache(maxsize=512)
def program_of(node: Node) -> Program:
    """The impedance of one part of a circuit, from the whole circuit's parameters."""
    tape = Tape()
    return tape.program([trace(node, tape)])


def impedance_of(program: Program, parameters: np.ndarray, frequency_hz: np.ndarray) -> Complexes:
    omega = 2 * np.pi * frequency_hz
    columns = np.moveaxis(parameters, -1, 0)[..., None]
    z = np.empty(np.broadcast_shapes(columns.shape[1:], omega.shape), dtype=np.complex128)
    with np.errstate(all="ignore"):
        [(z.real, z.imag)] = evaluate(program, np, columns, omega, np.log(omega))
    return z


def trace(node: Node, tape: Tape) -> Term:
    if isinstance(node, Leaf):
        parameters = (tape.record("parameter", value=position) for position in node.positions)
        return tape.term(node.element.formula(tape.record("s"), *parameters))
    parts = [trace(part, tape) for part in node.parts]
    return 1 / reduce(add, (1 / part for part in parts)) if node.parallel else reduce(add, parts)
