"""A circuit's diagram."""

from itertools import pairwise
from math import dist

from schemdraw import Drawing, elements

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.parser import Leaf, Node

# Any other element, a user's own too, is a box under its name.
_SYMBOLS = {
    "R": elements.Resistor,
    "C": elements.Capacitor,
    "L": elements.Inductor,
    "La": elements.Inductor,
    "CPE": elements.CPE,
}
_LEAD = 0.3
_ROW = 1.6


def schematic(circuit: Circuit) -> bytes:
    """The diagram as SVG."""
    drawing = Drawing(canvas="svg", show=False, inches_per_unit=0.3, fontsize=11, lw=1.2)
    width = _size(circuit.tree)[0]
    _draw(drawing, circuit.tree, 0, 0)
    for start, end in ((0, -_LEAD), (width, width + _LEAD)):
        _wire(drawing, (start, 0), (end, 0))
        drawing.add(elements.Dot(open=True).at((end, 0)))
    return drawing.get_imagedata("svg")


def _size(node: Node) -> tuple[float, float]:
    """Width and height."""
    if isinstance(node, Leaf):
        return max(1.7, 0.35 * len(node.name)), _ROW
    widths, heights = zip(*map(_size, node.parts), strict=True)
    return (max(widths) + 2 * _LEAD, sum(heights)) if node.parallel else (sum(widths), max(heights))


def _draw(drawing: Drawing, node: Node, x: float, y: float) -> None:
    """Draw rightwards from (x, y), centred on y."""
    width, height = _size(node)
    if isinstance(node, Leaf):
        symbol = _SYMBOLS.get(node.element.name, elements.RBox)
        drawing.add(symbol().endpoints((x, y), (x + width, y)).label(node.name))
    elif not node.parallel:
        for part in node.parts:
            _draw(drawing, part, x, y)
            x += _size(part)[0]
    else:
        left, right, top = x + _LEAD, x + width - _LEAD, y + height / 2
        for part in node.parts:
            part_width, part_height = _size(part)
            start, level = x + (width - part_width) / 2, top - part_height / 2
            _wire(drawing, (x, y), (left, y), (left, level), (start, level))
            _draw(drawing, part, start, level)
            _wire(drawing, (start + part_width, level), (right, level), (right, y), (x + width, y))
            top -= part_height


def _wire(drawing: Drawing, *corners: tuple[float, float]) -> None:
    for start, end in pairwise(corners):
        if dist(start, end) > 1e-9:
            drawing.add(elements.Line().endpoints(start, end))
