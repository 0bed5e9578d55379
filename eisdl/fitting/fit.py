"""Fitting a circuit to spectra, with no guess and no trained model."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.fitting.problem import Bounds, Limits, Problem, check_weighting
from eisdl.fitting.results import Fits, fit_columns, summarise, warn_unconverged
from eisdl.fitting.search import search
from eisdl.fitting.selection import AUTO_CANDIDATES, choose_by_bic
from eisdl.fitting.solver import map_chunks
from eisdl.spectra import Spectra

# Points in a chunk: enough to hide Python's overhead, few enough to keep the bar moving.
_CHUNK_POINTS = 10_000


def fit(
    spectra: Spectra,
    circuit: str | Circuit | Sequence[str | Circuit],
    *,
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    window_hz: tuple[float, float] | None = None,
    weighting: str = "modulus",
) -> pd.DataFrame:
    """A row a spectrum: labels, each parameter and its `_stderr`, `residual_pct` and flags.

    `circuit` is a string, a preset, "auto" or a list of candidates. With candidates, each
    spectrum gets the one with the lowest BIC, named in the column `circuit`. `bounds` maps a
    parameter to (lower, upper), either of which may be None.
    """
    circuits = candidates(circuit)
    limits = [_limits(each, circuits, fixed or {}, bounds or {}) for each in circuits]
    check_weighting(weighting)
    spectra.require_some("fit")
    if window_hz is not None:
        spectra = _window(spectra, *window_hz)
    if len(circuits) == 1:
        columns = fit_columns(circuits[0], fit_all(spectra, circuits[0], limits[0], weighting))
    else:
        pairs = zip(circuits, limits, strict=True)
        results = ((each, own, fit_all(spectra, each, own, weighting)) for each, own in pairs)
        columns = choose_by_bic(results, spectra.n_points)
    table = spectra.with_results(columns)
    warn_unconverged(table)
    return table


def candidates(circuit: str | Circuit | Sequence[str | Circuit]) -> list[Circuit]:
    given = [circuit] if isinstance(circuit, str | Circuit) else list(circuit)
    if not given:
        raise EisdlError("No circuit is given. Name a circuit string, a preset or auto.")
    expanded = (AUTO_CANDIDATES if str(each).lower() == "auto" else [each] for each in given)
    return list({c.text: c for group in expanded for c in map(Circuit, group)}.values())


def fit_all(spectra: Spectra, circuit: Circuit, limits: Limits, weighting: str) -> Fits:
    def work(chunk: slice) -> Fits:
        problem = Problem.of(circuit, spectra[chunk], limits, weighting)
        return summarise(problem, search(problem, np.arange(len(problem.z))), limits)

    size = _CHUNK_POINTS // max(int(spectra.n_points.mean()), 10)
    return Fits.concat(map_chunks(work, len(spectra), size, "Fitting"))


def _limits(
    circuit: Circuit, among: list[Circuit], fixed: Mapping[str, float], bounds: Bounds
) -> Limits:
    """Among candidates, a limit binds those that have its parameter."""
    others = {name for each in among for name in each.parameter_names}
    others -= set(circuit.parameter_names)
    return Limits.of(
        circuit,
        {name: value for name, value in fixed.items() if name not in others},
        {name: pair for name, pair in bounds.items() if name not in others},
    )


def _window(spectra: Spectra, low_hz: float, high_hz: float) -> Spectra:
    windowed = spectra.window(low_hz, high_hz)
    if not windowed.mask.any():
        raise EisdlError(
            f"No point lies between {low_hz:g} and {high_hz:g} Hz. The spectra span "
            f"{np.nanmin(spectra.frequency_hz):g} to {np.nanmax(spectra.frequency_hz):g} Hz."
        )
    return windowed
