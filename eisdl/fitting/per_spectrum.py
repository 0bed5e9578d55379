"""A circuit for each spectrum, whatever the rest of its batch: by `auto`, or from a list."""

import logging
from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.batch import chunk_size, fit_chunk
from eisdl.fitting.evidence import (
    Noise,
    bic,
    circuit_deviance,
    deviance_alone,
    fit_alone,
    has_enough_points,
)
from eisdl.fitting.problem import Problem
from eisdl.fitting.results import Fits, summarise
from eisdl.fitting.sample import thinned
from eisdl.fitting.search import polish
from eisdl.fitting.solver import map_chunks
from eisdl.fitting.stepwise import Score, SearchSpace, Trial, as_circuit, stepwise
from eisdl.spectra import Spectra

log = logging.getLogger(__name__)

_SHOWN = 8


class Group(NamedTuple):
    """The spectra that a circuit suits best, and their fits."""

    circuit: Circuit
    rows: np.ndarray
    fits: Fits


def fit_each(spectra: Spectra, space: SearchSpace) -> list[Group]:
    """From the smallest circuit to the largest."""

    def work(chunk: slice) -> list[Group]:
        choose = _by_evidence if space.built_in else _by_bic
        found = choose(spectra[chunk], space)
        return [group._replace(rows=group.rows + chunk.start) for group in found]

    parts: dict[str, list[Group]] = {}
    for found in map_chunks(work, len(spectra), chunk_size(spectra) // 2, "Choosing"):
        for group in found:
            parts.setdefault(group.circuit.text, []).append(group)
    groups = []
    for pieces in parts.values():
        circuits, rows, fits = zip(*pieces, strict=True)
        groups.append(Group(circuits[0], np.hstack(rows), Fits.concat(fits)))
    commonest = sorted(groups, key=lambda group: -len(group.rows))[:_SHOWN]
    wins = [f"{len(group.rows):9,d}  {group.circuit}" for group in commonest]
    log.info("%s", "\n".join([" best for  circuit", *wins]))
    return sorted(groups, key=lambda group: (len(group.circuit.units), group.circuit.text))


def _by_bic(spectra: Spectra, space: SearchSpace) -> list[Group]:
    """The user's own circuits, fitted as if each were named alone."""
    circuits = sorted(space.named, key=lambda circuit: (len(circuit.units), circuit.text))
    fits, scores = [], []
    for circuit in circuits:
        fits.append(fit_chunk(spectra, circuit, space.limits(circuit), space.weighting))
        scores.append(bic(fits[-1].cost, spectra.n_points, space.limits(circuit)))
    best = np.argmin(scores, axis=0)
    return [
        Group(circuits[i], np.flatnonzero(best == i), fits[i].take(best == i))
        for i in np.unique(best)
    ]


def _by_evidence(spectra: Spectra, space: SearchSpace) -> list[Group]:
    """A stepwise search for each spectrum on thinned points, and then a fit to all its points."""
    few = thinned(spectra)
    noise = Noise.of(few, space.weighting)

    def score(trial: Trial) -> Score:
        circuit, their_noise = as_circuit(trial.option), noise.take(trial.rows)
        limits = space.limits(circuit)
        problem = Problem.of(circuit, few[trial.rows], limits, space.weighting)
        problem, found = fit_alone(problem, limits, their_noise, trial.starts)
        deviance = deviance_alone(problem, found, limits, their_noise) + circuit_deviance(limits)
        usable = has_enough_points(problem.n_points, limits) & np.isfinite(deviance)
        return Score(np.where(usable, deviance, np.inf), found.coordinates)

    winners, scores = stepwise(space, len(spectra), lambda trials: [score(x) for x in trials])
    groups = []
    for option in dict.fromkeys(winners):
        circuit, rows = as_circuit(option), np.flatnonzero([x == option for x in winners])
        limits, won = space.limits(circuit), spectra[rows]
        problem = Problem.of(circuit, won, limits, space.weighting)
        starts = scores[option].coordinates[rows]
        problem, found = fit_alone(problem, limits, Noise.of(won, space.weighting), starts)
        found = polish(problem, np.arange(len(rows)), found.coordinates)
        groups.append(Group(circuit, rows, summarise(problem, found, limits)))
    return groups
