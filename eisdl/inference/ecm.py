"""A trained ECM network, with least-squares refinement and anomaly flags."""

import logging
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.layer import ImpedanceLayer
from eisdl.fitting import search
from eisdl.fitting.problem import Limits, Problem, to_coordinates
from eisdl.fitting.results import Fits, fit_columns, summarise, warn_unconverged
from eisdl.fitting.solver import MEASURE, map_chunks, solve
from eisdl.inference.model import Graph, Model, Settings, Tensors
from eisdl.networks.ecm import EcmNetwork
from eisdl.spectra import GRID_TOLERANCE, Floats, Spectra

log = logging.getLogger(__name__)

_NETWORK_BLOCK = 2048
_CHUNK_POINTS = 70_000
# Advice to retrain needs this share of a batch flagged, and at least this many spectra.
_MANY_FLAGS = 0.25, 5
# Noise-free training data must not make every real measurement an anomaly.
_LEAST_THRESHOLD_PCT = 0.1


def anomaly_threshold(scores_pct: Floats) -> float:
    """A margin above the 95th percentile of validation errors, since a new cell fits less well.

    A small sample seldom holds its population's tail, so its margin is wider.
    """
    margin = 1.2 + 3 / len(scores_pct)
    return max(float(margin * np.nanquantile(scores_pct, 0.95)), _LEAST_THRESHOLD_PCT)


