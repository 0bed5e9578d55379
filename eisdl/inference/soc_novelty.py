"""Flagging spectra that are unlike the ones a model was trained on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from eisdl.spectra import Complexes, Floats

# Differences below about 0.5% of |Z| are within the repeatability of a measurement.
FLOOR = 0.005
MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class Novelty:
    """The Mahalanobis distance of (log |Z|, phase) from the training spectra, over a threshold."""

    mean: Floats
    whitener: Floats
    threshold: float

    @classmethod
    def learn(cls, z_ohm: Complexes, held_rows: list[NDArray[np.int64]]) -> Self:
        """The threshold is twice the 99th percentile of the distances of held-out rows.

        Rows held out by cell show how far an ordinary new cell lies from the known ones.
        """
        distances = [
            cls._gaussian(np.delete(z_ohm, rows, axis=0)).score(z_ohm[rows]) for rows in held_rows
        ]
        whole = cls._gaussian(z_ohm)
        usual = np.quantile(np.concatenate(distances or [whole.score(z_ohm)]), 0.99)
        return replace(whole, threshold=MARGIN * max(float(usual), 1.0))

    @classmethod
    def _gaussian(cls, z_ohm: Complexes) -> Self:
        features = _features(z_ohm)
        variances, axes = np.linalg.eigh(np.cov(features, rowvar=False, bias=True))
        return cls(features.mean(axis=0), axes / np.sqrt(variances.clip(0) + FLOOR**2), 1.0)

    def score(self, z_ohm: Complexes) -> Floats:
        """(N,) for impedances on the model's grid; above 1 is an anomaly."""
        whitened = (_features(z_ohm) - self.mean) @ self.whitener
        return np.linalg.norm(whitened, axis=1) / self.threshold

    def admitting(self, z_ohm: Complexes) -> Self:
        """Widened, if need be, so that spectra like these pass."""
        needed = 1.25 * float(np.median(self.score(z_ohm)))
        return replace(self, threshold=self.threshold * max(needed, 1.0))


def _features(z_ohm: Complexes) -> Floats:
    return np.hstack([np.log(np.maximum(np.abs(z_ohm), 1e-30)), np.angle(z_ohm)])
