"""What each parameter of a circuit stands for, from its unit and its place."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.parser import Leaf, Node, of_kind, series_parts

_INDUCTIVE = ("H", "ohm*s^a")


class Role(NamedTuple):
    """`exponent` and `resistor` are the positions of the parameters that go with this one.

    | `kind` | The parameter is, or sets |
    |---|---|
    | ohmic | the one resistor in the outer series |
    | size | any other resistance |
    | lead, tail | a part's impedance at the top or the bottom of the band |
    | arc time, lead time, pore time, diffusion time | a time constant |
    | arc exponent, lead exponent, tail exponent | an exponent |
    """

    kind: str
    exponent: int | None = None
    resistor: int | None = None


@lru_cache(maxsize=512)
def roles(circuit: Circuit) -> list[Role]:
    found = list(_roles(circuit.tree, None))
    if (r0 := series_resistor(circuit)) is not None:
        found[r0] = Role("ohmic")
    return found


def series_resistor(circuit: Circuit) -> int | None:
    """The position of the one resistor in the outer series, if there is just one."""
    parts = series_parts(circuit.tree)
    found = [x.positions[0] for x in parts if isinstance(x, Leaf) and x.element.units == ("ohm",)]
    return found[0] if len(found) == 1 else None


def _roles(node: Node, beside: int | None) -> Iterator[Role]:
    """`beside` is the position of a resistor in parallel with the node."""
    if isinstance(node, Leaf):
        yield from _of_element(node, beside)
    elif node.parallel:
        resistors = [x for branch in node.parts for x in of_kind(series_parts(branch), "R")]
        for branch in node.parts:
            yield from _roles(branch, resistors[0].positions[0] if resistors else None)
    else:
        for part in node.parts:
            if beside is not None and isinstance(part, Leaf) and part.element.name == "L":
                # The branch of an inductive loop, which lies in the band as an arc does.
                yield Role("arc time", resistor=beside)
            else:
                yield from _roles(part, None)


def _of_element(leaf: Leaf, beside: int | None) -> Iterator[Role]:
    units = leaf.element.units
    position = dict(zip(units, leaf.positions, strict=True))
    resistor, exponent = position.get("ohm", beside), position.get("exponent")
    inductive = any(unit in _INDUCTIVE for unit in units)
    part = "arc"
    if inductive:
        part = "lead"
    elif resistor is None:
        part = "tail"
    for unit in units:
        if unit == "exponent":
            yield Role(f"{part} exponent")
        elif unit == "s":
            yield Role("diffusion time" if leaf.element.name in ("Wo", "Ws") else "arc time")
        elif unit in ("ohm", "1"):
            yield Role("size")
        elif resistor is None or unit == "ohm/s^0.5":
            yield Role("lead" if inductive else "tail", exponent)
        elif "ohm" in units and not inductive:
            yield Role("pore time", exponent, resistor)
        else:
            yield Role(f"{part} time", exponent, resistor)
