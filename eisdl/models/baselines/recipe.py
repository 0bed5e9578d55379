"""One point of a baseline's grid, and fitting it."""

import inspect
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sklearn

from eisdl.analysis.features import FEATURE_SETS, NORMALISATIONS, pearson, scaling
from eisdl.errors import EisdlError, require_choice
from eisdl.models.baselines.methods import METHODS
from eisdl.models.baselines.model import Pipeline
from eisdl.spectra import Floats
from eisdl.supervised.target import Target


@dataclass(frozen=True)
class Recipe:
    """Features whose |Pearson r| with the label is under `threshold` are dropped, but the best."""

    method: str
    features: str
    normalise: str
    threshold: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("model.method", self.method, METHODS)
        require_choice("model.features", self.features, FEATURE_SETS)
        require_choice("model.normalise", self.normalise, NORMALISATIONS)
        known = list(inspect.signature(METHODS[self.method].fit).parameters)[3:]
        if unknown := [name for name in self.settings if name not in known]:
            raise EisdlError(
                f"{self.method} has no setting {unknown[0]}. It takes {', '.join(known) or 'none'}."
            )

    def choices(self) -> dict[str, Any]:
        chosen = {"features": self.features, "normalise": self.normalise}
        return chosen | {"threshold": self.threshold} | self.settings

    def regresses(self, target: Target) -> bool:
        learns = METHODS[self.method].learns
        wanted = not target.discrete or bool(self.settings.get("regress") and not target.names)
        return learns == "values" or (learns == "either" and wanted)

    def fit(self, x: Floats, values: Floats, target: Target, seed: int = 0) -> Pipeline:
        strength = np.abs(pearson(x, values))
        columns = np.flatnonzero(strength >= min(self.threshold, strength.max()))
        offset, scale = scaling(x[:, columns], self.normalise)
        y, class_values = self._targets(values, target)
        try:
            # A grid has corners that do not converge. Cross-validation is what judges them.
            with (
                warnings.catch_warnings(action="ignore"),
                sklearn.config_context(assume_finite=True),
            ):
                scaled = (x[:, columns] - offset) / scale
                estimator = METHODS[self.method].fit(scaled, y, seed, **self.settings)
        except (ValueError, TypeError, IndexError) as error:
            settings = ", ".join(f"{name}={value}" for name, value in self.settings.items())
            raise EisdlError(
                f"{self.method}({settings}) cannot be fitted to {len(x)} spectra: "
                f"{str(error).rstrip('.')}. Change its settings, or add spectra."
            ) from error
        return Pipeline(estimator, columns, offset, scale, class_values)

    def _targets(self, values: Floats, target: Target) -> tuple[Any, Floats]:
        """What the method learns, and the label that each class number stands for."""
        learns = METHODS[self.method].learns
        if learns == "values" and target.names:
            raise EisdlError(
                f"{self.method} is a regression, and {target.name} is text. "
                "Choose a classifier, such as model=lda."
            )
        if self.regresses(target):
            return values, np.empty(0)
        if learns == "classes" and len(target.classes):
            codes = np.unique(target.class_of(values), return_inverse=True)[1]
            return codes, np.round(np.bincount(codes, values) / np.bincount(codes), 10)
        present, codes = np.unique(target.weights(values).argmax(axis=1), return_inverse=True)
        return codes, target.levels[present]
