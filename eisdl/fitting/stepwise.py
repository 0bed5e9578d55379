"""A stepwise search of the candidate circuits, for the one with the most evidence.

Many searches run side by side, so that their fits can be batched: "auto" has one for each
spectrum, and "best" a single one. The caller's `Scorer` does the fitting.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.candidates import (
    ARC_NUMBERS,
    FIRST_CANDIDATES,
    LEAST_EXPONENT,
    Candidate,
    circuit_of,
)
from eisdl.fitting.problem import Bounds, Limits
from eisdl.spectra import Floats

_MOST_ROUNDS = 10
# So many of the best shapes are tried with ideal arcs.
_FINALISTS = 3

Option = Candidate | Circuit


@dataclass(frozen=True)
class SearchSpace:
    """The user's settings. A fixed value or a bound binds the candidates that have its parameter.

    `named` circuits compete with the built-in candidates, or alone if not `built_in`. A winner
    must have every parameter in `required`.
    """

    named: Sequence[Circuit] = ()
    built_in: bool = True
    fixed: Mapping[str, float] = field(default_factory=dict)
    bounds: Bounds = field(default_factory=dict)
    weighting: str = "modulus"
    required: Sequence[str] = ()

    def limits(self, circuit: Circuit) -> Limits:
        names = circuit.parameter_names
        fixed = {name: value for name, value in self.fixed.items() if name in names}
        bounds = {name: pair for name, pair in self.bounds.items() if name in names}
        limits = Limits.of(circuit, fixed, bounds)
        if self.built_in:
            unbounded = np.isnan(limits.lower) & np.isnan(limits.upper)
            limits.lower[circuit.is_exponent & unbounded] = LEAST_EXPONENT
        return limits

    def lacks(self, option: Option) -> int:
        """How many required parameters it lacks. An ideal arc is reached through its resistor."""
        wanted = set(self.required)
        if isinstance(option, Candidate):
            wanted |= {f"R{number}" for number in ARC_NUMBERS if f"C{number}" in self.required}
        return len(wanted - {*as_circuit(option).parameter_names})

    def faults(self, option: Option, x: Floats) -> Floats:
        """(N,) the parameters that it lacks, plus a half where its parts are out of order."""
        in_order = option.is_in_order(x) if isinstance(option, Candidate) else np.ones(len(x), bool)
        return self.lacks(option) + np.where(in_order, 0.0, 0.5)


class Trial(NamedTuple):
    """An option to be fitted for some of the searches, from `starts` (rows, P) or from nothing."""

    option: Option
    rows: np.ndarray
    starts: Floats | None = None


class Score(NamedTuple):
    """For each search, −2 ln of the circuit's posterior probability, and the fit's coordinates."""

    deviance: Floats
    coordinates: Floats


Scorer = Callable[[list[Trial]], list[Score]]


def stepwise(
    space: SearchSpace, count: int, scorer: Scorer
) -> tuple[list[Option], dict[Option, Score]]:
    """The winners of `count` searches at once, and every score, which is NaN if untried."""
    search = _Search(space, count, scorer)
    search.find_shape()
    search.try_ideal_arcs()
    for leader, is_leader in search.leaders(1).items():
        search.evaluate(search.with_a_part_less(leader, is_leader))
    options, ranks = rank_options(space, search.scores)
    return [options[index] for index in ranks[0]], search.scores


class _Search:
    """A mask named `is_leader` is (searches,), and true in those that a candidate leads."""

    def __init__(self, space: SearchSpace, count: int, scorer: Scorer) -> None:
        self.space, self.count, self.scorer = space, count, scorer
        self.scores: dict[Option, Score] = {}

    def evaluate(self, trials: list[Trial]) -> None:
        """Score the trials, and keep each option's best."""
        if not trials:
            return
        for trial, found in zip(trials, self.scorer(trials), strict=True):
            shape = self.count, found.coordinates.shape[1]
            untried = Score(np.full(self.count, np.nan), np.ones(shape))
            best = self.scores.setdefault(trial.option, untried)
            better = ~(best.deviance[trial.rows] <= found.deviance)  # also where it is untried
            best.deviance[trial.rows[better]] = found.deviance[better]
            best.coordinates[trial.rows[better]] = found.coordinates[better]

    def leaders(self, places: int, *, strict: bool = True) -> dict[Candidate, np.ndarray]:
        """The built-in candidates that hold one of the first `places` anywhere, and their masks."""
        options, ranks = rank_options(self.space, self.scores, strict=strict)
        found = {}
        for index in np.unique(ranks[:places]):
            option = options[index]
            is_tried = ~np.isnan(self.scores[option].deviance)
            is_leader = is_tried & (ranks[:places] == index).any(axis=0)
            if isinstance(option, Candidate) and is_leader.any():
                found[option] = is_leader
        return found

    def find_shape(self) -> None:
        """With a CPE in every arc: try each leader's neighbours, until none of them is better."""
        first: list[Option] = [*self.space.named, *FIRST_CANDIDATES]
        self.evaluate([Trial(option, np.arange(self.count)) for option in first])
        explored: dict[Candidate, np.ndarray] = {}
        for _ in range(_MOST_ROUNDS):
            trials = []
            wanted: dict[Candidate, np.ndarray] = {}  # each neighbour, and for which searches
            # The way to a sound circuit may lead through some with faults.
            leaders = [*self.leaders(1).items(), *self.leaders(1, strict=False).items()]
            for leader, is_leader in leaders:
                new = is_leader & ~explored.setdefault(leader, np.zeros(self.count, dtype=bool))
                explored[leader] |= new
                if new.any():
                    trials += self.with_a_part_less(leader, new)
                    for other in leader.neighbours():
                        wanted[other] = new | wanted.get(other, False)
            for other, searches in wanted.items():
                if other in self.scores:
                    searches &= np.isnan(self.scores[other].deviance)
                if searches.any():
                    trials.append(Trial(other, np.flatnonzero(searches)))
            self.evaluate(trials)

    def try_ideal_arcs(self) -> None:
        """Each starts from its CPE's fit, so that the arc stays the same process."""
        for number in ARC_NUMBERS:
            trials = []
            for leader, is_leader in self.leaders(_FINALISTS).items():
                if number <= leader.arcs:
                    x = self.scores[leader].coordinates[is_leader]
                    ideal, starts = leader.with_ideal_arc(number, x)
                    trials.append(Trial(ideal, np.flatnonzero(is_leader), starts))
            self.evaluate(trials)

    def with_a_part_less(self, leader: Candidate, is_leader: np.ndarray) -> list[Trial]:
        """From the leader's fit, since a search from nothing can miss the simpler minimum."""
        simpler = leader.with_a_part_less(self.scores[leader].coordinates[is_leader])
        return [Trial(other, np.flatnonzero(is_leader), starts) for other, starts in simpler]


def rank_options(
    space: SearchSpace, scores: Mapping[Option, Score], *, strict: bool = True
) -> tuple[list[Option], np.ndarray]:
    """The options, and (options, searches) their numbers from the best to the worst.

    If `strict`, the fewest faults come first.
    """
    # In a fixed order, so that a tie does not depend on the other searches.
    options = sorted(scores, key=lambda x: (len(as_circuit(x).units), as_circuit(x).text))
    deviance = np.array([scores[option].deviance for option in options])
    faults = np.where(np.isfinite(deviance), 0.0, np.inf)
    if strict:
        faults += [space.faults(option, scores[option].coordinates) for option in options]
    return options, np.lexsort((deviance, faults), axis=0)


def as_circuit(option: Option) -> Circuit:
    return circuit_of(option) if isinstance(option, Candidate) else option
