"""From a protocol's results to a run's metrics, report, predictions and summary."""

import logging
import math
from typing import Any

import pandas as pd

from eisdl.errors import EisdlError
from eisdl.networks.part import Part
from eisdl.reports.page import Page
from eisdl.spectra import Spectra
from eisdl.supervised.baselines import baseline_errors
from eisdl.supervised.comparison import Tables, add_comparison, baseline_metrics, verdict
from eisdl.supervised.history.learner import HistoryLearner
from eisdl.supervised.metrics import by_target, own_scores, score
from eisdl.supervised.model import Scope
from eisdl.supervised.plan import Plan
from eisdl.supervised.protocols import Protocols, Result
from eisdl.supervised.report import add_history, add_predictions, training_page, training_summary
from eisdl.supervised.several import as_one
from eisdl.training.run import Outcome

log = logging.getLogger(__name__)


def label_outcome(
    protocols: Protocols,
    plan: Plan,
    result: Result,
    own_metrics: dict[str, Part],
    notes: list[str],
    *,
    refit: bool,
    simulated: bool,
) -> Outcome:
    """For one label. Its summary leaves out the `notes`, which hold for them all."""
    tables = {name: scored.table for name, scored in result.tests.items()}
    tables |= {} if result.validation is None else {"val": result.validation}
    alone = len(protocols.targets) == 1
    scores = {name: _scores(table, own_metrics, alone) for name, table in tables.items()}
    metrics = {f"{name}_{key}": value for name in scores for key, value in scores[name].items()}
    by_fold = pd.DataFrame.from_dict(result.folds, orient="index")
    if len(by_fold) > 1:
        spread = by_fold.drop(columns="spectra").std().dropna()
        metrics |= {f"fold_sd_{key}": float(value) for key, value in spread.items()}
    baselines = _baselines(protocols, plan, result)
    metrics |= baseline_metrics(baselines)

    target, tested, first = result.model.scope.target, result.tests["test"], result.first
    tag, own_notes = " (simulated data)" if simulated else "", _notes(plan, result, refit)
    page = training_page(target, scores, by_fold, [*notes, *own_notes, *first.notes], tag=tag)
    add_comparison(page, target, tested, baselines, tag)
    add_predictions(page, target, tested.table, tag)
    add_history(page, first.history, tag, folded=bool(result.folds))
    if first.variants:
        first.variants.add_to(page, tag)
    # Under cross-validation that is the first fold's model, on spectra that it never saw.
    unseen = plan.splits[next(iter(result.folds))].held if plan.splits else slice(None)
    protocols.learner.explain(page, first.model, target.alone(plan.test[unseen], protocols.targets))
    parts = [scored.marked("split", name).answers for name, scored in result.tests.items()]
    summary = [*own_notes, *training_summary(target, scores, own_metrics, simulated=simulated)]
    summary += verdict(tested.table, baselines)
    return Outcome(result.model, metrics, page, pd.concat(parts, ignore_index=True), summary)


def combined(outcomes: list[Outcome], notes: list[str]) -> Outcome:
    """Of all the labels."""
    models: list[Any] = [outcome.model for outcome in outcomes]
    names, first = [model.scope.target.name for model in models], outcomes[0]
    if len(names) == 1:
        return Outcome(
            models[0], first.metrics, first.report, first.predictions, [*notes, *first.summary]
        )
    page, summary, scores = Page(f"Predicting {', '.join(names)}"), list(notes), {}
    for number, (name, outcome) in enumerate(zip(names, outcomes, strict=True), start=1):
        page.chapter(outcome.report, suffix=f"_{number}")
        summary += [f"{name}:", *(f"  {line}" for line in outcome.summary)]
        scores[name] = dict(outcome.metrics)
    predictions = _side_by_side([outcome.predictions for outcome in outcomes])
    return Outcome(as_one(models), by_target(scores, names), page, predictions, summary)


def _side_by_side(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """A row a spectrum, from each label's own table."""
    keys = ["split", "spectrum"]
    rows = pd.concat(table.assign(_repeat=table.groupby(keys).cumcount()) for table in tables)
    by_spectrum = rows.groupby([*keys, "_repeat"], sort=False, as_index=False)
    joined = by_spectrum.first().assign(**by_spectrum[["anomaly", "anomaly_score"]].max())
    last = [name for name in ("anomaly", "anomaly_score", "fold", "split") if name in rows]
    return joined[[*(name for name in rows if name not in (*last, "_repeat")), *last]]


def _scores(table: pd.DataFrame, metrics: dict[str, Part], alone: bool) -> dict[str, float]:
    """Among several labels, a function is passed over for those that it does not suit."""
    scores = score(table)
    for name, value in own_scores(table, metrics).items():
        if not isinstance(value, EisdlError):
            scores[name] = value
        elif alone:
            log.warning("metrics.%s is left empty. %s", name, value)
            scores[name] = math.nan
    return scores


def _notes(plan: Plan, result: Result, refit: bool) -> list[str]:
    notes, held_out, target = [], result.first.held_out, result.model.scope.target
    if lost := [name for name in plan.splits or () if name not in result.folds]:
        cause = "" if target.known(plan.training).all() else f" or lack {target.name}"
        notes.append(f"Not scored, as their sweeps are too short{cause}: {', '.join(lost)}.")
    if held_out is not None and not target.names:
        whose = "The first fold's" if result.folds else "The tested model's" if refit else "The"
        notes.append(f"{whose} 90% intervals {held_out.basis}")
    return notes


def _baselines(protocols: Protocols, plan: Plan, result: Result) -> Tables:
    """Tables with the same rows as the model's test, from the same training spectra."""

    def scored(scope: Scope, training: Spectra, test: Spectra) -> Tables:
        sets = protocols.shuffled(training), test
        training, test = (scope.target.alone(one, protocols.targets) for one in sets)
        learner = protocols.learner
        firsts = (learner.history, learner.pool) if isinstance(learner, HistoryLearner) else None
        return baseline_errors(scope, training, test, protocols.seed, firsts)

    if plan.splits is None:
        return scored(result.model.scope, plan.training, plan.test)
    tables = [
        scored(scope, plan.training[split.kept], plan.training[split.held])
        for name, split in plan.splits.items()
        if (scope := result.scopes.get(name))
    ]
    names = [name for name in tables[0] if all(name in fold for fold in tables)]
    return {name: pd.concat([fold[name] for fold in tables], ignore_index=True) for name in names}
