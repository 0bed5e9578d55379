"""Thresholds on a network's reconstruction error, (Z_fit − Z) / Z."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from eisdl.analysis.whitening import whitener
from eisdl.fitting.results import HOPELESS_RESIDUAL_PCT
from eisdl.spectra import Complexes, Floats, Spectra

# Noise-free training data must not make every real measurement an anomaly.
_LEAST_ERROR = 1e-3
# This share of the mean squared error is added to every variance, so that no direction in which
# the training spectra happen not to vary becomes too sensitive.
_SHRINKAGE = 0.1
_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Alarm:
    """Two tests: the error's size, and its Mahalanobis distance from the usual errors.

    A circuit absorbs much of a fault such as an extra arc. What is left may be no larger than
    the usual error, but lies at other frequencies. `mean` and `whitener` are over the real
    parts on the model's grid, then the imaginary parts.
    """

    residual_pct: float
    distance: float
    mean: Floats
    whitener: Floats

    @classmethod
    def learn(cls, training: Spectra, validation: Spectra, grid_hz: Floats) -> Self:
        """Both hold errors. The size's limit comes from `validation`.

        So does the distance's, unless there are cells to leave out in turn: later spectra of a
        known cell understate how far a new cell lies. A hopeless answer sets neither limit, or a
        few wild spectra in training would make all the others pass.
        """
        both = Spectra.concat([training, validation])
        parts, sizes = _parts(both.on_grid(grid_hz)), _size_pct(both.within(grid_hz))
        sound = sizes < HOPELESS_RESIDUAL_PCT
        unseen = np.arange(len(both)) >= len(training)
        if not (sound & unseen).any():
            sound[:] = True
        size_pct = max(_limit(sizes[sound & unseen]), 100 * _LEAST_ERROR)
        ordinary = sizes <= size_pct
        cells = both.labels.get("cell", pd.Series([None] * len(both)))
        if cells.notna().all() and cells[ordinary].nunique() > 1:
            groups = pd.factorize(cells)[0] % _FOLDS
            held_out = [groups == group for group in np.unique(groups)]
        else:
            held_out = [unseen]
        distances = []
        for held in held_out:
            rest = ordinary & ~held if (ordinary & ~held).any() else ~held
            distances.append(cls._around(parts[rest]).distances(parts[held & sound]))
        distance = max(_limit(np.concatenate(distances)), parts.shape[1] ** 0.5)
        size_pct = min(size_pct, HOPELESS_RESIDUAL_PCT)
        return replace(cls._around(parts[ordinary]), residual_pct=size_pct, distance=distance)

    @classmethod
    def _around(cls, parts: Floats) -> Self:
        mean = parts.mean(axis=0)
        covariance = (parts - mean).T @ (parts - mean) / len(parts)
        floor = max(_SHRINKAGE * np.mean(parts**2), (_LEAST_ERROR / 2) ** 2)
        return cls(np.inf, np.inf, mean, whitener(covariance, floor))

    def score(self, errors: Spectra, grid_hz: Floats) -> Floats:
        """(N,), the larger of the two tests over its limit: above 1 is an anomaly."""
        distances = self.distances(_parts(errors.on_grid(grid_hz, extrapolate=True)))
        band = errors.within(grid_hz)
        return np.maximum(_size_pct(band) / self.residual_pct, distances / self.distance)

    def score_on_grid(self, parts: np.ndarray) -> Floats:
        """The same, many times faster, from (2 F, N) errors at the grid's own frequencies."""
        whitened = self.whitener.T.astype(parts.dtype) @ (
            parts - self.mean[:, None].astype(parts.dtype)
        )
        size_pct = 100 * np.sqrt(2 * np.einsum("fn,fn->n", parts, parts) / len(parts))
        distances = np.sqrt(np.einsum("fn,fn->n", whitened, whitened))
        return np.maximum(size_pct / self.residual_pct, distances / self.distance).astype(float)

    def distances(self, parts: Floats) -> Floats:
        return np.linalg.norm((parts - self.mean) @ self.whitener, axis=1)


def _limit(values: Floats) -> float:
    """A margin above the 95th percentile, since a new cell fits less well.

    A small sample seldom holds its population's tail, so its margin is wider.
    """
    return float((1.2 + 3 / len(values)) * np.nanquantile(values, 0.95))


def _size_pct(errors: Spectra) -> Floats:
    squares = errors.z_ohm.real**2 + errors.z_ohm.imag**2
    return 100 * np.sqrt(squares.sum(axis=1, where=errors.mask) / errors.n_points)


def _parts(errors: Complexes) -> Floats:
    return np.hstack([errors.real, errors.imag])
