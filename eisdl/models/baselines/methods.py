"""Each method fits a scikit-learn estimator and keeps only its arrays.

A method takes (N, K) features, (N,) targets and a seed. Its keywords are the settings that a
config may give or search. A classifier's targets are class numbers, from 0 with none missing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import ensemble
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.linear_model import LinearRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import SVC, LinearSVC

from eisdl.models.baselines import estimators
from eisdl.models.baselines.estimators import Estimator, Indices
from eisdl.spectra import Floats

# Some corners of a grid, such as a linear kernel with C = 10,000, would never converge.
_SVM_ITERATIONS = 20_000


def dummy(x: Floats, y: Indices, seed: int) -> Estimator:
    prior = DummyClassifier().fit(x, y).class_prior_
    return estimators.Linear("probabilities", np.zeros((x.shape[1], len(prior))), np.log(prior))


def knn(x: Floats, y: Indices, seed: int, *, n_neighbors: int = 1) -> Estimator:
    # Fitting k-NN is only storing the points.
    return estimators.Neighbours("probabilities", x, y, n_neighbors)


def naive_bayes(x: Floats, y: Indices, seed: int) -> Estimator:
    fitted = GaussianNB().fit(x, y)
    variances = np.maximum(fitted.var_, 1e-200)
    return estimators.NaiveBayes("probabilities", fitted.theta_, variances, fitted.class_prior_)


def lda(x: Floats, y: Indices, seed: int, *, shrinkage: float | str | None = None) -> Estimator:
    solver = "svd" if shrinkage is None else "lsqr"
    return _linear("probabilities", LinearDiscriminantAnalysis(solver, shrinkage).fit(x, y))


def linear_svc(x: Floats, y: Indices, seed: int, *, C: float = 1.0) -> Estimator:
    return _linear("scores", LinearSVC(C=C, max_iter=10_000, random_state=seed).fit(x, y))


def svm(
    x: Floats,
    y: Indices,
    seed: int,
    *,
    C: float = 1.0,
    kernel: str = "rbf",
    gamma: float | str = "auto",
) -> Estimator:
    width = 1 / x.shape[1] if gamma == "auto" else float(gamma)
    fitted = SVC(C=C, kernel=kernel, gamma=width, max_iter=_SVM_ITERATIONS).fit(x, y)
    # With two classes, scikit-learn turns libsvm's signs round.
    sign = -1 if len(fitted.classes_) == 2 else 1
    dual, intercepts = sign * fitted.dual_coef_, sign * fitted.intercept_
    ends = np.cumsum(fitted.n_support_)
    return estimators.SupportVectors(
        "scores", fitted.support_vectors_, ends, dual, intercepts, kernel, width
    )


def linear(x: Floats, y: Floats, seed: int) -> Estimator:
    fitted = LinearRegression().fit(x, y[:, None])
    return estimators.Linear("value", fitted.coef_.T, fitted.intercept_)


def gpr(x: Floats, y: Floats, seed: int) -> Estimator:
    length = float(np.sqrt(x.var(axis=0).sum())) or 1.0
    kernel = ConstantKernel(1.0, (1e-2, 1e4)) * RBF(length, (length / 100, length * 1000))
    mean, spread = float(y.mean()), float(y.std()) or 1.0
    fitted = GaussianProcessRegressor(kernel + WhiteKernel(0.01, (1e-6, 1.0)))
    fitted.fit(x, (y - mean) / spread)
    signal, length, noise = np.exp(fitted.kernel_.theta).tolist()
    return estimators.GaussianProcess(
        "value", x, fitted.alpha_, fitted.L_, length, signal, noise, mean, spread
    )


def _trees(classifier: Any, regressor: Any) -> Callable[..., Estimator]:
    def forest(
        x: Floats,
        y: Floats | Indices,
        seed: int,
        *,
        n_estimators: int = 100,
        max_features: float | str = "sqrt",
        min_samples_leaf: int = 1,
        max_depth: int | None = None,
        regress: bool = False,
    ) -> Estimator:
        # `regress` has already decided whether `y` holds classes or values.
        classes = y.dtype.kind == "i"
        fitted = (classifier if classes else regressor)(
            n_estimators,
            max_features=max_features,
            min_samples_leaf=min_samples_leaf,
            max_depth=max_depth,
            random_state=seed,
        ).fit(x, y)
        trees = [member.tree_ for member in fitted.estimators_]
        return _flatten("probabilities" if classes else "value", trees)

    return forest


def _flatten(answer: str, trees: list[Any]) -> Estimator:
    def stacked(name: str) -> Any:
        return np.concatenate([getattr(tree, name) for tree in trees])

    sizes = [tree.node_count for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    left, right, shift = stacked("children_left"), stacked("children_right"), roots.repeat(sizes)
    leaf = left < 0
    left, right = (left + shift).astype(np.int32), (right + shift).astype(np.int32)
    # Most leaves are pure, so they share a few distinct outputs.
    outputs, inverse = np.unique(stacked("value")[leaf, 0], axis=0, return_inverse=True)
    left[leaf] = inverse
    feature = np.where(leaf, -1, stacked("feature")).astype(np.int32)
    return estimators.Forest(answer, roots, feature, stacked("threshold"), left, right, outputs)


def _linear(answer: str, fitted: Any) -> Estimator:
    weights, intercept = fitted.coef_.T, fitted.intercept_
    if len(fitted.classes_) == 2:
        weights, intercept = weights * [0, 1], intercept * [0, 1]
    return estimators.Linear(answer, weights, intercept)


@dataclass(frozen=True)
class Method:
    """`learns` is `levels` (of the label), `classes` (levels grouped by any class width),
    `values` (regression), or `either`: values if the label is continuous or `regress` is set."""

    fit: Callable[..., Estimator]
    learns: str


METHODS = {
    "dummy": Method(dummy, "levels"),
    "knn": Method(knn, "levels"),
    "naive_bayes": Method(naive_bayes, "levels"),
    "lda": Method(lda, "levels"),
    "linear_svc": Method(linear_svc, "classes"),
    "svm": Method(svm, "classes"),
    "linear": Method(linear, "values"),
    "gpr": Method(gpr, "values"),
    "random_forest": Method(
        _trees(ensemble.RandomForestClassifier, ensemble.RandomForestRegressor), "either"
    ),
    "extra_trees": Method(
        _trees(ensemble.ExtraTreesClassifier, ensemble.ExtraTreesRegressor), "either"
    ),
}
