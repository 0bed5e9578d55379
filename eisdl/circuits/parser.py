"""Circuit strings to trees: series = part ("-" part)*, part = element | "p(" series, ... ")"."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NoReturn

from eisdl.circuits.elements import ELEMENTS, Element
from eisdl.circuits.presets import PRESETS
from eisdl.errors import EisdlError

MAX_NESTING = 32
MAX_PARAMETERS = 256
MAX_LENGTH = 10_000

_TOKEN = re.compile(r"[pP]\s*\(|[A-Za-z][A-Za-z0-9_]*|\S")


@dataclass(frozen=True)
class Leaf:
    """One element, and where its parameters stand in the circuit's."""

    name: str
    element: Element
    positions: range

    @property
    def parameter_names(self) -> list[str]:
        count = len(self.positions)
        return [self.name] if count == 1 else [f"{self.name}_{index}" for index in range(count)]

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Group:
    parallel: bool
    parts: tuple["Leaf | Group", ...]

    def __str__(self) -> str:
        parts = map(str, self.parts)
        return f"p({','.join(parts)})" if self.parallel else "-".join(parts)


Node = Leaf | Group


def leaves(node: Node) -> list[Leaf]:
    return [node] if isinstance(node, Leaf) else [x for part in node.parts for x in leaves(part)]


def series_parts(node: Node) -> tuple[Node, ...]:
    """The parts whose impedances add up to the whole."""
    return node.parts if isinstance(node, Group) and not node.parallel else (node,)


def of_kind(nodes: Iterable[Node], *kinds: str) -> list[Leaf]:
    """Those that are single elements of these kinds, such as "R" or "CPE"."""
    return [node for node in nodes if isinstance(node, Leaf) and node.element.name in kinds]


def positions(node: Node) -> list[int]:
    return [position for leaf in leaves(node) for position in leaf.positions]


def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise EisdlError(f"The circuit has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    parser = _Parser(text)
    tree = parser.series(0)
    if parser.token:
        parser.fail(f"{parser.token!r} is unexpected. Join parts with - or put them in p(a,b)")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.matches = _TOKEN.finditer(text)
        self.names: set[str] = set()
        self.count = 0
        self.advance()

    def advance(self) -> None:
        match = next(self.matches, None)
        self.token: str = match.group() if match else ""
        self.column = match.start() if match else len(self.text)

    def fail(self, cause: str) -> NoReturn:
        shown = self.text if len(self.text) <= 120 else self.text[:117] + "..."
        raise EisdlError(f"Circuit {shown!r}, character {self.column + 1}: {cause}.")

    def series(self, depth: int) -> Node:
        parts = [self.part(depth)]
        while self.token == "-":
            self.advance()
            parts.append(self.part(depth))
        return parts[0] if len(parts) == 1 else Group(False, tuple(parts))

    def part(self, depth: int) -> Node:
        if not (len(self.token) > 1 and self.token.endswith("(")):
            return self.element()
        if depth == MAX_NESTING:
            self.fail(f"p(...) is nested more than {MAX_NESTING} deep")
        branches: list[Node] = []
        while not branches or self.token == ",":
            self.advance()
            branches.append(self.series(depth + 1))
        if self.token != ")":
            self.fail("p( needs a comma or its closing parenthesis here")
        if len(branches) < 2:
            self.fail("p(...) needs at least two branches, separated by commas")
        self.advance()
        return Group(True, tuple(branches))

    def element(self) -> Leaf:
        kind = re.match("[A-Za-z]+", self.token)
        if kind is None:
            found = repr(self.token) if self.token else "the end"
            self.fail(f"expected an element such as R0, or p(, but found {found}")
        if kind.group() not in ELEMENTS:
            self.fail(
                f"{kind.group()} is not known. The elements are {', '.join(ELEMENTS)}, each "
                f"followed by a number; the presets are {', '.join(PRESETS)}"
            )
        element = ELEMENTS[kind.group()]
        leaf = Leaf(self.token, element, range(self.count, self.count + len(element.units)))
        names = {leaf.name, *leaf.parameter_names}
        if self.names & names:
            self.fail(f"{min(self.names & names)} is used twice. Give each element its own number")
        self.names |= names
        self.count = leaf.positions.stop
        if self.count > MAX_PARAMETERS:
            self.fail(f"the circuit has more than {MAX_PARAMETERS} parameters")
        self.advance()
        return leaf