class EcmModel(Model):
    kind = "ecm"

    def __init__(self, network: EcmNetwork, grid_hz: Floats, threshold_pct: float) -> None:
        self.network = network.eval()
        self.circuit = network.circuit
        self.grid_hz = grid_hz
        self.threshold_pct = threshold_pct

    def parameters(self, spectra: Spectra) -> Floats:
        """The network's own answer, (N, P). A short sweep's end values are held."""
        out = np.empty((len(spectra), len(self.circuit.units)))
        z = spectra.on_grid(self.grid_hz, extrapolate=True)
        with torch.inference_mode(), np.errstate(all="ignore"):
            for first in range(0, len(z), _NETWORK_BLOCK):
                block = z[first : first + _NETWORK_BLOCK]
                parts = (torch.from_numpy(x.astype(np.float32)) for x in (block.real, block.imag))
                out[first : first + len(block)] = self.network(*parts).numpy()
        return out

    def scores(self, spectra: Spectra) -> Floats:
        """The anomaly score: `residual_pct` of the network's own answer, within its band."""
        return self._scores(spectra, to_coordinates(self.circuit, self.parameters(spectra)))

    def predict(self, spectra: Spectra, *, refine: bool = True) -> pd.DataFrame:
        """The columns of `eisdl.fit`, then `anomaly` and `anomaly_score`."""
        spectra.require_some("predict")
        limits = self.network.limits

        def work(chunk: slice) -> tuple[Fits, Floats]:
            part = spectra[chunk]
            start = to_coordinates(self.circuit, self.parameters(part))
            problem = Problem.of(self.circuit, part, limits, "modulus")
            if refine:
                solution = search.refine(problem, start, self.threshold_pct)
            else:
                solution = solve(problem, np.arange(len(part)), start, MEASURE)
            return summarise(problem, solution, limits), self._scores(part, start, problem)

        threads = torch.get_num_threads()
        # The chunks already occupy every core.
        torch.set_num_threads(1)
        try:
            size = _CHUNK_POINTS // spectra.z_ohm.shape[1]
            fits, scores = zip(*map_chunks(work, len(spectra), size, "Predicting"), strict=True)
        finally:
            torch.set_num_threads(threads)
        score = np.concatenate(scores)
        anomaly = ~(score <= self.threshold_pct) | self._short(spectra)
        columns = fit_columns(self.circuit, Fits.concat(fits))
        table = spectra.with_results(columns | {"anomaly": anomaly, "anomaly_score": score})
        if refine:
            warn_unconverged(table)
        if anomaly.mean() >= _MANY_FLAGS[0] and anomaly.sum() >= _MANY_FLAGS[1]:
            log.warning(
                "%d of %d spectra are unlike those that this model knows. If they are sound, "
                "retrain on them: eisdl train data=files data.path=PATH",
                anomaly.sum(),
                len(anomaly),
            )
        return table

    def state(self) -> tuple[Settings, Tensors]:
        settings = {
            "circuit": self.circuit.text,
            "grid_hz": self.grid_hz.tolist(),
            "architecture": self.network.architecture,
            "hidden": self.network.hidden,
            "limits": [[None if np.isnan(x) else x for x in end] for end in self.network.limits],
            "anomaly_threshold_pct": self.threshold_pct,
        }
        return settings, dict(self.network.state_dict())

    @classmethod
    def restore(cls, settings: Settings, tensors: Tensors) -> Self:
        circuit, grid_hz = Circuit(settings["circuit"]), np.array(settings["grid_hz"], dtype=float)
        limits = Limits(*np.array(settings["limits"], dtype=float).reshape(2, len(circuit.units)))
        kind = EcmNetwork.named(settings["architecture"])
        network = kind(circuit, limits, len(grid_hz), settings["hidden"])
        network.load_state_dict(tensors)
        return cls(network, grid_hz, float(settings["anomaly_threshold_pct"]))

    def graph(self) -> Graph:
        typical = self.network.typical().double().numpy()
        z = self.circuit.impedance(typical, self.grid_hz) * np.array([[1.0], [1.05]])
        example = {"z_real_ohm": z.real, "z_imag_ohm": z.imag}
        return Graph(
            _Exported(self),
            self.grid_hz,
            {name: torch.tensor(part, dtype=torch.float32) for name, part in example.items()},
            (*self.circuit.parameter_names, "residual_pct", "anomaly"),
            ("least-squares refinement, standard errors and the flags that come from them",),
        )

    def _scores(self, spectra: Spectra, start: Floats, own: Problem | None = None) -> Floats:
        low, high = self.grid_hz[0] * (1 - GRID_TOLERANCE), self.grid_hz[-1] * (1 + GRID_TOLERANCE)
        shared = spectra.shared_grid_hz
        if own is None or shared is None or shared.min() < low or shared.max() > high:
            own = Problem.of(
                self.circuit, spectra.window(low, high), self.network.limits, "modulus"
            )
        cost = solve(own, np.arange(len(start)), start, MEASURE).cost
        return 100 * np.sqrt(cost / own.n_points)

    def _short(self, spectra: Spectra) -> np.ndarray:
        short = ~spectra.covers(self.grid_hz)
        if short.any():
            log.warning(
                "%d of %d spectra, such as %s, do not span the model's %g to %g Hz. The network "
                "saw their end values extrapolated as constants, so they are flagged as anomalies. "
                "Refinement uses their own points only.",
                short.sum(),
                len(short),
                spectra.name(int(short.argmax())),
                *self.grid_hz[[0, -1]],
            )
        return short


class _Exported(nn.Module):
    def __init__(self, model: EcmModel) -> None:
        super().__init__()
        self.network, self.layer = model.network, ImpedanceLayer(model.circuit)
        self.threshold_pct = model.threshold_pct
        self.grid_hz: Tensor
        self.register_buffer("grid_hz", torch.tensor(model.grid_hz))

    def forward(self, real: Tensor, imag: Tensor) -> tuple[Tensor, ...]:
        parameters = self.network(real, imag)
        fit_real, fit_imag = self.layer(parameters, self.grid_hz)
        squares = ((fit_real - real) ** 2 + (fit_imag - imag) ** 2) / (real**2 + imag**2)
        residual_pct = 100 * squares.mean(dim=1).sqrt()
        return (*parameters.unbind(1), residual_pct, ~(residual_pct <= self.threshold_pct))
