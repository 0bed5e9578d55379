"""A trained ECM network, with least-squares refinement and anomaly flags."""

import logging
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError, require_type
from eisdl.fitting import search
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.misfit import advice, blamed_rows, evenly
from eisdl.fitting.problem import Limits, Problem, to_coordinates
from eisdl.fitting.results import Fits, fit_columns, summarise, warn_unconverged
from eisdl.fitting.solver import MEASURE, map_chunks, solve
from eisdl.fitting.validity import Validity, validity
from eisdl.models.ecm.anomaly import Alarm
from eisdl.models.ecm.fallback import Fallback
from eisdl.models.ecm.forward import CORRECTIONS
from eisdl.models.ecm.frozen import FrozenNetwork
from eisdl.saving.model import (
    CForm,
    Graph,
    Model,
    Settings,
    Tensors,
    TrainedNetwork,
    under_prefix,
    with_prefix,
)
from eisdl.spectra import Floats, Spectra

log = logging.getLogger(__name__)

_CHUNK_POINTS = 150_000
_MOST_FOR_ALARM = 5000
# Advice to retrain needs this share of a batch flagged, and at least this many spectra.
_MANY_FLAGS = 0.25, 5


class EcmModel(Model):
    """`chosen` says that `circuit=best` gave the circuit, which predictions then name.

    `prior` is that of the training cells, if they were pooled. Refinement works under it.
    Models saved by earlier releases have no `fallback`.
    """

    kind = "ecm"
    framework = "numpy"

    def __init__(
        self,
        network: FrozenNetwork,
        alarm: Alarm,
        chosen: bool = False,
        prior: BatchPrior | None = None,
        fallback: Fallback | None = None,
    ) -> None:
        self.network = network
        self.circuit = network.circuit
        self.grid_hz = network.grid_hz
        self.alarm = alarm
        self.chosen = chosen
        self.prior = prior
        self.fallback = fallback

    @classmethod
    def with_alarm(cls, network: FrozenNetwork, training: Spectra, validation: Spectra) -> Self:
        """Learn the anomaly thresholds and the fallback from spectra that span the grid."""
        training, validation = (x[:: 1 + len(x) // _MOST_FOR_ALARM] for x in (training, validation))
        circuit, answers = network.circuit, network(training)
        usual = _errors(circuit, answers, training)
        unseen = _errors(circuit, network(validation), validation)
        alarm = Alarm.learn(usual, unseen, network.grid_hz)
        return cls(network, alarm, fallback=Fallback.among(circuit, network.limits, answers))

    def parameters(self, spectra: Spectra) -> Floats:
        """The network's own answer, (N, P). A short sweep's end values are held."""
        return self._scored(spectra)[0]

    def predict(self, spectra: Spectra, *, refine: bool = True) -> pd.DataFrame:
        """The columns of `eisdl.fit`, then `anomaly` and `anomaly_score`."""
        require_type("spectra", spectra, Spectra)
        spectra.require_some("predict")
        table, fits, checked = self._answer(spectra, refine)
        if note := self._advice(spectra, fits, checked, refine):
            log.warning("%s", note)
        return table

    def table(self, spectra: Spectra, *, refine: bool = True) -> pd.DataFrame:
        """As `predict`, with no verdict on the circuit."""
        return self._answer(spectra, refine)[0]

    def _answer(self, spectra: Spectra, refine: bool) -> tuple[pd.DataFrame, Fits, Validity]:
        def work(chunk: slice) -> tuple[Fits, Floats, Validity]:
            part = spectra[chunk]
            answers, scores = self._scored(part)
            return self._fits(part, answers, refine), scores, validity(part)

        size = _CHUNK_POINTS // spectra.z_ohm.shape[1]
        parts, scores, checks = zip(
            *map_chunks(work, len(spectra), size, "Predicting"), strict=True
        )
        fits, score, checked = Fits.concat(parts), np.concatenate(scores), Validity.concat(checks)
        anomaly = ~(score <= 1) | self._short(spectra)
        columns = {"circuit": self.circuit.text} if self.chosen else {}
        columns |= fit_columns(self.circuit, fits, checked)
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
        return table, fits, checked

    def _scored(self, spectra: Spectra) -> tuple[Floats, Floats]:
        """The answers and their anomaly scores, which the fallback does not lower."""
        answers = self.network(spectra)
        with np.errstate(all="ignore"):
            scores = self._anomaly_scores(answers, spectra)
        if self.fallback is not None and len(rows := np.flatnonzero(scores > 1)):
            answers[rows] = self.fallback.tamed(answers[rows], spectra[rows])
        return answers, scores

    def _fits(self, spectra: Spectra, answers: Floats, refine: bool) -> Fits:
        limits, start = self.network.limits, to_coordinates(self.circuit, answers)
        problem = Problem.of(self.circuit, spectra, limits, "modulus")
        if self.prior is not None:
            problem = self.prior.on(problem)
        if refine:
            solution = search.refine(problem, start, self.alarm.residual_pct)
        else:
            solution = solve(problem, np.arange(len(spectra)), start, MEASURE)
        return summarise(problem, solution, limits, prior=self.prior)

    def trained_networks(self) -> list[TrainedNetwork]:
        """Only a plain module has a meaning outside this model. It reads the polar form."""
        if self.network.plain is None:
            return []
        from eisdl.models.ecm.plain import POLAR

        weights = under_prefix("body.", self.network.weights)
        return [TrainedNetwork(weights, POLAR, (2, len(self.grid_hz)))]

    def state(self) -> tuple[Settings, Tensors]:
        settings = {
            "circuit": self.circuit.text,
            "grid_hz": self.grid_hz.tolist(),
            "architecture": self.network.architecture,
            "hidden": self.network.hidden,
            "limits": [[None if np.isnan(x) else x for x in end] for end in self.network.limits],
            "anomaly_threshold_pct": self.alarm.residual_pct,
            "anomaly_distance": self.alarm.distance,
            "corrections": self.network.corrections,
            "chosen": self.chosen,
            "prior": self.prior and self.prior.state(),
            "typical": self.fallback and self.fallback.typical.tolist(),
        }
        pattern = {name: getattr(self.alarm, name) for name in ("mean", "whitener")}
        tensors = with_prefix("network.", self.network.weights) | with_prefix("alarm.", pattern)
        if self.network.plain is not None:
            # Only such a model needs torch.
            from eisdl.models.ecm.plain import probe_body

            settings["network"] = self.network.plain.settings()
            tensors["probe"] = probe_body(self.network.in_torch, len(self.grid_hz))
        return settings, tensors

    @classmethod
    def restore(cls, settings: Settings, tensors: Tensors) -> Self:
        circuit, grid_hz = Circuit(settings["circuit"]), np.array(settings["grid_hz"], dtype=float)
        limits = Limits(*np.array(settings["limits"], dtype=float).reshape(2, len(circuit.units)))
        shape = settings["architecture"], circuit, limits, grid_hz, settings["hidden"]
        weights, plain = under_prefix("network.", tensors), None
        if "network" in settings:
            from eisdl.models.ecm.plain import saved_architecture

            saved = settings["network"], weights, tensors.get("probe")
            plain = saved_architecture(circuit, len(grid_hz), *saved)
        network = FrozenNetwork(*shape, weights, settings.get("corrections", CORRECTIONS), plain)
        # Weights of the wrong shape must fail now, as damage, and not in the middle of a batch.
        network(Spectra.from_arrays(grid_hz, np.ones(len(grid_hz))))
        alarm = Alarm(
            float(settings["anomaly_threshold_pct"]),
            float(settings["anomaly_distance"]),
            tensors["alarm.mean"],
            tensors["alarm.whitener"],
        )
        pooled = settings.get("prior") is not None
        prior = BatchPrior.restore(settings["prior"], len(circuit.units)) if pooled else None
        typical = settings.get("typical")
        fallback = None if typical is None else Fallback(circuit, limits, np.array(typical, float))
        return cls(network, alarm, bool(settings.get("chosen", False)), prior, fallback)

    def graph(self) -> Graph:
        from eisdl.models.ecm.graph import ecm_graph

        return ecm_graph(self.network, self.alarm, self.fallback)

    def c_form(self) -> CForm:
        from eisdl.models.ecm.c_form import ecm_form

        if self.network.plain is not None:
            raise EisdlError(
                f"{self.network.plain.target} has no form in C. Export it as .onnx, or train "
                "without network=."
            )
        return ecm_form(self.network, self.alarm, self.fallback, partial(self.table, refine=False))

    def _anomaly_scores(self, answers: Floats, spectra: Spectra) -> Floats:
        shared = spectra.shared_grid_hz
        if shared is None or not np.array_equal(np.sort(shared), self.grid_hz):
            return self.alarm.score(_errors(self.circuit, answers, spectra), self.grid_hz)
        errors = self.network.errors_on_grid(answers, spectra.on_grid(self.grid_hz))
        return self.alarm.score_on_grid(errors)

    def _advice(self, spectra: Spectra, fits: Fits, checked: Validity, refined: bool) -> str | None:
        if not refined and len(rows := evenly(blamed_rows(fits.residual_pct, checked))):
            # The circuit must not be blamed for the network's own error.
            spectra, checked = spectra[rows], checked.take(rows)
            with np.errstate(all="ignore"):
                fits = self._fits(spectra, fits.parameters[rows], refine=True)
        fitted = self.circuit, fits.parameters, fits.residual_pct
        return advice(spectra, *fitted, checked, chosen=self.chosen)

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


def _errors(circuit: Circuit, parameters: Floats, spectra: Spectra) -> Spectra:
    """The same points, holding (Z_fit − Z) / Z."""
    shared = spectra.shared_grid_hz
    z_fit = circuit.impedance(parameters, spectra.frequency_hz if shared is None else shared)
    with np.errstate(all="ignore"):
        z_fit /= spectra.z_ohm
        z_fit -= 1
    return Spectra(spectra.frequency_hz, z_fit, spectra.labels)
