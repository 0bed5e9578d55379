"""How near a method comes to a known γ, and the calibration of the network's band."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from eisdl.analysis.drt.problem import Sweeps
from eisdl.analysis.drt.solver import Estimate, first_solution
from eisdl.analysis.drt.table import Method
from eisdl.models.drt.family import Simulated
from eisdl.models.drt.model import DrtModel, is_lone_arc
from eisdl.spectra import Floats

_COVERAGE = 0.9
# The band is judged where |γ| is above this share of its maximum.
_VISIBLE = 0.1


def simulated_scores(method: Method, sets: Sequence[Simulated]) -> dict[str, float]:
    """Of ‖γ − γ_true‖ / ‖γ_true‖ over each spectrum's band."""
    errors, covered = [], []
    for (gamma, low, high, _), truth, inside, visible in _answers(method, sets):
        norms = np.linalg.norm(inside * np.array([gamma - truth, truth]), axis=2)
        errors.append(100 * norms[0] / norms[1])
        covered.append(((low <= truth) & (truth <= high))[visible])
    return {
        "mean_error_pct": float(np.concatenate(errors).mean()),
        "median_error_pct": float(np.median(np.concatenate(errors))),
        "coverage_pct": 100 * float(np.concatenate(covered).mean()),
    }


def calibrated(model: DrtModel, sets: Sequence[Simulated], zarcs: Sequence[Simulated]) -> DrtModel:
    """With bands that cover 90% of the visible true values. `zarcs` set that of lone arcs."""
    plain = replace(model, band_factor=1.0, arc_band_factor=1.0)

    def factor(chosen: Sequence[Simulated], arcs: bool) -> float:
        needs: list[float] = []
        for (gamma, low, high, _), truth, _, visible in _answers(plain.estimate, chosen):
            need = np.maximum((truth - gamma) / (high - gamma), (gamma - truth) / (gamma - low))
            needs.extend(need[visible & (is_lone_arc(gamma) == arcs)[:, None]])
        return float(np.quantile(needs, _COVERAGE)) if needs else 1.0

    return replace(model, band_factor=factor(sets, False), arc_band_factor=factor(zarcs, True))


def _answers(
    method: Method, sets: Sequence[Simulated]
) -> Iterator[tuple[Estimate, Floats, np.ndarray, np.ndarray]]:
    for simulated in sets:
        sweeps = Sweeps.of(simulated.spectra)
        truth = simulated.gamma_ohm / sweeps.unit_ohm
        size = np.abs(truth) * sweeps.in_band
        visible = size > _VISIBLE * size.max(axis=1, keepdims=True)
        yield method(sweeps, first_solution(sweeps)), truth, sweeps.in_band, visible
