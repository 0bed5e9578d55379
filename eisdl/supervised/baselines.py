"""Untuned baselines that every run scores on its own split, to show what the model adds."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor

from eisdl.spectra import Floats, Spectra
from eisdl.supervised.firsts import History
from eisdl.supervised.inputs import temperatures_of
from eisdl.supervised.metrics import compare
from eisdl.supervised.model import Scope
from eisdl.supervised.target import Estimate, Target

NAMES = {
    "mean": "the mean predictor",
    "trees": "extra trees",
    "trees_on_steps": "extra trees on the steps of Z′",
    "lda": "linear discriminant analysis",
}
TREES = 64
MOST_SPECTRA = 4000
MOST_POINTS = 40


def baseline_errors(
    scope: Scope,
    training: Spectra,
    test: Spectra,
    seed: int,
    firsts: tuple[History, Spectra] | None = None,
) -> dict[str, pd.DataFrame]:
    """Each baseline's `compare` table, for the test spectra that a model of this scope answers.

    They read its frequencies and the temperature. For text, the mean is the commonest class.
    With `firsts`, a history and its pool, they also read the change since the first check-up.
    """
    target = scope.target
    training, test = training[scope.answers(training)], test[scope.answers(test)]
    values = target.values(training)
    usual = pd.Series(values).mode()[0] if target.names else values.mean()
    estimates = {"mean": Estimate(np.full(len(test), usual))}

    rows = np.random.default_rng(seed).permutation(len(training))[:MOST_SPECTRA]
    values, both = values[rows], scope.blind(Spectra.concat([training[rows], test]))
    z = scope.z_ohm(both)
    points = np.linspace(0, z.shape[1] - 1, min(z.shape[1], MOST_POINTS)).round().astype(int)
    # scikit-learn's trees take values under 1e-7 apart for equal, and overflow in float32.
    size_ohm = np.median(np.abs(z[: len(rows), points])) or 1.0
    z, known, starts = z[:, points] / size_ohm, _temperature(both, len(rows)), np.zeros(len(both))
    if firsts is not None:
        history, pool = firsts
        first = history.firsts(both, pool)
        later = (first >= 0) & scope.answers(pool)[first]
        change = later[:, None] * (z - scope.z_ohm(pool[first])[:, points] / size_ohm)
        known = np.hstack([known, np.diff(change.real), change.imag, change.real[:, -1:]])
        if history.labelled and later[: len(rows)].any():
            starts = history.starts(pool, first)
            # A spectrum with no first starts from the usual one.
            starts = np.where(later, starts, starts[: len(rows)][later[: len(rows)]].mean())
            values = values - starts[: len(rows)]
            estimates["mean"] = Estimate(np.full(len(test), values.mean()))
    views = {"trees": z.real, "trees_on_steps": np.diff(z.real)}
    for name, real in views.items():
        kind = ExtraTreesClassifier if target.names else ExtraTreesRegressor
        trees = kind(TREES, max_features=0.33, random_state=seed)
        x = np.hstack([real, z.imag, known]).clip(-1e30, 1e30)
        estimates[name] = _estimate(trees, x, values, target)
    if target.discrete and 1 < len(np.unique(values)) <= len(values) / 2:
        x = np.hstack([np.log(np.abs(z) + 1e-30), np.angle(z), known])
        lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage=1e-4)
        x = x / (x[: len(rows)].std(axis=0) + 1e-12)
        estimates["lda"] = _estimate(lda, x, values, target)
    if starts.any():
        estimates = {k: Estimate(x.value + starts[len(rows) :]) for k, x in estimates.items()}
    truth = target.values(test)
    return {name: compare(target, truth, estimate) for name, estimate in estimates.items()}


def _estimate(method: Any, x: Floats, values: Floats, target: Target) -> Estimate:
    """Learn from the first rows of `x`, which have `values`, and answer the rest."""
    train, test = x[: len(values)], x[len(values) :]
    if isinstance(method, ExtraTreesRegressor):
        return Estimate(method.fit(train, values).predict(test))
    levels, codes = np.unique(values, return_inverse=True)
    # A class of one spectrum draws a warning that the user cannot act on.
    with warnings.catch_warnings(action="ignore"):
        answers = levels[method.fit(train, codes).predict(test)]
        if not (target.names or len(target.levels) == len(target.classes) == 2):
            return Estimate(answers)
        return Estimate(answers, method.predict_proba(test) @ (levels[:, None] == target.levels))


def _temperature(spectra: Spectra, trained: int) -> Floats:
    """(N, 1), with the training rows' median where it is missing; (N, 0) if they have none."""
    column = pd.Series(temperatures_of(spectra))
    if column[:trained].nunique() < 2:
        return np.empty((len(spectra), 0))
    return column.fillna(column[:trained].median()).to_numpy()[:, None]
