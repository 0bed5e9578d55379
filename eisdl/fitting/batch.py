"""Fitting one circuit to each of many spectra."""

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.physical_bounds import prefer_physical
from eisdl.fitting.problem import Limits, Problem, Solution
from eisdl.fitting.results import Fits, summarise
from eisdl.fitting.search import search
from eisdl.fitting.solver import map_chunks
from eisdl.spectra import Spectra

# Points in a chunk: enough to hide Python's overhead, few enough to keep the bar moving.
_CHUNK_POINTS = 10_000
# And entries of JᵀJ, so that memory is bounded for a circuit of any size.
_CHUNK_ENTRIES = 100_000


def fit_all(
    spectra: Spectra,
    circuit: Circuit,
    limits: Limits,
    weighting: str,
    prior: BatchPrior | None = None,
) -> Fits:
    """The best fit of each spectrum, in chunks on every core."""
    size = min(chunk_size(spectra), _CHUNK_ENTRIES // len(circuit.units) ** 2)

    def work(chunk: slice) -> Fits:
        return fit_chunk(spectra[chunk], circuit, limits, weighting, prior)

    return Fits.concat(map_chunks(work, len(spectra), size, "Fitting"))


def fit_chunk(
    spectra: Spectra,
    circuit: Circuit,
    limits: Limits,
    weighting: str,
    prior: BatchPrior | None = None,
) -> Fits:
    problem = Problem.of(circuit, spectra, limits, weighting)
    best = Solution.unsolved(len(spectra), len(circuit.units))
    # With fewer numbers than parameters, a spectrum stays unsolved.
    rows = np.flatnonzero(2 * problem.n_points >= limits.free_count)
    if prior is None:
        if len(rows):
            best[rows] = search(problem, rows)
        problem, best = prefer_physical(problem, best, limits)
        return summarise(problem, best, limits)
    problem = prior.on(problem)
    if len(rows):
        # Most fits lie near the centre. The search is for the odd spectrum.
        centres = prior.centre + prior.anchors(problem)[rows]
        best[rows] = search(problem, rows, thorough=False, first=centres)
    return summarise(problem, best, limits, prior=prior)


def chunk_size(spectra: Spectra) -> int:
    return _CHUNK_POINTS // max(int(spectra.n_points.mean()), 10)
