"""The circuits that `best` and `auto` choose from, and which of them are neighbours.

A part has one name in all of them, so that a fixed value or a bound can refer to it.
"""

from functools import cache
from itertools import zip_longest
from typing import NamedTuple

from eisdl.circuits.circuit import Circuit

# None, ideal, and three kinds of lossy inductance.
LEADS = ("", "L0", "La0", "p(R5,L5)", "L0-p(R5,L5)")
ARCS = (1, 2, 3, 4)
# None, semi-infinite (ideal, or of any slope), finite, and a slope that ends in a capacitor.
TAILS = ("", "W0", "CPE0", "Wo0", "Ws0", "CPE0-C0")
# A branch across the last arc, so that R0 stays the high-frequency resistance.
LOOP = "R6-L6"
# A flatter CPE is a resistor in disguise, and takes R0's place.
LEAST_EXPONENT = 0.3


class Candidate(NamedTuple):
    """With `ideal`, the last arc has a capacitor: a small arc seldom shows its exponent."""

    lead: str
    arcs: int
    tail: str
    loop: bool
    ideal: bool = False

    @property
    def text(self) -> str:
        arcs = [f"R{number},CPE{number}" for number in range(1, self.arcs + 1)]
        arcs[-1] = arcs[-1].replace("CPE", "C" if self.ideal else "CPE")
        arcs[-1] += f",{LOOP}" * self.loop
        return "-".join(filter(None, ["R0", self.lead, *(f"p({arc})" for arc in arcs), self.tail]))

    @property
    def is_lossy(self) -> bool:
        return self.lead in LEADS[2:]

    @property
    def handicap(self) -> float:
        """Added to its count of parameters in BIC, so that a plain arc wins a tie.

        An ideal arc and Ws are each an arc with one parameter fewer.
        """
        return 0.6 * self.ideal + 1.5 * (self.tail == "Ws0")

    def neighbours(self) -> list["Candidate"]:
        """Those that differ in one choice, or trade arcs for a tail or a lead for a loop."""
        near = [
            *(self._replace(lead=lead) for lead in LEADS),
            *(self._replace(tail=tail) for tail in TAILS),
            *(self._replace(arcs=self.arcs + step) for step in (-1, 1)),
            self._replace(loop=not self.loop),
            self._replace(ideal=not self.ideal),
            self._replace(arcs=self.arcs + 1, ideal=True),
            self._replace(arcs=self.arcs - 1, ideal=False),
            *(self._replace(loop=True, lead=lead) for lead in LEADS[:2] if self.is_lossy),
            self._replace(arcs=self.arcs + 1, tail=""),
            *(self._replace(arcs=self.arcs - 1, tail=tail) for tail in TAILS[1:]),
            *(self._replace(arcs=self.arcs - 2, tail=tail) for tail in ("Wo0", "Ws0")),
        ]
        return [other for other in near if other.arcs in ARCS and other != self]


# Where the search begins: the simplest circuit, and three that suit many cells.
FIRST = (
    Candidate("", 1, "", False),
    Candidate("L0", 2, "CPE0", False),
    Candidate("La0", 2, "CPE0", False),
    Candidate("L0-p(R5,L5)", 2, "CPE0", False, ideal=True),
)


@cache
def circuit_of(candidate: Candidate) -> Circuit:
    return Circuit(candidate.text)


def parameter_names() -> set[str]:
    """Of all the candidates together."""
    some = [Candidate("", arcs, "", True, ideal) for arcs in ARCS for ideal in (False, True)]
    some += [
        Candidate(lead, 1, tail, False) for lead, tail in zip_longest(LEADS, TAILS, fillvalue="")
    ]
    return {name for candidate in some for name in circuit_of(candidate).parameter_names}
