"""A stepwise search of the candidate circuits, for the one with the most evidence."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.candidates import ARCS, FIRST, LEAST_EXPONENT, Candidate, circuit_of
from eisdl.fitting.problem import Bounds, Limits
from eisdl.spectra import Floats

_MOST_ROUNDS = 10
# So many of the best shapes are tried with ideal arcs.
_FINALISTS = 3

Option = Candidate | Circuit


@dataclass(frozen=True)
class SearchSpace:
    """The user's settings. A fixed value or a bound binds the candidates that have its parameter.

    `own` circuits compete with the built-in candidates, or alone if not `built_in`. A winner must
    have every parameter in `required`.
    """

    own: Sequence[Circuit] = ()
    built_in: bool = True
    fixed: Mapping[str, float] = field(default_factory=dict)
    bounds: Bounds = field(default_factory=dict)
    weighting: str = "modulus"
    required: Sequence[str] = ()

    def limits(self, circuit: Circuit) -> Limits:
        names = circuit.parameter_names
        fixed = {name: value for name, value in self.fixed.items() if name in names}
        limits = Limits.of(circuit, fixed, {k: v for k, v in self.bounds.items() if k in names})
        if self.built_in:
            limits.lower[circuit.is_exponent & np.isnan(limits).all(axis=0)] = LEAST_EXPONENT
        return limits

    def lacks(self, option: Option) -> int:
        """How many required parameters it lacks. An ideal arc is reached through its resistor."""
        resistors = {f"R{number}" for number in ARCS[1:] if f"C{number}" in self.required}
        wanted = {*self.required, *(resistors if isinstance(option, Candidate) else ())}
        return len(wanted - {*as_circuit(option).parameter_names})

    def faults(self, option: Option, x: Floats) -> np.ndarray:
        """(N,) two for each parameter that it lacks, and one if its parts are out of order."""
        in_order = option.is_in_order(x) if isinstance(option, Candidate) else np.ones(len(x), bool)
        return 2 * self.lacks(option) + ~in_order


class Trial(NamedTuple):
    """An option to be fitted for some of the searches, from `starts` (rows, P) or from nothing."""

    option: Option
    rows: np.ndarray
    starts: Floats | None = None


class Score(NamedTuple):
    """For each search, −2 ln of the circuit's posterior probability, and the fit's coordinates."""

    deviance: Floats
    coordinates: Floats


def stepwise(
    space: SearchSpace, count: int, judge: Callable[[list[Trial]], list[Score]]
) -> tuple[list[Option], dict[Option, Score]]:
    """The winners of `count` searches at once, and every score; NaN where an option was not tried.

    The shape is found first, with a CPE in every arc. Each arc is then tried as an ideal one, from
    that fit, so that it stays the same process. Last, the winner is tried with each part less.
    """
    scores: dict[Option, Score] = {}

    def attempt(trials: list[Trial]) -> None:
        for (option, rows, _), found in zip(trials, judge(trials) if trials else [], strict=True):
            size = found.coordinates.shape[1]
            own = scores.setdefault(option, Score(np.full(count, np.nan), np.ones((count, size))))
            better = ~(own.deviance[rows] <= found.deviance)
            own.deviance[rows[better]] = found.deviance[better]
            own.coordinates[rows[better]] = found.coordinates[better]

    def simpler(leader: Option, leads: np.ndarray) -> list[Trial]:
        if not isinstance(leader, Candidate):
            return []
        others = leader.with_a_part_less(scores[leader].coordinates[leads])
        return [Trial(other, np.flatnonzero(leads), starts) for other, starts in others]

    first: list[Option] = [*space.own, *FIRST] if space.built_in else [*space.own]
    attempt([Trial(option, np.arange(count)) for option in first])
    # For each option, the searches in which it has led.
    led: dict[Option, np.ndarray] = {}
    for _ in range(_MOST_ROUNDS):
        trials, wanted = [], dict[Option, np.ndarray]()
        # The way to a sound circuit may lead through some with faults.
        sound, closest = _leaders(space, scores, 1), _leaders(space, scores, 1, strict=False)
        for leader, leads in *sound.items(), *closest.items():
            new = leads & ~led.setdefault(leader, np.zeros(count, dtype=bool))
            led[leader] |= new
            if isinstance(leader, Candidate) and new.any():
                for other in leader.neighbours():
                    wanted[other] = new | wanted.get(other, False)
                # A search from nothing can miss a minimum, and must not leave a spare part in.
                trials += simpler(leader, new)
        for option, rows in wanted.items():
            untried = rows & np.isnan(scores[option].deviance) if option in scores else rows
            if untried.any():
                trials.append(Trial(option, np.flatnonzero(untried)))
        attempt(trials)
    for number in ARCS[1:]:
        trials = []
        for leader, leads in _leaders(space, scores, _FINALISTS).items():
            if isinstance(leader, Candidate) and number <= leader.arcs:
                ideal, starts = leader.with_ideal_arc(number, scores[leader].coordinates[leads])
                trials.append(Trial(ideal, np.flatnonzero(leads), starts))
        attempt(trials)
    for leader, leads in _leaders(space, scores, 1).items():
        attempt(simpler(leader, leads))
    options, ranks = ranking(space, scores)
    return [options[index] for index in ranks[0]], scores


def ranking(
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


def _leaders(
    space: SearchSpace, scores: Mapping[Option, Score], count: int, *, strict: bool = True
) -> dict[Option, np.ndarray]:
    """For each option that is among the best `count` of some searches, (searches,) of which."""
    options, ranks = ranking(space, scores, strict=strict)
    leaders = {
        options[i]: (ranks[:count] == i).any(axis=0) & ~np.isnan(scores[options[i]].deviance)
        for i in np.unique(ranks[:count])
    }
    return {option: leads for option, leads in leaders.items() if leads.any()}
