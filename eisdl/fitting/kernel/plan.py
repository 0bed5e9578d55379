"""A circuit as a list of calls to stages, which all circuits share."""

import math
from collections.abc import Iterator
from functools import cache
from itertools import chain, combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.parser import Group, Leaf, Node, leaves, positions, series_parts
from eisdl.fitting.kernel import driver, jit, layout, stages
from eisdl.fitting.kernel.ir import Vector
from eisdl.fitting.kernel.jacobian import weighted_program
from eisdl.fitting.kernel.jit import Target
from eisdl.fitting.kernel.layout import Gram, PartOperands, TileColumn, plane_offset

_address = cache(jit.address)
_driver = cache(driver.source)
_tile = cache(stages.tile)


class Plan(NamedTuple):
    """The driver's address, `Arrays.stages`, and the length of the region "parts"."""

    driver: int
    vector: Vector
    stages: NDArray[np.int64]
    part_vectors: int


def plan(circuit: Circuit, target: Target, single: bool) -> Plan:
    """Compiles or loads what this process has not used yet. One thread at a time may ask."""
    vector, size = target.vector(single), len(circuit.units)
    offsets = layout.workspace(size)
    residual, free = offsets["residual"], offsets["parts"]
    # For the real and the imaginary side: the plane of each column of [r J] that is not zero.
    sides = [{Gram.RESIDUAL: residual + plane_offset(side)} for side in (0, 1)]
    calls: list[tuple[str, tuple[int, ...]]] = []
    for node in series_parts(circuit.tree):
        first = positions(node)[0]
        part = _part(_shape(node, first), vector)
        memory = layout.part_memory(free, part.invariants, len(part.planes))
        invariants, planes = memory["invariants"], memory["planes"]
        operands = PartOperands(offsets["trial"] + first, invariants, planes, residual, not calls)
        calls.append((part.source, operands))
        for plane, (parameter, side) in enumerate(part.planes):
            sides[side][Gram.FIRST_PARAMETER + first + parameter] = planes + plane_offset(plane)
        free = memory["end"]

    # A tile's sums and operands must all fit in registers.
    largest = layout.LARGEST_TILE if target.registers == 32 else 3
    stride = layout.gram_stride(size)
    for side_planes in sides:
        columns = [
            TileColumn(plane, offsets["tried"] + column * stride, column)
            for column, plane in side_planes.items()
        ]
        for rows, others in _tiles(columns, largest):
            calls.append((_tile(len(rows), len(others), vector), tuple(chain(*rows, *others))))

    table = np.zeros((len(calls), layout.STAGE_LENGTH), np.int64)
    for stage, (source, numbers) in zip(table, calls, strict=True):
        stage[layout.STAGE_FUNCTION] = _address(source, target)
        stage[layout.STAGE_OPERANDS :][: len(numbers)] = numbers
    entry = _address(_driver(vector, target.x86), target)
    return Plan(entry, vector, table, free - offsets["parts"])


def _shape(node: Node, first: int) -> Node:
    """The part with no names, and its parameters counted from zero."""
    if isinstance(node, Group):
        return Group(node.parallel, tuple(_shape(part, first) for part in node.parts))
    return Leaf("", node.element, range(node.positions.start - first, node.positions.stop - first))


@cache
def _part(shape: Node, vector: Vector) -> stages.Part:
    is_exponent = tuple(unit == "exponent" for leaf in leaves(shape) for unit in leaf.element.units)
    return stages.part(weighted_program(shape, is_exponent), is_exponent, vector)


def _tiles(columns: list[TileColumn], largest: int) -> Iterator[tuple[list, list]]:
    """Pairs of near-equal groups that cover the upper triangle. [] stands for the same group."""
    count = math.ceil(len(columns) / largest)
    ends = [len(columns) * index // count for index in range(count + 1)]
    groups = [columns[start:stop] for start, stop in pairwise(ends)]
    for rows, others in combinations_with_replacement(groups, 2):
        yield rows, [] if others is rows else others
