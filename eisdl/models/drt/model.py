"""The saved DRT network. It runs in NumPy, and its answer is held to the spectrum."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from eisdl.analysis.drt.grid import STEP
from eisdl.analysis.drt.peaks import spectrum_rows
from eisdl.analysis.drt.problem import Problem, Sweeps, condition
from eisdl.analysis.drt.solver import Estimate, Solution, solver_estimate
from eisdl.analysis.drt.table import drt_table
from eisdl.errors import EisdlError, require_type
from eisdl.models.drt.family import havriliak_negami
from eisdl.models.drt.network import NUMPY, forward, inputs_of, layer_shapes
from eisdl.saving.model import Graph, Model, Settings, Tensors
from eisdl.saving.store import load_model
from eisdl.spectra import Floats, Spectra
from eisdl.writing.atomic import PathLike

SHIPPED = Path(__file__).with_name("weights")
# While an answer misfits, these shares of the solver's prior variance are added to the network's.
_LOOSENINGS = (1e-3, 1e-2, 1e-1, 1.0)
_MOST_EXCESS = 1.25
# A γ within this relative distance of a ZARC's is a lone arc.
_ARC_DISTANCE = 0.1
MOST_ROUNDS = 16


@dataclass(frozen=True, eq=False)
class DrtModel(Model):
    """The factors scale the network's band to cover 90% on simulated validation spectra.

    Lone arcs have their own, since the other would give them a band that covers 96%.
    """

    width: int
    rounds: int
    weights: Tensors
    band_factor: float = 1.0
    arc_band_factor: float = 1.0

    kind = "drt"
    framework = "numpy"

    def estimate(self, sweeps: Sweeps, solution: Solution) -> Estimate:
        """γ with a χ² that the noise explains. Where no loosening gives one, the solver's."""
        basis = sweeps.basis
        answer = forward(NUMPY, self.weights, self.rounds, basis, inputs_of(sweeps, solution))
        own, _, misfit = answer.rounds[-1]
        # The true γ has a χ² of about this many, give or take the root of twice as many.
        values = np.minimum(sweeps.used.sum(axis=1) - 2, len(basis.poles))
        limit = np.maximum(values + 2.5 * np.sqrt(2 * values), 1.2 * solution.posterior.misfit)
        gamma, (factor, data, rest, _) = own.copy(), solution.problem
        # A short spectrum hardly tells its noise, so the solver's χ² sets a second limit.
        limit = np.minimum(limit, _MOST_EXCESS * (solution.posterior.misfit + rest) - rest)
        for share in _LOOSENINGS:
            if len(rows := np.flatnonzero(misfit > limit)):
                variance = answer.variance[rows] + share * solution.variance[rows]
                problem = Problem(factor[rows], data[rows])
                gamma[rows], _, misfit[rows] = condition(
                    problem, basis, answer.mean[rows], variance
                )
        band_factor = np.where(is_lone_arc(gamma), self.arc_band_factor, self.band_factor)[:, None]
        low = np.minimum(gamma, own) - band_factor * answer.below
        high = np.maximum(gamma, own) + band_factor * answer.above
        agrees = misfit <= limit
        if len(rows := np.flatnonzero(~agrees)):
            gamma[rows], low[rows], high[rows], _ = solver_estimate(sweeps[rows], solution.of(rows))
        return Estimate(gamma, low, high, np.where(agrees, "network", "solver"))

    def predict(self, spectra: Spectra, *, refine: bool = True) -> pd.DataFrame:
        """A row a spectrum, with its largest peaks. `eisdl.drt` gives the whole of γ."""
        require_type("spectra", spectra, Spectra)
        return spectra.with_results(spectrum_rows(*drt_table(spectra, self.estimate)))

    def state(self) -> tuple[Settings, Tensors]:
        return {k: x for k, x in vars(self).items() if k != "weights"}, self.weights

    @classmethod
    def restore(cls, settings: Settings, tensors: Tensors) -> Self:
        factors = float(settings["band_factor"]), float(settings["arc_band_factor"])
        model = cls(settings["width"], settings["rounds"], tensors, *factors)
        if not 1 <= model.rounds <= MOST_ROUNDS:
            raise ValueError(f"it cannot make {model.rounds} rounds")
        for name, shape in layer_shapes(model.width, model.rounds).items():
            if (tensors[f"{name}_weight"].shape, tensors[f"{name}_bias"].shape) != (
                shape,
                shape[:1],
            ):
                raise ValueError(f"its layer {name} has the wrong shape")
        return model

    def graph(self) -> Graph:
        raise EisdlError(
            "A DRT model has no ONNX form, as it solves linear systems on each spectrum's own "
            "grid. Run it with `eisdl drt --model`."
        )


def is_lone_arc(gamma: Floats) -> np.ndarray:
    """(N,): whether γ is near the ZARC that has its area, height and centre."""
    x, height = STEP * np.arange(gamma.shape[1]), np.abs(gamma).max(axis=1, keepdims=True) + 1e-100
    shape = gamma / height
    area = (STEP * shape.sum(axis=1, keepdims=True)).clip(0.01)
    centre = shape**4 @ x / (shape**4).sum(axis=1).clip(1)
    # A ZARC's height is R tan(nπ / 2) / 2π.
    arc = area * havriliak_negami(x - centre[:, None], np.arctan(2 * np.pi / area) * 2 / np.pi)
    return np.linalg.norm(shape - arc, axis=1) < _ARC_DISTANCE * np.linalg.norm(shape, axis=1)


def drt_model(model: "Model | PathLike | None" = None) -> DrtModel:
    """The given model, the one in a run folder, or else the shipped one."""
    if model is None:
        return _shipped()
    found = model if isinstance(model, Model) else load_model(model)
    if not isinstance(found, DrtModel):
        name = "This" if found is model else model
        raise EisdlError(f"{name} is a model of kind {found.kind}. Give a run of model=drt.")
    return found


@cache
def _shipped() -> DrtModel:
    return drt_model(SHIPPED)
