"""Choosing among candidate circuits by the Bayesian information criterion."""

import logging
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.fitting.problem import Limits
from eisdl.fitting.results import Fits, fit_columns
from eisdl.spectra import Floats

log = logging.getLogger(__name__)

# One to four arcs, with and without an inductor and a diffusion tail. A part has one name in all.
AUTO_CANDIDATES = [
    "R0" + inductor + "".join(f"-p(R{arc},CPE{arc})" for arc in range(1, arcs + 1)) + tail
    for arcs in range(1, 5)
    for inductor in ("", "-L0")
    for tail in ("", "-CPE0")
]
# No instrument is better than this relative error; below it, rounding would pick the circuit.
_NOISE_FLOOR = 1e-5


def bic(cost: Floats, n_points: np.ndarray, n_parameters: int) -> Floats:
    """m ln(cost / m) + k ln m, for m = 2 × points. Infinite where few points are to spare."""
    m = np.maximum(2 * n_points, 1)
    value = m * np.log(np.maximum(cost / m, _NOISE_FLOOR**2)) + n_parameters * np.log(m)
    return np.where((m >= 1.5 * n_parameters) & np.isfinite(value), value, np.inf)


def choose_by_bic(
    results: Iterable[tuple[Circuit, Limits, Fits]], n_points: np.ndarray
) -> dict[str, Any]:
    """Each spectrum's columns from its best candidate. Parameters that it lacks are NaN."""
    scores: dict[str, Floats] = {}
    kept: list[pd.DataFrame] = []
    best = np.full(len(n_points), np.inf)
    for circuit, limits, fits in results:
        score = scores[circuit.text] = bic(fits.cost, n_points, int((~limits.fixed).sum()))
        ahead = (score < best) | (not kept)
        best = np.minimum(best, score)
        table = pd.DataFrame({"circuit": circuit.text, **fit_columns(circuit, fits), "bic": score})
        kept = [part[~ahead[part.index]] for part in kept] + [table[ahead]]
    chosen = pd.concat([part for part in kept if len(part)]).sort_index()
    last = ["residual_pct", "converged", "at_bound", "unidentifiable", "bic"]
    _log_ranking(scores, best, chosen["circuit"])
    return {name: chosen[name].array for name in [*chosen.columns.drop(last), *last]}


def _log_ranking(scores: dict[str, Floats], best: Floats, chosen: pd.Series) -> None:
    scored = np.isfinite(best)
    if scored.any():
        excess = {text: np.mean(score[scored] - best[scored]) for text, score in scores.items()}
        wins = chosen[scored].value_counts()
        lines = [
            f"{excess[text]:10.1f} {wins.get(text, 0):10d}  {text}"
            for text in sorted(excess, key=excess.__getitem__)
        ]
        log.info("%s", "\n".join([" mean ΔBIC   best for  circuit", *lines]))
