"""The report on a model of a label."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from sklearn.metrics import auc

from eisdl.reports.learning_curve import learning_curve
from eisdl.reports.page import Page, new_figure, plain
from eisdl.spectra import Floats
from eisdl.supervised.metrics import class_name, roc_curves
from eisdl.supervised.target import Target

Scores = dict[str, dict[str, float]]

# The most classes that the summary and the ROC figure name.
MOST_NAMED = 10
SETS = {"test": "Test", "new_measurement": "New measurement", "val": "Validation"}
METRICS = {
    "spectra": "Spectra",
    "top1_pct": "Top-1 accuracy (%)",
    "top2_pct": "Top-2 accuracy (%)",
    "balanced_accuracy_pct": "Balanced accuracy (%)",
    "balanced_error_pct": "Balanced error (%)",
    "auroc": "AUROC",
    "precision_pct": "Macro precision (%)",
    "recall_pct": "Macro recall (%)",
    "f1_pct": "Macro F1 (%)",
    "mcc": "MCC",
    "confidence_pct": "Mean confidence (%)",
    "nll": "Log loss",
    "mae": "MAE",
    "mae_without_history": "MAE without the first check-up",
    "rmse": "RMSE",
    "r2": "R²",
    "coverage_pct": "90% interval coverage (%)",
    "interval_width": "Interval width",
    "median_residual_pct": "The circuit's median residual (%)",
    "anomaly_pct": "Flagged as anomalies (%)",
}


def training_summary(
    target: Target, scores: Scores, own_metrics: Iterable[str], *, simulated: bool
) -> list[str]:
    """A line for each set of spectra."""
    phrases = {
        "top1_pct": "top-1 {:.1f}%",
        "top2_pct": "top-2 {:.1f}%",
        "mae": "MAE {:.3g}" + (" points" if target.name == "soc" else ""),
        "mae_without_history": "or {:.3g} without the first check-up",
        "coverage_pct": "90% intervals cover {:.0f}%",
        "median_residual_pct": "the circuit's median residual {:.3g}%",
    }
    # Two numbers, such as 0 and 1, are classes as words are.
    is_classes = target.names or len(target.classes) == 2
    classes = target.shown(target.classes).tolist() if is_classes else []
    if classes:
        phrases |= {"balanced_accuracy_pct": "balanced accuracy {:.1f}%", "auroc": "AUROC {:.2f}"}
    for name in map(class_name, classes) if len(classes) <= MOST_NAMED else ():
        phrases[f"recall_{name}_pct"] = f"recall of {_unformatted(name)} {{:.0f}}%"
    phrases |= {name: _unformatted(name) + " {:.4g}" for name in own_metrics}
    return [
        f"{SETS[name]} ({own['spectra']:.0f} {'simulated ' * simulated}spectra): "
        + ", ".join(phrase.format(own[key]) for key, phrase in phrases.items() if key in own)
        for name, own in scores.items()
    ]


def training_page(
    target: Target,
    scores: Scores,
    by_fold: pd.DataFrame,
    notes: list[str],
    *,
    tag: str,
) -> Page:
    """The scores. `tag` ends each title, to mark simulated data."""
    label = "SOC" if target.name == "soc" else target.name
    page = Page(f"Predicting {label} from impedance{tag}")
    page.text(" ".join(notes))
    page.heading(f"Scores{tag}")
    table = pd.DataFrame(scores).rename(columns=SETS)
    table.index = [
        METRICS.get(k) or re.sub(r"^recall_(.*)_pct$", r"Recall of \1 (%)", k) for k in table.index
    ]
    page.table(table.rename_axis("Metric").reset_index())
    if len(by_fold):
        page.heading(f"Each fold's model on the spectra that it left out{tag}")
        shown = [key for key in ("spectra", "top1_pct", "top2_pct", "mae") if key in by_fold]
        page.table(by_fold[shown].rename(columns=METRICS).rename_axis("Fold").reset_index())
    return page


def add_predictions(page: Page, target: Target, test: pd.DataFrame, tag: str) -> None:
    """`test` has a row a spectrum, with `truth` and `value`, or `true_class` and `first`."""
    page.heading("Test predictions")
    axis = "SOC (%)" if target.name == "soc" else plain(target.name)
    if "first" in test:
        figure = new_figure(6.5, 5.5)
        _confusion(figure.subplots(), test, axis, tag)
        page.figure("confusion_matrix", figure, f"Counts of test spectra by class{tag}.")
    if (target.names or len(target.classes) == 2) and (curves := roc_curves(test)):
        figure = new_figure(5.5, 5.0)
        _roc(figure.subplots(), curves, tag)
        page.figure("roc", figure, f"Each class against the rest, as the threshold moves{tag}.")
    if "value" in test:
        figure = new_figure(6.5, 5.0)
        _against_truth(figure.subplots(), test, axis, tag)
        bars = ", with 90% intervals" if "low" in test else ""
        page.figure("predicted_against_true", figure, f"Estimates for test spectra{bars}{tag}.")


def add_history(page: Page, history: pd.DataFrame | None, tag: str, *, folded: bool) -> None:
    if history is not None and len(history) and "train_loss" in history:
        figure = learning_curve(history, title=f"Learning curve{tag}")
        page.heading("Training")
        whose = "first fold's " if folded else ""
        page.figure("learning_curve", figure, f"The {whose}loss by epoch{tag}.")


def _unformatted(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _roc(ax: Axes, curves: dict[str, tuple[Floats, Floats]], tag: str) -> None:
    for name, curve in curves.items():
        # Matplotlib would leave a label that starts with an underscore out of the legend.
        ax.plot(*curve, label=f" {plain(name)[:20]}: {auc(*curve):.2f}")
    ax.plot([0, 1], [0, 1], color="0.6", linewidth=1)
    ax.set(xlabel="False positive rate", ylabel="True positive rate", title=f"ROC curves{tag}")
    if len(curves) <= MOST_NAMED:
        ax.legend(title="AUROC", loc="lower right")


def _confusion(ax: Axes, test: pd.DataFrame, axis: str, tag: str) -> None:
    classes = sorted({*test["true_class"], *test["first"]})
    counts = pd.crosstab(test["true_class"], test["first"])
    matrix = counts.reindex(index=classes, columns=classes, fill_value=0).to_numpy()
    ax.imshow(matrix, cmap="Blues", vmin=0)
    names = [plain(name)[:20] if isinstance(name, str) else f"{name:g}" for name in classes]
    step = len(classes) // 26 + 1
    ax.set_xticks(range(0, len(classes), step), names[::step], rotation=90 * (len(classes) > 12))
    ax.set_yticks(range(0, len(classes), step), names[::step])
    ax.set(xlabel=f"Predicted {axis}", ylabel=f"True {axis}", title=f"Confusion matrix{tag}")
    for row, column in np.argwhere(matrix) if step == 1 else ():
        colour = "white" if matrix[row, column] > matrix.max() / 2 else "black"
        ax.text(column, row, matrix[row, column], ha="center", va="center", color=colour, size=8)


def _against_truth(ax: Axes, test: pd.DataFrame, axis: str, tag: str) -> None:
    test = test.iloc[:: len(test) // 5000 + 1]
    ends = [test["truth"].min(), test["truth"].max()]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    if "low" in test:
        ax.vlines(test["truth"], test["low"], test["high"], alpha=0.15)
    for flagged, marker, name in ((False, ".", "usual"), (True, "x", "flagged as an anomaly")):
        rows = test[test["anomaly"] == flagged]
        if len(rows):
            ax.plot(rows["truth"], rows["value"], marker, alpha=0.6, label=name)
    ax.set(xlabel=f"True {axis}", ylabel=f"Predicted {axis}", title=f"Predicted against true{tag}")
    if test["anomaly"].any():
        ax.legend()
