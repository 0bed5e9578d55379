"""Choosing one circuit for a batch, by its Bayesian evidence, and learning the batch's prior."""

import logging
from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.candidates import Candidate
from eisdl.fitting.evidence import Noise, circuit_deviance, fit_alone, has_enough_points
from eisdl.fitting.physical_prior import anchors
from eisdl.fitting.pooling import Pooled, effective_sample_size, pool
from eisdl.fitting.problem import Limits, Problem
from eisdl.fitting.ranking import Ranked, doubt_note, ranking_text
from eisdl.fitting.sample import sample_rows, thinned
from eisdl.fitting.solver import map_chunks
from eisdl.fitting.stepwise import (
    Option,
    Score,
    SearchSpace,
    Trial,
    as_circuit,
    rank_options,
    stepwise,
)
from eisdl.fitting.validity import Validity, validity
from eisdl.spectra import Floats, Spectra

log = logging.getLogger(__name__)

# Fewer cannot show even one arc.
_LEAST_POINTS = 3
# Spectra that are fitted from nothing, to give the others their starting values.
START_SAMPLE = 4
# Spectra, and rounds of pooling: to rank the circuits, and to learn the winner's prior.
RANKING_SAMPLE, _RANKING_ROUNDS = 48, 5
PRIOR_SAMPLE, _PRIOR_ROUNDS = 400, 10


class Choice(NamedTuple):
    circuit: Circuit
    limits: Limits
    prior: BatchPrior


def choose(
    spectra: Spectra, space: SearchSpace | None = None, checked: Validity | None = None
) -> Choice:
    """The most probable circuit for the whole batch. The ranking and any doubt are logged."""
    space = space or SearchSpace()
    sample = _sample(spectra, RANKING_SAMPLE)
    scorer = _Scorer(sample, space)
    [winner], scores = stepwise(space, 1, scorer.score_all)
    if np.isinf(scores[winner].deviance.item()) or np.median(sample.n_points) < _LEAST_POINTS:
        raise EisdlError(
            f"No circuit can be chosen from {np.median(sample.n_points):g} points a spectrum. "
            "Measure more frequencies, or name a small circuit such as R0-C1."
        )
    if space.lacks(winner):
        raise EisdlError(f"No candidate has all of {', '.join(space.required)}. Name a circuit.")
    options, ranks = rank_options(space, scores)
    ranked = []
    for index in ranks.ravel():
        option = options[index]
        [deviance], centre = scores[option]
        if option == winner or (np.isfinite(deviance) and space.faults(option, centre) == 0):
            ranked.append(Ranked(as_circuit(option), deviance, scorer.fits[option, deviance]))
    log.info("%s", ranking_text(ranked, len(scores), checked or validity(spectra)))
    if note := doubt_note(ranked):
        log.warning("%s", note)
    circuit, centres = as_circuit(winner), scores[winner].coordinates
    limits = space.limits(circuit)
    return Choice(circuit, limits, learn_prior(spectra, circuit, limits, space.weighting, centres))


class _Scorer:
    """Scores a circuit by pooling its fits to the sample. It serves a single search."""

    def __init__(self, sample: Spectra, space: SearchSpace) -> None:
        self.sample, self.space, self.noise = sample, space, Noise.of(sample, space.weighting)
        # A circuit may be tried more than once, so its fits are kept by their deviance.
        self.fits: dict[tuple[Option, float], Pooled] = {}

    def score_all(self, trials: list[Trial]) -> list[Score]:
        return map_chunks(lambda chunk: self.score(trials[chunk.start]), len(trials), 1, None)

    def score(self, trial: Trial) -> Score:
        sample, weighting, circuit = self.sample, self.space.weighting, as_circuit(trial.option)
        limits = self.space.limits(circuit)
        unusable = Score(np.array([np.inf]), np.ones((1, len(circuit.units))))
        if not has_enough_points(np.median(sample.n_points), limits):
            return unusable
        centres = trial.starts
        if centres is None:
            centres = _first_centres(trial.option, sample, limits, weighting, self.noise)
        problem = Problem.of(circuit, sample, limits, weighting)
        found = pool(problem, limits, self.noise, centres, _RANKING_ROUNDS)
        if found is None:
            return unusable
        deviance = found.deviance + effective_sample_size(len(sample)) * circuit_deviance(limits)
        self.fits[trial.option, deviance] = found
        return Score(np.array([deviance]), found.prior.centre[None])


def learn_prior(
    spectra: Spectra,
    circuit: Circuit,
    limits: Limits,
    weighting: str,
    centres: Floats | None = None,
) -> BatchPrior:
    """From a sample of the batch. `centres` (S, P) are likely centres, if any are known."""
    sample = _sample(spectra, PRIOR_SAMPLE)
    noise = Noise.of(sample, weighting)
    with np.errstate(all="ignore"):
        if centres is None:
            centres = _first_centres(circuit, sample, limits, weighting, noise)
        problem = Problem.of(circuit, sample, limits, weighting)
        found = pool(problem, limits, noise, centres, _PRIOR_ROUNDS)
    if found is None:
        raise EisdlError(
            f"The fits of {circuit} cannot be pooled, as some are not finite. Name a circuit and "
            "fit it without pooling, to see which."
        )
    return found.prior


def _sample(spectra: Spectra, count: int) -> Spectra:
    rows = sample_rows(spectra, count)
    if not len(rows):
        raise EisdlError(
            "No circuit can be fitted: every spectrum holds an impedance of zero, or one too "
            "large to square. Check that the right columns were read."
        )
    return thinned(spectra[rows])


def _first_centres(
    option: Option, sample: Spectra, limits: Limits, weighting: str, noise: Noise
) -> Floats:
    """A few spectra's own fits, less their anchors. Those in order are preferred."""
    rows = sample_rows(sample, START_SAMPLE)
    problem = Problem.of(as_circuit(option), sample[rows], limits, weighting)
    _, found = fit_alone(problem, limits, noise.take(rows))
    centres = found.coordinates - anchors(problem)
    if isinstance(option, Candidate) and (in_order := option.is_in_order(centres)).any():
        return centres[in_order]
    return centres
