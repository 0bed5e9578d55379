"""Fitted scikit-learn estimators as plain arrays, so that saving one needs no pickle.

Each maps (N, K) features to (N, outputs). `answer` says what those are: class `probabilities`,
class `scores` of which the highest wins, or a `value`, then its standard deviation if known.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import softmax

from eisdl.spectra import Floats

Indices = NDArray[np.integer[Any]]
ANSWERS = ("probabilities", "scores", "value")
KERNELS = ("linear", "poly", "rbf", "sigmoid")


@dataclass(frozen=True)
class Estimator(ABC):
    """Every field is an array or a JSON value. Indices are checked, as they may be from a file."""

    answer: str

    @abstractmethod
    def __call__(self, x: Floats) -> Floats: ...


@dataclass(frozen=True)
class Linear(Estimator):
    weights: Floats
    intercept: Floats

    def __call__(self, x: Floats) -> Floats:
        scores = x @ self.weights + self.intercept
        return softmax(scores, axis=1) if self.answer == "probabilities" else scores


@dataclass(frozen=True)
class NaiveBayes(Estimator):
    means: Floats
    variances: Floats
    priors: Floats

    def __call__(self, x: Floats) -> Floats:
        costs = [
            ((x - mean) ** 2 / variance + np.log(variance)).sum(axis=1)
            for mean, variance in zip(self.means, self.variances, strict=True)
        ]
        return softmax(np.log(self.priors) - np.column_stack(costs) / 2, axis=1)


@dataclass(frozen=True)
class Neighbours(Estimator):
    points: Floats
    classes: Indices
    count: int

    def __post_init__(self) -> None:
        _require_indices(self.classes, 0, len(self.points), "a neighbour's class")
        _require_indices(np.array(self.count), 1, len(self.points) + 1, "the number of neighbours")

    def __call__(self, x: Floats) -> Floats:
        distances = cdist(x, self.points, "sqeuclidean")
        nearest = np.argpartition(distances, self.count - 1, axis=1)[:, : self.count]
        return (self.classes[nearest, None] == np.arange(self.classes.max() + 1)).mean(axis=1)


@dataclass(frozen=True)
class SupportVectors(Estimator):
    """libsvm's one-against-one vote. Class i owns `vectors[ends[i - 1]:ends[i]]`."""

    vectors: Floats
    ends: Indices
    dual: Floats
    intercepts: Floats
    kernel: str
    gamma: float

    def __post_init__(self) -> None:
        _require_indices(self.ends, 0, len(self.vectors) + 1, "a class's last support vector")
        if self.kernel not in KERNELS or len(self.ends) != len(self.dual) + 1:
            raise ValueError("the support vectors do not match their kernel or classes")

    def __call__(self, x: Floats) -> Floats:
        if self.kernel == "rbf":
            similarity = np.exp(-self.gamma * cdist(x, self.vectors, "sqeuclidean"))
        else:
            similarity = x @ self.vectors.T
            if self.kernel != "linear":
                similarity *= self.gamma
                similarity = similarity**3 if self.kernel == "poly" else np.tanh(similarity)
        owned = map(slice, [0, *self.ends[:-1]], self.ends)
        sums = np.stack([similarity[:, own] @ self.dual[:, own].T for own in owned], axis=1)
        first, second = np.triu_indices(len(self.ends), 1)
        margins = sums[:, first, second - 1] + sums[:, second, first] + self.intercepts
        votes = np.zeros((len(x), len(self.ends)))
        np.add.at(votes, (np.arange(len(x))[:, None], np.where(margins > 0, first, second)), 1)
        return votes


@dataclass(frozen=True)
class Forest(Estimator):
    """All trees' nodes in one list. A leaf has `feature` −1, and `left` is its row of `outputs`."""

    roots: Indices
    feature: Indices
    threshold: Floats
    left: Indices
    right: Indices
    outputs: Floats

    def __post_init__(self) -> None:
        nodes, leaf = len(self.feature), self.feature < 0
        _require_indices(self.roots, 0, nodes, "a tree's root")
        _require_indices(self.left[leaf], 0, len(self.outputs), "a leaf's output")
        # Children come after their parent, so no walk can loop.
        for child in (self.left, self.right):
            _require_indices(child[~leaf], np.flatnonzero(~leaf) + 1, nodes, "a node's child")
        if self.threshold.shape != (nodes,) or not len(self.roots):
            raise ValueError("the forest lacks thresholds or trees")

    def __call__(self, x: Floats) -> Floats:
        # scikit-learn's trees compare in single precision.
        single = x.clip(-1e38, 1e38).astype(np.float32)
        node = np.tile(self.roots, len(x))
        walking = np.arange(len(node))
        while len(walking := walking[self.feature[node[walking]] >= 0]):
            at = node[walking]
            goes_left = single[walking // len(self.roots), self.feature[at]] <= self.threshold[at]
            node[walking] = np.where(goes_left, self.left[at], self.right[at])
        return self.outputs[self.left[node]].reshape(len(x), len(self.roots), -1).mean(axis=1)


@dataclass(frozen=True)
class GaussianProcess(Estimator):
    """Covariance `signal` × exp(−d² / 2 `length`²) + `noise`, of (label − `mean`) / `spread`."""

    points: Floats
    weights: Floats
    cholesky: Floats
    length: float
    signal: float
    noise: float
    mean: float
    spread: float

    def __call__(self, x: Floats) -> Floats:
        cross = self.signal * np.exp(-cdist(x, self.points, "sqeuclidean") / (2 * self.length**2))
        explained = (solve_triangular(self.cholesky, cross.T, lower=True) ** 2).sum(axis=0)
        deviation = np.sqrt(np.maximum(self.signal + self.noise - explained, 0))
        return np.column_stack([cross @ self.weights, deviation]) * self.spread + [self.mean, 0]


ESTIMATORS: dict[str, type[Estimator]] = {
    "linear": Linear,
    "naive_bayes": NaiveBayes,
    "neighbours": Neighbours,
    "support_vectors": SupportVectors,
    "forest": Forest,
    "gaussian_process": GaussianProcess,
}


def _require_indices(indices: Indices, low: int | Indices, end: int, what: str) -> None:
    if indices.dtype.kind != "i" or ((indices < low) | (indices >= end)).any():
        raise ValueError(f"{what} is out of range")
