"""A circuit as a list of calls to shared stages, and the memory that they work in."""

from collections.abc import Iterator
from functools import cache
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.parser import Group, Leaf, Node, leaves, positions, series_parts
from eisdl.fitting.kernel import driver, jit, stages
from eisdl.fitting.kernel.ir import Vector
from eisdl.fitting.kernel.jit import Target
from eisdl.fitting.kernel.slopes import weighted_program
from eisdl.fitting.kernel.stages import BLOCK


class Plan(NamedTuple):
    """`offsets` places the driver's arrays in memory, in vectors. The spectrum comes last."""

    driver: int
    vector: Vector
    stages: NDArray[np.int64]
    stride: int
    offsets: dict[str, int]


def plan(circuit: Circuit, target: Target, single: bool) -> Plan:
    """Compiles or loads what this process has not used yet. One thread at a time may ask."""
    vector, size = target.vector(single), len(circuit.units)
    # An odd stride keeps a matrix's rows out of each other's cache sets.
    stride = (size + 1) | 1
    lengths = dict.fromkeys(driver.COLUMNS, size) | dict.fromkeys(driver.MATRICES, stride**2)
    offsets, free = {"memory": 0}, 0
    for name, length in (lengths | {"lanes": driver.LANE_VECTORS}).items():
        offsets[name], free = free, free + length
    residual, free = free, free + 2 * BLOCK
    # For the real and the imaginary side: the plane of each column of [r J] that is not zero.
    sides = {0: residual}, {0: residual + BLOCK}
    calls: list[tuple[str, list[int]]] = []
    for node in series_parts(circuit.tree):
        first = positions(node)[0]
        part = _part(_shape(node, first), vector)
        slots, planes = free, free + part.slots
        free = planes + len(part.planes) * BLOCK
        for index, (parameter, side) in enumerate(part.planes):
            sides[side][1 + first + parameter] = planes + index * BLOCK
        calls.append((part.source, [offsets["trial"] + first, slots, planes, residual, not calls]))
    for plane_of in sides:
        # A tile's sums and operands must all fit in registers.
        for rows, others in _tiles(list(plane_of), 5 if target.registers == 32 else 3):
            operands = [(plane_of[c], offsets["tried"] + c * stride, c) for c in rows + others]
            calls.append((_tile(len(rows), len(others), vector), [x for o in operands for x in o]))
    table = np.zeros((len(calls), driver.STAGE_LENGTH), np.int64)
    for stage, (source, numbers) in zip(table, calls, strict=True):
        stage[: 1 + len(numbers)] = _address(source, target), *numbers
    entry = _address(_driver(vector, target.x86), target)
    return Plan(entry, vector, table, stride, offsets | {"points": free})


_address, _driver, _tile = cache(jit.address), cache(driver.driver), cache(stages.tile)


def _shape(node: Node, first: int) -> Node:
    """The part with no names, and its parameters counted from zero."""
    if isinstance(node, Group):
        return Group(node.parallel, tuple(_shape(part, first) for part in node.parts))
    return Leaf("", node.element, range(node.positions.start - first, node.positions.stop - first))


@cache
def _part(shape: Node, vector: Vector) -> stages.Part:
    is_exponent = tuple(unit == "exponent" for leaf in leaves(shape) for unit in leaf.element.units)
    return stages.part(weighted_program(shape, is_exponent), is_exponent, vector)


def _tiles(columns: list[int], largest: int) -> Iterator[tuple[list[int], list[int]]]:
    """Groups of nearly equal size, paired so that they cover the upper triangle once."""
    count = -(-len(columns) // largest)
    ends = [len(columns) * index // count for index in range(count + 1)]
    groups = [columns[start:stop] for start, stop in pairwise(ends)]
    for rows, others in combinations_with_replacement(groups, 2):
        yield rows, [] if others is rows else others
