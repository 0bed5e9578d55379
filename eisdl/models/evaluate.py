"""`eisdl.evaluate`: a saved model's scores on other labelled spectra."""

import logging
import os
from typing import Any

import numpy as np
import pandas as pd

from eisdl.comparison.intervals import balancing_weights, error_pct_interval, mae_interval
from eisdl.errors import EisdlError, require_type
from eisdl.reports.page import Page
from eisdl.saving.model import Model, require_history
from eisdl.saving.store import load_model
from eisdl.spectra import Spectra
from eisdl.spectra.cells import note_spellings, one_spelling
from eisdl.supervised.comparison import add_cells
from eisdl.supervised.firsts import History
from eisdl.supervised.metrics import by_target, score
from eisdl.supervised.model import LabelModel
from eisdl.supervised.report import add_predictions, training_page, training_summary
from eisdl.supervised.scored import Scored
from eisdl.supervised.several import SeveralLabels
from eisdl.training.choosing import label_column
from eisdl.writing.atomic import PathLike
from eisdl.writing.run_files import check_page_path

log = logging.getLogger(__name__)

_WITH_INTERVALS = {
    "mae": "The MAE",
    "top1_pct": "The top-1 accuracy (%)",
    "balanced_accuracy_pct": "The balanced accuracy (%)",
}


def evaluate(
    model: Model | PathLike,
    spectra: Spectra,
    *,
    report: PathLike | None = None,
    first: Spectra | None = None,
) -> dict[str, Any]:
    """Score a model, or the one in a folder, under the `test_` names of a run's metrics.json.

    `…_low` and `…_high` bound the 95% intervals, over cells, of the MAE and the accuracies.
    `seen_spectra` and `seen_cells` count those that the model was trained on, or are None if it
    does not record that. `report` names an HTML page to write. `first` is as for `predict`.
    """
    return scored(model, spectra, report, first)[0]


def scored(
    model: Model | PathLike, spectra: Spectra, report: PathLike | None, first: Spectra | None
) -> tuple[dict[str, Any], list[str]]:
    """The scores, and the lines of their summary."""
    model = load_model(model) if isinstance(model, str | os.PathLike) else model
    require_type("model", model, Model)
    require_type("spectra", spectra, Spectra)
    require_type("report", report, os.PathLike, optional=True)
    spectra.require_some("score")
    check_page_path(report)
    require_history(model, first)
    note_spellings(spectra)
    seen, caution = _seen(model, spectra)
    if isinstance(model, LabelModel) and isinstance(model.history, History):
        model = model.ready_for(spectra, first)
        assert model.history is not None
        spectra = spectra[~model.history.given(spectra, spectra if first is None else first)]
        if not len(spectra):
            raise EisdlError("These are all first check-ups, whose labels the model is given.")
    if caution:
        log.warning("%s", caution)
    notes = [caution or "The model was trained on none of these spectra or cells."]
    if isinstance(model, LabelModel | SeveralLabels):
        metrics, page, summary = _labels(model, spectra, notes)
    else:
        metrics, page, summary = _circuit(model, spectra, notes)
    if report is not None:
        page.write(report)
    plain = {key: float(x) if np.isfinite(x) else None for key, x in metrics.items()}
    return plain | seen, [*notes[: not caution], *summary]


def _seen(model: Model, spectra: Spectra) -> tuple[dict[str, int | None], str | None]:
    if model.seen is None:
        return {"seen_spectra": None, "seen_cells": None}, (
            "This model does not record what it was trained on. If that includes these cells, the "
            "scores are too kind."
        )
    held, cells = model.seen.holds(spectra), model.seen.cells_among(spectra)
    caution = None
    if held.any():
        caution = (
            f"The model was trained on {held.sum()} of these {len(held)} spectra, such as "
            f"{spectra.name(int(held.argmax()))}, so the scores are too kind."
        )
    elif cells:
        caution = (
            f"The model was trained on other spectra of {len(cells)} cells of these names, such as "
            f"{cells[0]}. If they are the same cells, the scores say nothing about an unseen one."
        )
    return {"seen_spectra": int(held.sum()), "seen_cells": len(cells)}, caution


