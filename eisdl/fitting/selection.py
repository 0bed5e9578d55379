"""Choosing one circuit for a batch, by its Bayesian evidence, and learning the batch's prior."""

import logging
from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.candidates import Candidate, candidate_of
from eisdl.fitting.choice_text import doubt_note, ranking_text
from eisdl.fitting.evidence import Noise, circuit_deviance, fit_alone, has_enough_points
from eisdl.fitting.misfit import is_misfit
from eisdl.fitting.physical_prior import anchors
from eisdl.fitting.pooling import Pooled, effective_sample_size, pool
from eisdl.fitting.problem import Limits, Problem
from eisdl.fitting.ranking import Ranked, ambiguous, not_ruled_out, simplest_first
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
# So many circuits that the first sample does not rule out are ranked again, on so many spectra.
_FINALISTS, _FINAL_SAMPLE = 8, 160
PRIOR_SAMPLE, _PRIOR_ROUNDS = 400, 10


class Choice(NamedTuple):
    """`ambiguous` names the values that differ in a circuit which the batch does not rule out."""

    circuit: Circuit
    limits: Limits
    prior: BatchPrior
    ambiguous: tuple[str, ...] = ()


def choose(
    spectra: Spectra, space: SearchSpace | None = None, checked: Validity | None = None
) -> Choice:
    """The simplest of the batch's most probable circuits. The ranking and any doubt are logged."""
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
    ranked, options = scorer.ranked(scores), {as_circuit(option).text: option for option in scores}
    finalists = not_ruled_out(ranked)[:_FINALISTS]
    if len(finalists) > 1 and len(larger := _sample(spectra, _FINAL_SAMPLE)) > len(sample):
        final = _Scorer(larger, space)
        trials = [
            Trial(options[entry.circuit.text], np.arange(1), entry.fits.prior.centre[None])
            for entry in finalists
        ]
        found = zip(trials, final.score_all(trials), strict=True)
        ranked = final.ranked({trial.option: score for trial, score in found}) or ranked
    ranked = simplest_first(ranked)
    unsettled = ambiguous(ranked)
    log.info("%s", ranking_text(ranked, len(scores), checked or validity(spectra)))
    if note := doubt_note(ranked[0], unsettled):
        log.warning("%s", note)
    circuit, limits = ranked[0].circuit, space.limits(ranked[0].circuit)
    # Afresh, so that naming this circuit gives the same values.
    prior = learn_prior(spectra, circuit, limits, space.weighting)
    return Choice(circuit, limits, prior, tuple(unsettled))


class _Scorer:
    """Scores a circuit by pooling its fits to the sample. It serves a single search."""

    def __init__(self, sample: Spectra, space: SearchSpace) -> None:
        self.sample, self.space, self.noise = sample, space, Noise.of(sample, space.weighting)
        # A circuit may be tried more than once, so its fits are kept by their deviance.
        self.fits: dict[tuple[Option, float], Pooled] = {}

    def ranked(self, scores: dict[Option, Score]) -> list[Ranked]:
        """The best, and then the others that have no fault."""
        options, ranks = rank_options(self.space, scores)
        checked, weighting = validity(self.sample), self.space.weighting
        ranked: list[Ranked] = []
        for option in (options[index] for index in ranks.ravel()):
            [deviance], centre = scores[option]
            if np.isfinite(deviance) and (not ranked or self.space.faults(option, centre) == 0):
                fits = self.fits[option, deviance]
                # Another weighting's residuals cannot be set beside Lin-KK's.
                misfits = is_misfit(fits.residual_pct, checked) & (weighting == "modulus")
                ranked.append(Ranked(as_circuit(option), deviance, fits, float(misfits.mean())))
        return ranked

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


def learn_prior(spectra: Spectra, circuit: Circuit, limits: Limits, weighting: str) -> BatchPrior:
    """From a sample of the batch."""
    sample = _sample(spectra, PRIOR_SAMPLE)
    noise, option = Noise.of(sample, weighting), candidate_of(circuit) or circuit
    with np.errstate(all="ignore"):
        centres = _first_centres(option, sample, limits, weighting, noise)
        if isinstance(option, Candidate):
            centres = _likeliest_centre(option, sample, limits, weighting, centres)
        problem = Problem.of(circuit, sample, limits, weighting)
        found = pool(problem, limits, noise, centres, _PRIOR_ROUNDS)
    if found is None:
        raise EisdlError(
            f"The fits of {circuit} cannot be pooled, as some are not finite. Name a circuit and "
            "fit it without pooling, to see which."
        )
    return found.prior


def _likeliest_centre(
    candidate: Candidate, spectra: Spectra, limits: Limits, weighting: str, centres: Floats
) -> Floats:
    """(1, P): each of `centres` is pooled on a few spectra, as they may lead to other minima."""
    sample = _sample(spectra, RANKING_SAMPLE)
    scorer = _Scorer(sample, SearchSpace(weighting=weighting))
    # As in the search, an ideal arc also starts from its CPE's fit.
    step, centre = candidate._replace(ideal=()), None
    for number in candidate.ideal:
        fitted = scorer.score(Trial(step, np.arange(1), centre)).coordinates
        step, centre = step.with_ideal_arc(number, fitted)
    starts = centres if centre is None else np.vstack([centres, centre])
    problem = Problem.of(as_circuit(candidate), sample, limits, weighting)
    found = [pool(problem, limits, scorer.noise, x[None], _RANKING_ROUNDS) for x in starts]

    def rank(fits: Pooled) -> tuple[bool, float]:
        return not candidate.is_in_order(fits.prior.centre[None])[0], fits.deviance

    best = min(filter(None, found), key=rank, default=None)
    return centres if best is None else best.prior.centre[None]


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
