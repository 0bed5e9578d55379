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
from eisdl.fitting.misfit import SAMPLE, misfit_note
from eisdl.fitting.problem import Limits, Problem, to_coordinates
from eisdl.fitting.results import Fits, fit_columns, summarise, warn_unconverged
from eisdl.fitting.sample import sample_rows
from eisdl.fitting.solver import MEASURE, map_chunks, solve
from eisdl.models.ecm.anomaly import Alarm
from eisdl.models.ecm.network import EcmNetwork
from eisdl.models.ecm.sweeps import Sweeps
from eisdl.saving.model import Graph, Model, Settings, Tensors, under_prefix, with_prefix
from eisdl.spectra import Floats, Spectra

log = logging.getLogger(__name__)

_NETWORK_BLOCK = 2048
_MOST_FOR_ALARM = 5000
_CHUNK_POINTS = 140_000
# Advice to retrain needs this share of a batch flagged, and at least this many spectra.
_MANY_FLAGS = 0.25, 5


class EcmModel(Model):
    """`chosen` says that `circuit=best` gave the circuit, which predictions then name."""

    kind = "ecm"

    def __init__(
        self, network: EcmNetwork, grid_hz: Floats, alarm: Alarm, chosen: bool = False
    ) -> None:
        self.network = network.eval()
        self.circuit = network.circuit
        self.grid_hz = grid_hz
        self.alarm = alarm
        self.chosen = chosen

    @classmethod
    def with_alarm(
        cls, network: EcmNetwork, grid_hz: Floats, training: Spectra, validation: Spectra
    ) -> Self:
        """Learn the anomaly thresholds from spectra that span the grid."""
        usual, unseen = (
            _errors(network.circuit, _answers(network.eval(), grid_hz, part), part)
            for part in (x[:: 1 + len(x) // _MOST_FOR_ALARM] for x in (training, validation))
        )
        return cls(network, grid_hz, Alarm.learn(usual, unseen, grid_hz))

    def parameters(self, spectra: Spectra) -> Floats:
        """The network's own answer, (N, P). A short sweep's end values are held."""
        return _answers(self.network, self.grid_hz, spectra)

    def predict(self, spectra: Spectra, *, refine: bool = True) -> pd.DataFrame:
        """The columns of `eisdl.fit`, then `anomaly` and `anomaly_score`."""
        spectra.require_some("predict")
        table = self.table(spectra, refine=refine)
        if note := self._misfit(spectra, table, refine):
            log.warning("%s", note)
        return table

    def table(self, spectra: Spectra, *, refine: bool = True) -> pd.DataFrame:
        """As `predict`, with no verdict on the circuit."""
        limits = self.network.limits

        def work(chunk: slice) -> tuple[Fits, Floats]:
            part = spectra[chunk]
            answers = self.parameters(part)
            start = to_coordinates(self.circuit, answers)
            problem = Problem.of(self.circuit, part, limits, "modulus")
            if refine:
                solution = search.refine(problem, start, self.alarm.residual_pct)
            else:
                solution = solve(problem, np.arange(len(part)), start, MEASURE)
            scores = self.alarm.score(_errors(self.circuit, answers, part), self.grid_hz)
            return summarise(problem, solution, limits), scores

        threads = torch.get_num_threads()
        # The chunks already occupy every core.
        torch.set_num_threads(1)
        try:
            size = _CHUNK_POINTS // spectra.z_ohm.shape[1]
            fits, scores = zip(*map_chunks(work, len(spectra), size, "Predicting"), strict=True)
        finally:
            torch.set_num_threads(threads)
        score = np.concatenate(scores)
        anomaly = ~(score <= 1) | self._short(spectra)
        columns = {"circuit": self.circuit.text} if self.chosen else {}
        columns |= fit_columns(self.circuit, Fits.concat(fits))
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
            "anomaly_threshold_pct": self.alarm.residual_pct,
            "anomaly_distance": self.alarm.distance,
            "chosen": self.chosen,
        }
        pattern = {name: torch.tensor(getattr(self.alarm, name)) for name in ("mean", "whitener")}
        network = with_prefix("network.", self.network.state_dict())
        return settings, network | with_prefix("alarm.", pattern)

    @classmethod
    def restore(cls, settings: Settings, tensors: Tensors) -> Self:
        circuit, grid_hz = Circuit(settings["circuit"]), np.array(settings["grid_hz"], dtype=float)
        limits = Limits(*np.array(settings["limits"], dtype=float).reshape(2, len(circuit.units)))
        kind = EcmNetwork.named(settings["architecture"])
        network = kind(circuit, limits, len(grid_hz), settings["hidden"])
        network.load_state_dict(under_prefix("network.", tensors))
        alarm = Alarm(
            float(settings["anomaly_threshold_pct"]),
            float(settings["anomaly_distance"]),
            tensors["alarm.mean"].numpy(),
            tensors["alarm.whitener"].numpy(),
        )
        return cls(network, grid_hz, alarm, bool(settings.get("chosen", False)))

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

    def _misfit(self, spectra: Spectra, table: pd.DataFrame, refined: bool) -> str | None:
        rows = sample_rows(spectra, SAMPLE)
        if not len(rows):
            return None
        sample = spectra[rows]
        parameters = table.iloc[rows][self.circuit.parameter_names].to_numpy(float)
        note = misfit_note(sample, self.circuit, parameters, chosen=self.chosen)
        if note is None or refined:
            return note
        # The circuit must not be blamed for the network's own error.
        limits = self.network.limits
        problem = Problem.of(self.circuit, sample, limits, "modulus")
        start = to_coordinates(self.circuit, parameters)
        fits = summarise(problem, search.refine(problem, start, self.alarm.residual_pct), limits)
        return misfit_note(sample, self.circuit, fits.parameters, chosen=self.chosen)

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


def _answers(network: EcmNetwork, grid_hz: Floats, spectra: Spectra) -> Floats:
    out = np.empty((len(spectra), len(network.circuit.units)))
    z = spectra.on_grid(grid_hz, extrapolate=True)
    with torch.inference_mode(), np.errstate(all="ignore"):
        for first in range(0, len(z), _NETWORK_BLOCK):
            rows = slice(first, first + _NETWORK_BLOCK)
            real, imag = (torch.from_numpy(x[rows].astype(np.float32)) for x in (z.real, z.imag))
            if band_hz := network.sweep_band_hz:
                attempt = network.attempt(real, imag, Sweeps.of(spectra[rows], *band_hz))
                out[rows] = network.ordered(attempt.parameters).numpy()
            else:
                out[rows] = network(real, imag).numpy()
    return out


def _errors(circuit: Circuit, parameters: Floats, spectra: Spectra) -> Spectra:
    """The same points, holding (Z_fit − Z) / Z."""
    shared = spectra.shared_grid_hz
    z_fit = circuit.impedance(parameters, spectra.frequency_hz if shared is None else shared)
    with np.errstate(all="ignore"):
        z_fit /= spectra.z_ohm
        z_fit -= 1
    return Spectra(spectra.frequency_hz, z_fit, spectra.labels)


class _Exported(nn.Module):
    grid_hz: Tensor
    mean: Tensor
    whitener: Tensor

    def __init__(self, model: EcmModel) -> None:
        super().__init__()
        self.network, self.layer = model.network, ImpedanceLayer(model.circuit)
        self.limits = model.alarm.residual_pct, model.alarm.distance
        self.register_buffer("grid_hz", torch.tensor(model.grid_hz))
        self.register_buffer("mean", torch.tensor(model.alarm.mean))
        self.register_buffer("whitener", torch.tensor(model.alarm.whitener))

    def forward(self, real: Tensor, imag: Tensor) -> tuple[Tensor, ...]:
        parameters = self.network(real, imag)
        # The error is a small difference, so float32 would leave it few digits.
        x, y = self.layer(parameters.double(), self.grid_hz)
        real, imag = real.double(), imag.double()
        squares = real**2 + imag**2
        parts = torch.cat([(x * real + y * imag) / squares - 1, (y * real - x * imag) / squares], 1)
        residual_pct = 100 * (2 * parts.square().mean(dim=1)).sqrt()
        distance = ((parts - self.mean) @ self.whitener).square().sum(dim=1).sqrt()
        usual = (residual_pct <= self.limits[0]) & (distance <= self.limits[1])
        return (*parameters.unbind(1), residual_pct.float(), ~usual)
