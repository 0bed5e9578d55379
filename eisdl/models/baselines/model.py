"""A trained baseline: features, a selection of them, their scaling, then an estimator."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch

from eisdl.analysis.features import FEATURE_SETS, CircuitFit, Features
from eisdl.errors import EisdlError
from eisdl.models.baselines.estimators import ANSWERS, ESTIMATORS, Estimator, Indices
from eisdl.saving.model import Graph, Settings, Tensors, under_prefix, with_prefix
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.inputs import temperatures_of
from eisdl.supervised.model import LabelModel, Scope
from eisdl.supervised.target import Estimate, Target

log = logging.getLogger(__name__)

_ROWS_AT_ONCE = 500
_Z_90 = 1.6448536269514722
_FAR_C = 5.0


@dataclass(frozen=True)
class Pipeline:
    """`class_values` is the label that each of a classifier's outputs stands for."""

    estimator: Estimator
    columns: Indices
    offset: Floats
    scale: Floats
    class_values: Floats

    def estimate(self, x: Floats, target: Target) -> Estimate:
        x = (x[:, self.columns] - self.offset) / self.scale
        starts = range(0, len(x), _ROWS_AT_ONCE)
        out = np.vstack([self.estimator(x[start : start + _ROWS_AT_ONCE]) for start in starts])
        if self.estimator.answer == "probabilities":
            return target.estimate(out @ target.weights(self.class_values))
        if self.estimator.answer == "scores":
            return Estimate(self.class_values[out.argmax(axis=1)])
        if out.shape[1] == 1:
            return Estimate(out[:, 0])
        value, half_width = out[:, 0], _Z_90 * out[:, 1]
        return Estimate(value, low=value - half_width, high=value + half_width)


@dataclass(frozen=True)
class Rescaling:
    """Each side of a method's own interval becomes `conformal_quantile` × (`floor` + that side)."""

    floor: float
    conformal_quantile: float


def rescaled(estimate: Estimate, floor: float, conformal_quantile: float | Floats) -> Estimate:
    assert estimate.high is not None
    side = conformal_quantile * (floor + estimate.high - estimate.value)
    return replace(estimate, low=estimate.value - side, high=estimate.value + side)


