"""Interchangeable parts of a circuit, and putting them in order of time constant."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.parser import Leaf, Node, leaves, positions

Array = TypeVar("Array")


@dataclass(frozen=True)
class Arc:
    """A part of a circuit, its parameters' positions lined up with those of its twins."""

    node: Node
    positions: tuple[int, ...]

    def log_time_constant(self, xp: Any, p: Any) -> Any:
        """ln τ from the parameter columns `p`: an element's own τ, RC, (RQ)^(1/α) or L/R."""
        first: dict[str, int] = {}
        alpha: Any = 1.0
        for leaf in _in_order(self.node):
            units = dict(zip(leaf.element.units[::-1], leaf.positions[::-1], strict=True))
            if "s^a/ohm" in units and "s^a/ohm" not in first and "exponent" in units:
                alpha = p[units["exponent"]]
            first = units | first
        resistance = xp.log(p[first["ohm"]]) if "ohm" in first else 0.0
        if "F" in first:
            return resistance + xp.log(p[first["F"]])
        if "s^a/ohm" in first:
            return (resistance + xp.log(p[first["s^a/ohm"]])) / alpha
        if "s" in first:
            return xp.log(p[first["s"]])
        if "H" in first:
            return xp.log(p[first["H"]]) - resistance
        return xp.log(p[self.positions[0]])


def twins(circuit: Circuit) -> list[list[Arc]]:
    """Sets of parts that could swap their parameters without changing Z, innermost first."""
    return list(_twins(circuit.tree))


def order_arcs(sets: list[list[Arc]], xp: Any, parameters: Array) -> Array:
    """Parameters (..., P), NumPy or torch, with each set of twins sorted fastest first."""
    if not sets:
        return parameters
    array: Any = parameters
    p = [array[..., index] for index in range(array.shape[-1])]
    for arcs in sets:
        # A sorting network, since `where` is differentiable and exports to ONNX.
        for sweep in range(len(arcs)):
            for a, b in zip(arcs[sweep % 2 :: 2], arcs[sweep % 2 + 1 :: 2], strict=False):
                swap = a.log_time_constant(xp, p) > b.log_time_constant(xp, p)
                for i, j in zip(a.positions, b.positions, strict=True):
                    p[i], p[j] = xp.where(swap, p[j], p[i]), xp.where(swap, p[i], p[j])
    return xp.stack(p, -1)


def _twins(node: Node) -> Iterator[list[Arc]]:
    if isinstance(node, Leaf):
        return
    alike = defaultdict(list)
    for part in node.parts:
        yield from _twins(part)
        lined_up = tuple(position for leaf in _in_order(part) for position in positions(leaf))
        alike[_shape(part)].append(Arc(part, lined_up))
    yield from (arcs for arcs in alike.values() if len(arcs) > 1)


def _shape(node: Node) -> str:
    """The structure without names or order, so that p(R1,C1) and p(C2,R2) are alike."""
    if isinstance(node, Leaf):
        return node.element.name
    return f"{'p' if node.parallel else 's'}({','.join(sorted(map(_shape, node.parts)))})"


def _in_order(node: Node) -> list[Leaf]:
    """The elements in an order set by structure alone, the shallowest first."""
    if isinstance(node, Leaf):
        return [node]
    parts = sorted(node.parts, key=lambda part: (len(leaves(part)), _shape(part)))
    return [leaf for part in parts for leaf in _in_order(part)]
