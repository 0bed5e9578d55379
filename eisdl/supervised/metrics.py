"""Scores for estimates of a label."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import auc, confusion_matrix, roc_curve

from eisdl.errors import EisdlError
from eisdl.networks.calling import measured_by
from eisdl.networks.part import Part
from eisdl.spectra import Floats
from eisdl.supervised.target import MOST_LEVELS, Estimate, Target

PROBABILITY = "probability of "
_SETS = ("test_", "val_", "new_measurement_", "fold_sd_", "baseline_")


def compare(target: Target, truth: Floats, estimate: Estimate) -> pd.DataFrame:
    """A row a spectrum with what `score` needs. Tables from several folds can be concatenated."""
    table = pd.DataFrame(index=range(len(truth)))
    if not target.names:
        table["truth"], table["value"] = truth, estimate.value
        if estimate.low is not None:
            table["low"], table["high"] = estimate.low, estimate.high
    if len(target.classes):
        true_class = target.class_of(truth)
        table["true_class"] = target.shown(true_class)
        table["first"], table["second"] = target.shown(target.ranking(estimate)).T
        if estimate.probabilities is not None:
            is_true = true_class[:, None] == target.classes
            table["true_probability"] = (estimate.probabilities * is_true).sum(axis=1)
            table["confidence"] = estimate.probabilities.max(axis=1)
            names = [f"{PROBABILITY}{class_name(one)}" for one in target.shown(target.classes)]
            table = table.join(pd.DataFrame(estimate.probabilities, columns=names))
    return table


def score(table: pd.DataFrame, prefix: str = "") -> dict[str, float]:
    """Every metric that the table allows. Errors are in the label's unit: points, for SOC."""
    scores: dict[str, float] = {"spectra": len(table)}
    if "first" in table:
        scores |= _class_scores(table)
    if "value" in table:
        error, truth = table["value"] - table["truth"], table["truth"]
        scores |= {"mae": error.abs().mean(), "rmse": np.sqrt((error**2).mean())}
        if truth.nunique() > 1:
            scores["r2"] = 1 - (error**2).mean() / truth.var(ddof=0)
    if "alone" in table:
        scores["mae_without_history"] = (table["alone"] - table["truth"]).abs().mean()
    if "low" in table:
        scores["coverage_pct"] = 100 * table["truth"].between(table["low"], table["high"]).mean()
        scores["interval_width"] = (table["high"] - table["low"]).mean()
    if "residual_pct" in table:
        scores["median_residual_pct"] = table["residual_pct"].median()
    if "anomaly" in table:
        scores["anomaly_pct"] = 100 * table["anomaly"].mean()
    return {prefix + name: float(value) for name, value in scores.items()}


def by_target(scores: dict[str, dict[str, float]], names: list[str]) -> dict[str, float]:
    """The first label's scores as they are and, if there are several, each's as in test_soc_mae."""
    flat = dict(scores.get(names[0], {}))
    for name, own in scores.items() if len(names) > 1 else ():
        for key, value in own.items():
            start = next(start for start in _SETS if key.startswith(start))
            flat[f"{start}{name}_{key.removeprefix(start)}"] = value
    return flat


def own_scores(table: pd.DataFrame, metrics: dict[str, Part]) -> dict[str, float | EisdlError]:
    """Each function's value, or its fault. It gets the numbers, or if it refuses, the classes."""
    scores: dict[str, float | EisdlError] = {}
    pairs = [pair for pair in (("truth", "value"), ("true_class", "first")) if pair[0] in table]
    for name, metric in metrics.items():
        for pair in pairs:
            try:
                scores[name] = measured_by(
                    metric, *(table[one].to_numpy(copy=True) for one in pair)
                )
                break
            except EisdlError as error:
                scores.setdefault(name, error)
    return scores


def confusion(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The classes that occur, and counts with a row a true class and a column a predicted one."""
    both = np.concatenate([table["true_class"].to_numpy(), table["first"].to_numpy()])
    classes, codes = np.unique(both, return_inverse=True)
    if len(classes) == 1:
        return classes, np.array([[len(table)]])
    return classes, confusion_matrix(*codes.reshape(2, -1), labels=np.arange(len(classes)))


def class_name(value: Any) -> str:
    return value if isinstance(value, str) else format(value, ".12g")


def class_recalls(table: pd.DataFrame) -> pd.Series:
    """In percent, by the name of each class that truly occurs."""
    right = table["first"] == table["true_class"]
    return 100 * right.groupby(table["true_class"]).mean().rename(class_name)


def roc_curves(table: pd.DataFrame) -> dict[str, tuple[Floats, Floats]]:
    """Each class's false and true positive rates against the rest, given probabilities."""
    if "confidence" not in table or table["true_class"].nunique() < 2:
        return {}
    curves = {}
    for value in np.unique(table["true_class"]):
        # A model, or one fold's, gives no probability to a class that it never saw.
        given = table.get(PROBABILITY + class_name(value), pd.Series(0.0, table.index)).fillna(0)
        curves[class_name(value)] = roc_curve(table["true_class"] == value, given)[:2]
    return curves


def has_rare_class(table: pd.DataFrame) -> bool:
    """Whether a class of words, or one of two, has under half of an even share."""
    if "first" not in table or ("value" in table and table["truth"].nunique() != 2):
        return False
    shares = table["true_class"].value_counts(normalize=True)
    return bool(shares.min() < 0.5 / len(shares))


def _class_scores(table: pd.DataFrame) -> dict[str, float]:
    counts = confusion(table)[1].astype(float)
    hits, true, predicted, total = counts.diagonal(), counts.sum(1), counts.sum(0), counts.sum()
    spread = np.sqrt((total**2 - predicted @ predicted) * (total**2 - true @ true))
    right = table["first"] == table["true_class"]
    scores = {
        "top1_pct": 100 * right.mean(),
        "top2_pct": 100 * (right | (table["second"] == table["true_class"])).mean(),
        "precision_pct": 100 * np.mean(hits / predicted.clip(1)),
        "recall_pct": 100 * np.mean(hits / true.clip(1)),
        "f1_pct": 100 * np.mean(2 * hits / (true + predicted)),
        "mcc": (hits.sum() * total - true @ predicted) / spread if spread else 0.0,
    }
    recalls = class_recalls(table)
    scores |= {"balanced_accuracy_pct": recalls.mean(), "balanced_error_pct": 100 - recalls.mean()}
    if len(recalls) <= MOST_LEVELS:
        scores |= {f"recall_{name}_pct": recall for name, recall in recalls.items()}
    if curves := roc_curves(table):
        scores["auroc"] = np.mean([auc(*curve) for curve in curves.values()])
    if "confidence" in table:
        scores["nll"] = -np.log(table["true_probability"].clip(lower=1e-12)).mean()
        scores["confidence_pct"] = 100 * table["confidence"].mean()
    return scores
