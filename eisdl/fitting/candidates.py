"""The circuits that `best` and `auto` choose from, and which of them are neighbours.

A part has one name in all of them, so that a fixed value or a bound can refer to it.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product, zip_longest
from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.spectra import Floats

# None, ideal, and three kinds of lossy inductance.
LEADS = ("", "L0", "La0", "p(R5,L5)", "L0-p(R5,L5)")
MAX_ARCS = 4
ARC_NUMBERS = tuple(range(1, MAX_ARCS + 1))
ARC_RESISTANCES = tuple(f"R{number}" for number in ARC_NUMBERS)
# Semi-infinite (ideal, or of any slope) and finite. These may also stand inside the slowest arc.
DIFFUSION = ("W0", "CPE0", "Wo0", "Ws0")
# Also a capacitor, two slopes that bend, a blocking porous electrode, and a Gerischer element.
TAILS = ("", *DIFFUSION, "C0", "CPE0-C0", "Ws0-CPE0", "TLMQ0", "G0")
# A branch across the slowest arc, so that R0 stays the high-frequency resistance.
LOOP = "R6-L6"
# A flatter CPE is a resistor in disguise, and takes R0's place.
LEAST_EXPONENT = 0.3


class Candidate(NamedTuple):
    """Arcs are numbered from the fastest. With `inside`, the tail is in the slowest one, as in
    Randles' circuit. `ideal` lists the arcs that have a capacitor in place of a CPE.
    """

    lead: str
    arcs: int
    tail: str
    loop: bool = False
    inside: bool = False
    ideal: tuple[int, ...] = ()

    @property
    def text(self) -> str:
        arcs = []
        for number in range(1, self.arcs + 1):
            resistor = f"R{number}"
            capacitor = f"C{number}" if number in self.ideal else f"CPE{number}"
            if number == self.arcs and self.inside:
                resistor += f"-{self.tail}"
            branches = [resistor, capacitor]
            if number == self.arcs and self.loop:
                branches.append(LOOP)
            arcs.append(f"p({','.join(branches)})")
        return "-".join(filter(None, ["R0", self.lead, *arcs, "" if self.inside else self.tail]))

    @property
    def is_possible(self) -> bool:
        if self.inside and (self.tail not in DIFFUSION or self.loop):
            # A loop across the diffusion would serve as a bend in the tail.
            return False
        least_arcs = 1 if self.loop or self.inside else 0
        return least_arcs <= self.arcs <= MAX_ARCS

    def neighbours(self) -> list["Candidate"]:
        """Those that differ in one choice, or trade an arc for a tail."""
        near = [self._replace(lead=lead) for lead in LEADS]
        near += [self._replace(loop=not self.loop, inside=False)]
        near += [self._replace(arcs=self.arcs + 1)]
        near += [self._replace(arcs=self.arcs + 1, tail="", inside=False)]
        for arcs in self.arcs, self.arcs - 1:
            for inside in False, True:
                near += [self._replace(arcs=arcs, tail=tail, inside=inside) for tail in TAILS]
        return [other for other in near if other.is_possible and other != self]

    def with_a_part_less(self, x: Floats) -> Iterator[tuple["Candidate", Floats]]:
        """Each such circuit, with the coordinates that it keeps of this one's `x` (N, P)."""
        names = circuit_of(self).parameter_names
        others = [self._replace(lead=""), self._replace(loop=False)]
        others += [self._replace(tail=half) for half in self.tail.split("-")]
        for other in *others, self._replace(tail="", inside=False):
            if other != self:
                yield other, x[:, [names.index(name) for name in circuit_of(other).parameter_names]]
        # The slowest arc stays if it holds the diffusion or the loop.
        removable = self.arcs - 1 if self.inside or self.loop else self.arcs
        for number in range(1, removable + 1):
            ideal = tuple(n - 1 if n > number else n for n in self.ideal if n != number)
            first = names.index(f"R{number}")
            size = 2 if number in self.ideal else 3
            kept = np.delete(x, range(first, first + size), axis=1)
            yield self._replace(arcs=self.arcs - 1, ideal=ideal), kept

    def with_ideal_arc(self, number: int, x: Floats) -> tuple["Candidate", Floats]:
        """And its coordinates, from this one's `x` (N, P): the arc keeps its time constant."""
        names = f"R{number}", f"CPE{number}_0", f"CPE{number}_1"
        r, q, alpha = map(circuit_of(self).position, names)
        log_tau = (x[:, r] + x[:, q]) / x[:, alpha]
        ideal = np.delete(x, alpha, axis=1)
        ideal[:, q] = log_tau - x[:, r]
        return self._replace(ideal=(*self.ideal, number)), ideal

    def is_in_order(self, x: Floats) -> np.ndarray:
        """(N,) whether the arcs in the coordinates `x` go from fast to slow, and then diffusion."""
        named = dict(zip(circuit_of(self).parameter_names, x.T, strict=True))
        log_times = []
        for n in range(1, self.arcs + 1):
            if n in self.ideal:
                log_times.append(named[f"R{n}"] + named[f"C{n}"])
            else:
                log_times.append((named[f"R{n}"] + named[f"CPE{n}_0"]) / named[f"CPE{n}_1"])
        log_times += [named[name] for name in ("Wo0_1", "Ws0_1") if name in named]
        steps = np.diff(np.reshape(log_times, (len(log_times), len(x))), axis=0)
        return np.asarray((steps > 0).all(axis=0))


# Where the search begins: the simplest circuits, and those that suit many cells.
FIRST_CANDIDATES = (
    Candidate("", 1, ""),
    Candidate("", 1, "W0", inside=True),
    Candidate("L0", 2, "CPE0"),
    Candidate("L0", 3, "CPE0"),
    Candidate("La0", 2, "CPE0"),
    Candidate("L0-p(R5,L5)", 2, "CPE0"),
)


@cache
def circuit_of(candidate: Candidate) -> Circuit:
    return Circuit(candidate.text)


def candidate_of(circuit: Circuit) -> Candidate | None:
    """The candidate that is written as this circuit is, if any."""
    names = circuit.parameter_names
    arcs = sum(name in names for name in ARC_RESISTANCES)
    ideal = tuple(number for number in ARC_NUMBERS if f"C{number}" in names)
    for lead, tail, inside in product(LEADS, TAILS, (False, True)):
        candidate = Candidate(lead, arcs, tail, "R6" in names, inside, ideal)
        if candidate.is_possible and candidate.text == circuit.text:
            return candidate
    return None


def parameter_names() -> set[str]:
    """Of all the candidates together."""
    some = [Candidate("", MAX_ARCS, "", loop=True, ideal=ideal) for ideal in ((), ARC_NUMBERS)]
    some += [Candidate(lead, 1, tail) for lead, tail in zip_longest(LEADS, TAILS, fillvalue="")]
    return {name for candidate in some for name in circuit_of(candidate).parameter_names}
