"""Whether a model earns its keep: against the baselines, cell by cell, and along a cell's life."""

import math

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from eisdl.reports.page import Page, plain
from eisdl.spectra import natural_key
from eisdl.spectra.cells import one_spelling
from eisdl.supervised.baselines import NAMES
from eisdl.supervised.metrics import class_recalls, has_rare_class, score
from eisdl.supervised.report import METRICS
from eisdl.supervised.scored import Scored
from eisdl.supervised.target import Target

Tables = dict[str, pd.DataFrame]

# An error must be this much smaller than a baseline's to count as better.
MARGIN = 0.02
MOST_PANELS = 12


def baseline_metrics(baselines: Tables) -> dict[str, float]:
    return {
        f"baseline_{name}_{key}": value
        for name, table in baselines.items()
        for key, value in score(table).items()
        if key in ("mae", "top1_pct", "balanced_accuracy_pct", "auroc")
    }


def verdict(test: pd.DataFrame, baselines: Tables) -> list[str]:
    """The errors of the mean predictor and the best other baseline, and how the model compares."""
    rare = has_rare_class(test)
    measure = _error if not rare else _unranked if "confidence" in test else _balanced_error
    own, errors = measure(test), {name: measure(table) for name, table in baselines.items()}
    mean = errors.pop("mean")
    best = min(errors, key=lambda name: errors[name])

    def shown(error: float) -> str:
        if measure is _unranked:
            return f"an AUROC of {1 - error:.2f}"
        wrong = "% wrong over the classes" if rare else "% wrong"
        return f"MAE {error:.3g}" if "value" in test and not rare else f"{error:.1f}{wrong}"

    figures = (
        f"On the same test: {shown(mean)} for {NAMES['mean']}, and {shown(errors[best])} for "
        f"{NAMES[best]}."
    )
    if rare:
        figures = f"A class is rare, so accuracy would mislead. {figures}"
        if class_recalls(test).min() < 50:
            figures += " With class_weights=balanced, a network answers a rare class more often."
    if own >= (1 - MARGIN) * mean:
        return [figures, f"The model is no better than {NAMES['mean']}. Do not rely on it."]
    if own >= (1 - MARGIN) * errors[best]:
        return [figures, f"The model is no better than {NAMES[best]}, a simple baseline."]
    return [figures, f"The model's error is {1 - own / errors[best]:.0%} below the latter's."]


def add_comparison(page: Page, target: Target, test: Scored, baselines: Tables, tag: str) -> None:
    page.heading(f"Against simple baselines{tag}")
    page.text(" ".join(verdict(test.table, baselines)))
    tables = {"this model": test.table} | {NAMES[name]: own for name, own in baselines.items()}
    scores = pd.DataFrame({name: score(table) for name, table in tables.items()}).T
    errors = ("balanced_accuracy_pct", "auroc") if target.names else ("mae", "rmse", "r2")
    shown = [key for key in ("top1_pct", *errors) if key in scores]
    page.table(scores[shown].rename(columns=METRICS).rename_axis("Method").reset_index())
    add_cells(page, target, test, baselines, tag)


def add_cells(page: Page, target: Target, test: Scored, baselines: Tables, tag: str) -> None:
    cell = test.predictions.get("cell")
    if cell is None or cell.isna().any():
        return
    groups = cell.groupby(one_spelling(cell)).indices
    cells = {str(name): groups[name] for name in sorted(groups, key=natural_key)}
    page.heading(f"Each test cell{tag}")
    page.table(_by_cell(cells, test.table, baselines), max_rows=500)
    if "value" in test.table and (not target.discrete or "soh" in target.name.lower()):
        _add_lives(page, target, cells, test, tag)


def _error(table: pd.DataFrame) -> float:
    """The MAE, or for text the percentage of wrong classes."""
    if "value" in table:
        return float((table["value"] - table["truth"]).abs().mean())
    return 100 * float((table["first"] != table["true_class"]).mean())


def _balanced_error(table: pd.DataFrame) -> float:
    return 100 - float(class_recalls(table).mean())


def _unranked(table: pd.DataFrame) -> float:
    """1 − the AUROC. With no probabilities, the answers are the only ranking."""
    return 1 - score(table).get("auroc", 1 - _balanced_error(table) / 100)


def _by_cell(cells: dict[str, np.ndarray], test: pd.DataFrame, baselines: Tables) -> pd.DataFrame:
    measure = "MAE" if "value" in test else "Wrong (%)"
    lines = []
    for name, rows in cells.items():
        own = score(test.iloc[rows].drop(columns="confidence", errors="ignore"))
        keys = [key for key in ("spectra", "top1_pct", "mae", "coverage_pct") if key in own]
        others = {f"{measure}: {NAMES[k]}": _error(t.iloc[rows]) for k, t in baselines.items()}
        lines.append({"Cell": name, **{METRICS[key]: own[key] for key in keys}, **others})
    return pd.DataFrame(lines)


def _add_lives(
    page: Page, target: Target, cells: dict[str, np.ndarray], test: Scored, tag: str
) -> None:
    """A panel a cell: against the cycle, or without one in falling order of the true value."""
    names = list(cells)[:: math.ceil(len(cells) / MOST_PANELS)]
    cycle = pd.to_numeric(test.predictions.get("cycle", pd.Series([np.nan])), errors="coerce")
    dated = bool(cycle.notna().all())
    columns = min(len(names), 4)
    lines = math.ceil(len(names) / columns)
    width, height = max(2.7 * columns, 6), 2.3 * lines + 0.9
    # Fixed margins: to measure the labels of this many panels takes longer than to draw them.
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(1 / width, 0.7 / height, 0.98, 1 - 0.35 / height, 0.1, 0.35)
    axes = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    for ax, name in zip(axes, names, strict=False):
        rows = test.table.iloc[cells[name]]
        x = cycle.iloc[cells[name]] if dated else rows["truth"].rank(ascending=False)
        rows = rows.assign(x=x.to_numpy(float)).sort_values("x")
        if "low" in rows:
            ax.fill_between(rows["x"], rows["low"], rows["high"], alpha=0.25, label="90% interval")
        ax.plot(rows["x"], rows["value"], ".", markersize=4, label="estimate")
        ax.plot(rows["x"], rows["truth"], "k.-", markersize=2, linewidth=1, label="true")
        ax.set_title(plain(name)[:30], size=10)
    for ax in axes[len(names) :]:
        ax.set_axis_off()
    axes[0].legend(fontsize=8)
    figure.supxlabel("Cycle" if dated else "Spectra, from the highest true value down", size=10)
    figure.supylabel(plain(target.name), size=10)
    which = "each test cell" if len(names) == len(cells) else f"{len(names)} of the test cells"
    page.figure("along_life", figure, f"The estimate along the life of {which}{tag}.")
