"""Flagging spectra that are unlike the ones a model was trained on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from eisdl.analysis.whitening import whitener
from eisdl.spectra import Complexes, Floats

# Differences below about 0.5% of |Z| are within the repeatability of a measurement.
FLOOR = 0.005
MARGIN = 2.0
# A training spectrum this many times further out than the median one is a fault, not variety.
OUTLIER_RATIO = 30.0
MOST_WIDENING = 3.0
# Missing points are inferred as if the measured ones were this exact, so that the two join up.
JOINT = 0.001


@dataclass(frozen=True, eq=False)
class Novelty:
    """The Mahalanobis distance of (log |Z|, phase) from the training spectra, over a threshold."""

    mean: Floats
    whitener: Floats
    threshold: float

    @classmethod
    def learn(cls, z_ohm: Complexes, held_rows: list[NDArray[np.int64]]) -> Self:
        """The threshold is twice the 99th percentile of the distances of held-out rows.

        Rows held out by cell show how far an ordinary new cell lies from the known ones. Wild
        rows are left out, or one wrong unit would let everything pass.
        """
        distances = cls._distances(z_ohm, held_rows)
        inliers = ~(distances > OUTLIER_RATIO * max(float(np.nanmedian(distances)), 1.0))
        if not inliers.all():
            number = np.cumsum(inliers) - 1
            z_ohm, held_rows = z_ohm[inliers], [number[rows[inliers[rows]]] for rows in held_rows]
            distances = cls._distances(z_ohm, held_rows)
        usual = np.nanquantile(distances, 0.99)
        return replace(cls._gaussian(z_ohm), threshold=MARGIN * max(float(usual), 1.0))

    @classmethod
    def _distances(cls, z_ohm: Complexes, held_rows: list[NDArray[np.int64]]) -> Floats:
        """(N,), each from the rows outside its fold; NaN for a row that is in none."""
        held_rows = [rows for rows in held_rows if 0 < len(rows) < len(z_ohm)]
        if not held_rows:
            return cls._gaussian(z_ohm).score(z_ohm)
        distances = np.full(len(z_ohm), np.nan)
        for rows in held_rows:
            distances[rows] = cls._gaussian(np.delete(z_ohm, rows, axis=0)).score(z_ohm[rows])
        return distances

    @classmethod
    def _gaussian(cls, z_ohm: Complexes) -> Self:
        features = _features(z_ohm)
        covariance = np.cov(features, rowvar=False, bias=True)
        return cls(features.mean(axis=0), whitener(covariance, FLOOR**2), 1.0)

    def score(self, z_ohm: Complexes) -> Floats:
        """(N,) for impedances on the model's grid; above 1 is an anomaly."""
        whitened = (_features(z_ohm) - self.mean) @ self.whitener
        return np.linalg.norm(whitened, axis=1) / self.threshold

    def completed(self, z_ohm: Complexes, measured: NDArray[np.bool_]) -> Complexes:
        """With each point that is not `measured` (N, F) at its mean, given the ones that are."""
        partial = np.flatnonzero(~measured.all(axis=1))
        if not len(partial):
            return z_ohm
        root = np.linalg.inv(self.whitener)
        covariance = root.T @ root + (JOINT**2 - FLOOR**2) * np.eye(len(root))
        z_ohm = z_ohm.copy()
        patterns, kind = np.unique(measured[partial], axis=0, return_inverse=True)
        for index, has in enumerate(patterns):
            rows, known = partial[kind == index], np.tile(has, 2)
            gain = np.linalg.solve(covariance[known][:, known], covariance[known][:, ~known])
            shift = (_features(z_ohm[rows]) - self.mean)[:, known] @ gain
            log_modulus, phase = np.hsplit(self.mean[~known] + shift.clip(-20, 20), 2)
            z_ohm[np.ix_(rows, ~has)] = np.exp(log_modulus + 1j * phase)
        return z_ohm

    def admitting(self, z_ohm: Complexes) -> Self:
        """Widened, if need be, so that spectra like these pass, but never to let faults pass."""
        needed = 1.25 * float(np.median(self.score(z_ohm)))
        return replace(self, threshold=self.threshold * float(np.clip(needed, 1.0, MOST_WIDENING)))


def _features(z_ohm: Complexes) -> Floats:
    return np.hstack([np.log(np.maximum(np.abs(z_ohm), 1e-30)), np.angle(z_ohm)])