class BaselineModel(LabelModel):
    """A pipeline for each of `temperatures_c`, if any, then one learned from all the spectra.

    A spectrum takes the nearest temperature's, or the last if its temperature is unknown.
    """

    kind = "soc_baseline"

    def __init__(
        self,
        scope: Scope,
        features: str,
        fit: CircuitFit,
        pipelines: Sequence[Pipeline],
        temperatures_c: Sequence[float] = (),
        rescaling: Rescaling | None = None,
    ) -> None:
        super().__init__(scope)
        self.features, self.fit = features, fit
        self.pipelines, self.temperatures_c = list(pipelines), list(temperatures_c)
        self.rescaling = rescaling

    def estimate(self, spectra: Spectra) -> Estimate:
        owner, z_ohm = self._owners(spectra), self.scope.z_ohm(spectra)
        x = Features(self.scope.grid_hz, z_ohm, self.fit)[self.features]
        rows = {index: np.flatnonzero(owner == index) for index in np.unique(owner)}
        parts = [self.pipelines[i].estimate(x[own], self.scope.target) for i, own in rows.items()]
        estimate = joined(parts, np.argsort(np.concatenate(list(rows.values()))))
        if self.rescaling:
            estimate = rescaled(estimate, self.rescaling.floor, self.rescaling.conformal_quantile)
        return self.scope.stretched(estimate, z_ohm)

    def out_of_range(self, spectra: Spectra) -> np.ndarray:
        if not self.temperatures_c:
            return super().out_of_range(spectra)
        return np.abs(temperatures_of(spectra)[:, None] - self.temperatures_c).min(axis=1) > _FAR_C

    def _owners(self, spectra: Spectra) -> Indices:
        if not self.temperatures_c:
            return np.zeros(len(spectra), dtype=int)
        own = temperatures_of(spectra)
        known = ", ".join(f"{value:.3g}" for value in self.temperatures_c)
        if (unknown := np.isnan(own)).any():
            log.warning(
                "%d spectra, such as %s, have no temperature_c. This model has a part for each "
                "of %s °C, so add that label for a more accurate answer.",
                *(unknown.sum(), spectra.name(int(unknown.argmax())), known),
            )
        gaps = np.abs(own[:, None] - self.temperatures_c)
        if far := np.count_nonzero(self.out_of_range(spectra)):
            log.warning(
                "%d spectra are over %g °C from every training temperature (%s), so their "
                "answers are unreliable.",
                *(far, _FAR_C, known),
            )
        return np.where(unknown, len(self.temperatures_c), gaps.argmin(axis=1))

    def own_state(self) -> tuple[Settings, Tensors]:
        names = {kind: name for name, kind in ESTIMATORS.items()}
        parts = []
        tensors: Tensors = {}
        for index, pipeline in enumerate(self.pipelines):
            estimator = vars(pipeline.estimator)
            both = estimator | vars(pipeline)
            arrays = {k: torch.tensor(v.copy()) for k, v in both.items() if type(v) is np.ndarray}
            plain = {key: value for key, value in estimator.items() if key not in arrays}
            parts.append({"estimator": names[type(pipeline.estimator)], **plain})
            tensors |= with_prefix(f"{index}.", arrays)
        settings = {"features": self.features, "fit": asdict(self.fit), "pipelines": parts}
        if self.rescaling:
            floor, quantile = self.rescaling.floor, self.rescaling.conformal_quantile
            settings["rescaling"] = {"floor": floor, "reach": quantile}
        return settings | {"temperatures_c": self.temperatures_c}, tensors

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        features, fit = settings["features"], CircuitFit(**settings["fit"])
        temperatures_c = [float(value) for value in settings["temperatures_c"]]
        if features not in FEATURE_SETS:
            raise ValueError(f"there is no feature set {features!r}")
        if len(settings["pipelines"]) != len(temperatures_c) + 1:
            raise ValueError("its parts do not match its temperatures")
        width = len(Features(scope.grid_hz, np.empty((0, 0), complex), fit).names(features))
        pipelines = []
        for index, part in enumerate(settings["pipelines"]):
            arrays = {k: v.numpy() for k, v in under_prefix(f"{index}.", tensors).items()}
            pipelines.append(_restore(part | arrays, width, scope.target))
        saved = settings.get("rescaling")
        rescaling = Rescaling(float(saved["floor"]), float(saved["reach"])) if saved else None
        return cls(scope, features, fit, pipelines, temperatures_c, rescaling)

    def graph(self) -> Graph:
        raise EisdlError(
            "A scikit-learn baseline has no ONNX form. Run it with `eisdl predict`, or train "
            "model=state, which can be exported."
        )


def joined(parts: Sequence[Estimate], order: Indices | slice = slice(None)) -> Estimate:
    """The parts' rows one after another, then taken in `order`."""
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts])[order]
        for name, value in vars(parts[0]).items()
        if value is not None
    }
    return Estimate(**columns)


def _restore(saved: dict[str, Any], width: int, target: Target) -> Pipeline:
    kind = ESTIMATORS[saved["estimator"]]
    saved["estimator"] = kind(**{field.name: saved[field.name] for field in fields(kind)})
    pipeline = Pipeline(**{field.name: saved[field.name] for field in fields(Pipeline)})
    if saved["answer"] not in ANSWERS or not np.isin(pipeline.columns, np.arange(width)).all():
        raise ValueError("its kind of answer, or a selected feature, is unknown")
    if "feature" in saved and saved["feature"].max() >= len(pipeline.columns):
        raise ValueError("a tree's feature is out of range")
    # Arrays that do not fit together then fail on loading, and not on the user's spectra.
    pipeline.estimate(np.zeros((2, width)), target)
    return pipeline
