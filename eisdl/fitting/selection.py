"""Choosing a circuit, for a batch or for each spectrum, by a stepwise search of the candidates."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.fitting.batch import chunk_size, fit_chunk
from eisdl.fitting.candidates import FIRST, LEAST_EXPONENT, Candidate, circuit_of
from eisdl.fitting.criteria import LOOP_PENALTY, Evidence, shows_inductance, target_pct
from eisdl.fitting.linkk import floor_pct
from eisdl.fitting.problem import Bounds, Limits
from eisdl.fitting.sample import sample_rows, thinned
from eisdl.fitting.solver import map_chunks
from eisdl.spectra import Floats, Spectra

log = logging.getLogger(__name__)

# The search fits the first sample. Its best few candidates are then ranked on the second.
SEARCH_SAMPLE = 20
FINAL_SAMPLE = 120
FINALISTS = 6
# The search ends when this many of the best candidates have had their neighbours tried.
BEAM = 2
_MOST_ROUNDS = 8
_SHOWN = 8
# With fewer spectra the time is Python's own, and threads only wait for its lock.
_WORTH_THREADS = 6

Option = Candidate | Circuit


@dataclass(frozen=True)
class Contest:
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

    def evidence(self, spectra: Spectra, option: Option, *, together: bool = False) -> Evidence:
        """Spectra that are judged `together` lend each other starts, which mends missed minima."""
        circuit = _circuit(option)
        limits = self.limits(circuit)
        fits = fit_chunk(
            spectra, circuit, limits, self.weighting, thorough=not self.built_in, borrow=together
        )
        evidence = Evidence.of(spectra, circuit, limits, fits)
        handicap = option.handicap if isinstance(option, Candidate) else 0
        return evidence._replace(bic=evidence.bic + handicap * np.log(evidence.values.clip(1)))

    def lacks(self, option: Option) -> int:
        return len({*self.required} - {*_circuit(option).parameter_names})

    def penalty(self, option: Option) -> float:
        loop = isinstance(option, Candidate) and option.loop
        return LOOP_PENALTY * loop + 1e3 * self.lacks(option)


def best_circuit(spectra: Spectra, contest: Contest | None = None) -> Circuit:
    """The simplest circuit that reaches the batch's noise with identifiable parameters.

    It is chosen on a sample, and the ranking and the reason are logged.
    """
    contest = contest or Contest()
    final = thinned(spectra[sample_rows(spectra, FINAL_SAMPLE)])
    if not len(final):
        raise EisdlError(
            "No circuit can be chosen: every spectrum holds an impedance of zero, or one too "
            "large to square. Check that the right columns were read."
        )
    floors = floor_pct(final)
    floor = np.nan if np.isnan(floors).all() else float(np.nanmedian(floors))
    sample, tried = final[sample_rows(final, SEARCH_SAMPLE)], dict[Option, Evidence]()

    def score(option: Option) -> float:
        return tried[option].pooled(floor) + contest.penalty(option)

    def judge(wanted: Mapping[Option, object]) -> list[Floats]:
        options = list(wanted)

        def work(chunk: slice) -> list[Evidence]:
            return [contest.evidence(sample, option, together=True) for option in options[chunk]]

        if len(sample) < _WORTH_THREADS:
            with np.errstate(all="ignore"):
                found = work(slice(None))
        else:
            found = [one for [one] in map_chunks(work, len(options), 1, None)]
        tried.update(zip(options, found, strict=True))
        return [np.array([[score(x)], [tried[x].pooled(floor, doubt=False)]]) for x in options]

    _stepwise(contest, np.array([shows_inductance(final).mean() >= 0.25]), judge)
    count, ranked = len(tried), sorted(tried, key=score)
    if len(final) > len(sample):
        sample, ranked = final, ranked[:FINALISTS]
        judge(dict.fromkeys(ranked))
        ranked.sort(key=score)
    if contest.lacks(ranked[0]):
        raise EisdlError(f"No candidate has all of {', '.join(contest.required)}. Name a circuit.")
    if not np.isfinite(score(ranked[0])):
        raise EisdlError(
            f"No circuit can be chosen from {np.median(final.n_points):g} points a spectrum. "
            "Measure more frequencies, or name a small circuit such as R0-C1."
        )
    shown = [option for option in ranked[:_SHOWN] if np.isfinite(score(option))]
    header = f"Ranked on {len(sample)} of {len(spectra):,} spectra, from {count} candidates:"
    table = _ranking({_circuit(option): tried[option] for option in shown})
    log.info(
        "%s", "\n".join([header, *table, _reason(_circuit(ranked[0]), tried[ranked[0]], floor)])
    )
    return _circuit(ranked[0])


def circuit_for_each(spectra: Spectra, contest: Contest) -> dict[Circuit, np.ndarray]:
    """The rows that each circuit suits best. The user's own list is ranked by BIC alone."""

    def work(chunk: slice) -> list[Option]:
        part = thinned(spectra[chunk]) if contest.built_in else spectra[chunk]
        floors = floor_pct(part) if contest.built_in else None

        def judge(wanted: Mapping[Option, np.ndarray]) -> Iterator[Floats]:
            for option, rows in wanted.items():
                evidence = contest.evidence(part[rows], option)
                score = evidence.bic if floors is None else evidence.each(floors[rows])
                yield np.array([score + contest.penalty(option), evidence.bic])

        return _stepwise(contest, shows_inductance(part), lambda wanted: list(judge(wanted)))

    parts = map_chunks(work, len(spectra), chunk_size(spectra) // 2, "Choosing")
    texts = pd.Series([_circuit(option).text for part in parts for option in part])
    wins = [f"{count:9,d}  {text}" for text, count in texts.value_counts().head(_SHOWN).items()]
    log.info("%s", "\n".join([" best for  circuit", *wins]))
    return {Circuit(text): np.flatnonzero(texts == text) for text in texts.unique()}


def _stepwise(
    contest: Contest,
    inductive: np.ndarray,
    judge: Callable[[dict[Option, np.ndarray]], list[Floats]],
) -> list[Option]:
    """The winners of several searches at once. `judge` scores each option for some of them.

    It gives (2, searches): the score, then one that ignores doubt, whose leader is followed too,
    since the way to a sound circuit may lead through doubtful ones. Lossy inductance is tried only
    where the sweep is `inductive`: elsewhere it would stand in for an arc.
    """
    count = len(inductive)
    scores: dict[Option, Floats] = {}
    first: list[Option] = [*contest.own, *FIRST * contest.built_in]
    wanted = dict.fromkeys(first, np.ones(count, dtype=bool))
    for _ in range(_MOST_ROUNDS):
        new = {}
        for option, asked in wanted.items():
            untried = np.isnan(scores.setdefault(option, np.full((2, count), np.nan))[0])
            if isinstance(option, Candidate) and option.is_lossy and not contest.required:
                untried &= inductive
            if (asked & untried).any():
                new[option] = np.flatnonzero(asked & untried)
        if not new:
            break
        for (option, rows), found in zip(new.items(), judge(new), strict=True):
            scores[option][:, rows] = found
        # In a fixed order, so that a tie does not depend on the other searches.
        options = sorted(scores, key=lambda x: (len(_circuit(x).units), _circuit(x).text))
        table = np.array([scores[option] for option in options])
        ranks = table.argsort(axis=0, kind="stable")
        leaders = np.vstack([ranks[:BEAM, 0], ranks[:1, 1]])
        wanted = {}
        for index in np.unique(leaders):
            leads = (leaders == index).any(axis=0) & np.isfinite(table[index, 0])
            leader = options[index]
            for other in leader.neighbours() if isinstance(leader, Candidate) else ():
                wanted[other] = wanted.get(other, False) | leads
    return [options[index] for index in leaders[0]]


def _circuit(option: Option) -> Circuit:
    return circuit_of(option) if isinstance(option, Candidate) else option


def _ranking(evidence: Mapping[Circuit, Evidence]) -> list[str]:
    first = next(iter(evidence.values()))
    lines = ["  parameters  residual, %  doubtful fits    ΔBIC  circuit"]
    for circuit, own in evidence.items():
        both = np.isfinite(own.bic) & np.isfinite(first.bic)
        excess = np.mean(own.bic[both] - first.bic[both])
        lines.append(
            f"{len(circuit.units):12d} {np.nanmedian(own.residual_pct):12.3g} "
            f"{own.doubtful_share:14.0%} {excess:7.1f}  {circuit}"
        )
    return lines


def _reason(circuit: Circuit, evidence: Evidence, floor: float) -> str:
    residual = np.nanmedian(evidence.residual_pct)
    if np.isnan(floor):
        fit = f"There are too few points to judge the noise; its median residual is {residual:.2g}%"
    else:
        verb = "reaches" if residual <= target_pct(floor) else "comes near to"
        verb = "does not reach" if residual > 2 * target_pct(floor) else verb
        fit = f"It {verb} the noise, at {residual:.2g}% where Lin-KK leaves {floor:.2g}%"
    return (
        f"Chose {circuit}. {fit}, and {1 - evidence.doubtful_share:.0%} of its fits keep R0 and "
        "have every parameter identifiable. The others fit worse, gain too little for their "
        "extra parameters, or leave more fits in doubt."
    )