def _labels(
    model: LabelModel | SeveralLabels, spectra: Spectra, notes: list[str]
) -> tuple[dict[str, float], Page, list[str]]:
    models = model.models if isinstance(model, SeveralLabels) else {model.scope.target.name: model}
    given = [name for name in models if name in spectra.labels.dropna(axis=1, how="all")]
    scores, pages, summary = {}, [], []
    for name in given or list(models):
        if (missing := label_column(spectra, name).isna()).any():
            log.warning("%d spectra have no %s, and are not scored on it.", missing.sum(), name)
        target = models[name].scope.target
        test = Scored.of(
            models[name], target.alone(spectra, [models[x].scope.target for x in given])
        )
        if unknown := (target.values(spectra) < 0).sum() if target.names else 0:
            log.warning(
                "%d spectra have a %s that the model never saw: it is other.", unknown, name
            )
        if (
            not target.names
            and np.nanmax(np.abs(target.values(spectra))) <= 1.5 < target.levels[-1] / 20
        ):
            log.warning(
                "%s lies between 0 and 1, far from what the model knows. Is it a fraction?", name
            )
        own, intervals = score(test.table), _intervals(test)
        lines = _interval_lines(own, intervals)
        page = training_page(target, {"test": own}, pd.DataFrame(), [*notes, *lines], tag="")
        add_cells(page, target, test, {}, "")
        add_predictions(page, target, test.table, "")
        pages.append(page)
        lines = [*training_summary(target, {"test": own}, (), simulated=False), *lines]
        summary += lines if len(models) == 1 else [f"{name}:", *(f"  {line}" for line in lines)]
        scores[name] = {f"test_{key}": value for key, value in (own | intervals).items()}
    page = pages[0] if len(pages) == 1 else Page(f"Predicting {', '.join(given)}")
    for number, own_page in enumerate(pages, start=1) if len(pages) > 1 else ():
        page.chapter(own_page, suffix=f"_{number}")
    return by_target(scores, list(models)), page, summary


def _intervals(test: Scored) -> dict[str, float]:
    """The cell is the unit, as in `compare`. With under three cells they are NaN."""
    table = test.table
    cell = one_spelling(test.predictions.get("cell", pd.Series("", table.index))).fillna("")
    counts = cell.groupby(cell).size().to_numpy(float)
    found = {"cells": float(len(counts))}
    if "value" in table:
        errors = (table["value"] - table["truth"]).abs().groupby(cell).mean().to_numpy()
        found["mae_low"], found["mae_high"] = mae_interval(errors, counts)
    if "first" in table:
        wrong = 100.0 * (table["first"] != table["true_class"])
        balanced = wrong * balancing_weights(table["true_class"])
        for key, own in ("top1_pct", wrong), ("balanced_accuracy_pct", balanced):
            low, high = error_pct_interval(own.groupby(cell).mean().to_numpy(), counts)
            found[f"{key}_low"], found[f"{key}_high"] = 100 - high, 100 - low
    return found


def _interval_lines(scores: dict[str, float], intervals: dict[str, float]) -> list[str]:
    lines = [
        f"{title} is {scores[key]:.3g}, with a 95% interval of {intervals[f'{key}_low']:.3g} to "
        f"{intervals[f'{key}_high']:.3g} over {intervals['cells']:.0f} cells."
        for key, title in _WITH_INTERVALS.items()
        if np.isfinite(intervals.get(f"{key}_low", np.nan))
    ]
    return lines or ["The scores have no interval, which takes three cells."]


def _circuit(
    model: Model, spectra: Spectra, notes: list[str]
) -> tuple[dict[str, float], Page, list[str]]:
    from eisdl.models.ecm.model import EcmModel
    from eisdl.models.ecm.scores import held_out_scores
    from eisdl.reports.fits import add_overlays

    if not isinstance(model, EcmModel):
        raise EisdlError(f"A {model.kind} model has no scores on measured spectra. Use predict.")
    table, metrics = held_out_scores(model, spectra)
    summary = (
        f"Test ({len(spectra)} spectra): median residual "
        f"{metrics['test_median_residual_pct']:.3g}% alone, "
        f"{metrics['test_refined_median_residual_pct']:.3g}% refined, "
        f"{metrics['test_best_fit_median_residual_pct']:.3g}% for the best fit."
    )
    page = Page(f"Fits of {model.circuit.text}")
    page.text(" ".join([*notes, summary]))
    add_overlays(page, spectra, table, model.circuit, "Refined fits")
    return metrics, page, [summary]
