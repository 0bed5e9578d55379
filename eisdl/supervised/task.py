"""The task that every model of a label runs under: split, learn, score, report."""

import logging
from dataclasses import replace
from typing import Literal

import pandas as pd

from eisdl.spectra import Spectra
from eisdl.supervised.baselines import baseline_errors
from eisdl.supervised.comparison import Tables, add_comparison, baseline_metrics, verdict
from eisdl.supervised.learner import Learner
from eisdl.supervised.metrics import score
from eisdl.supervised.model import Scope
from eisdl.supervised.plan import Plan
from eisdl.supervised.protocols import Protocols, Result, Scored
from eisdl.supervised.report import add_history, add_predictions, training_page, training_summary
from eisdl.supervised.target import Target
from eisdl.training.run import Outcome, Run
from eisdl.training.settings import build
from eisdl.training.splits import cells_of

log = logging.getLogger(__name__)


def train_supervised(
    run: Run,
    spectra: Spectra,
    *,
    protocol: Literal["holdout", "ensemble", "k_fold", "leave_one_cell_out"] = "holdout",
    refit: bool = False,
    class_width: float | None = None,
    discrete: bool | None = None,
    shuffle_labels: bool = False,
) -> Outcome:
    """Train the learner in `cfg.model` to predict the label `cfg.target`."""
    learner: Learner = build(run.cfg, "model")()
    name = str(run.cfg.target)
    plan = Plan.of(spectra, name, protocol, run.cfg.split, run.seed)

    target = Target.learn(plan.training, name, discrete=discrete, class_width=class_width)
    protocols = Protocols(learner, target, run.seed, shuffle_labels, run.stage, plan.group_by)
    if plan.splits is not None:
        result = protocols.leave_one_out(plan.training, plan.splits)
        # The report explains the first fold's model, on spectra that it never saw.
        plan = replace(plan, test=plan.training[plan.splits[next(iter(result.folds))].held])
    else:
        if protocol == "ensemble":
            result = protocols.ensemble(plan.training, plan.most_folds)
        else:
            result = protocols.holdout(plan.training)
        result.tests["test"] = Scored.of(result.model, plan.test)
    if plan.later is not None:
        result.tests["new_measurement"] = Scored.of(result.model, plan.later)

    notes = [*plan.notes, *_saved_notes(plan, result, refit)]
    if lost := [name for name in plan.splits or () if name not in result.folds]:
        notes.append(f"Not scored, as their sweeps are too short: {', '.join(lost)}.")
    notes += _interval_notes(result, refit)
    if shuffle_labels:
        notes.append("The training labels are shuffled: this is a control, and should fail.")
    outcome = _outcome(run, learner, result, plan.test, _baselines(protocols, plan, result), notes)
    if not refit:
        return outcome
    log.info("The test is done. Training the model to save, on all the spectra.")
    target = Target.learn(plan.labelled, name, discrete=target.discrete, class_width=class_width)
    model = replace(protocols, target=target).refit(
        plan.labelled, ensemble=protocol == "ensemble", most=plan.most_folds
    )
    return replace(outcome, model=model)


def _saved_notes(plan: Plan, result: Result, refit: bool) -> list[str]:
    """What the saved model is, and how much of the data it has seen."""
    seen, total, noun = len(cells_of(plan.training)), len(cells_of(plan.labelled)), "cells"
    if total < 2:
        seen, total, noun = len(plan.training), len(plan.labelled), "spectra"
    if refit:
        return [f"After the test, the saved model is trained afresh on all {total} {noun}."]
    notes = []
    if result.folds:
        notes.append(f"The saved model is the ensemble of the {len(result.folds)} folds' models.")
    advice = "; task.refit=true saves a model of them all" if seen < total else ""
    return [*notes, f"The saved model has seen {seen} of the {total} {noun}{advice}."]


def _interval_notes(result: Result, refit: bool) -> list[str]:
    held_out = result.first.held_out
    if held_out is None or result.model.scope.target.names:
        return []
    whose = "The first fold's" if result.folds else "The tested model's" if refit else "The"
    return [f"{whose} 90% intervals {held_out.basis}"]


def _baselines(protocols: Protocols, plan: Plan, result: Result) -> Tables:
    """Tables with the same rows as the model's test, from the same training spectra."""

    def scored(scope: Scope, training: Spectra, test: Spectra) -> Tables:
        return baseline_errors(scope, protocols.shuffled(training), test, protocols.seed)

    if plan.splits is None:
        return scored(result.model.scope, plan.training, plan.test)
    tables = [
        scored(scope, plan.training[split.kept], plan.training[split.held])
        for name, split in plan.splits.items()
        if (scope := result.scopes.get(name))
    ]
    names = [name for name in tables[0] if all(name in fold for fold in tables)]
    return {name: pd.concat([fold[name] for fold in tables], ignore_index=True) for name in names}


def _outcome(
    run: Run, learner: Learner, result: Result, test: Spectra, baselines: Tables, notes: list[str]
) -> Outcome:
    scores = {name: score(scored.table) for name, scored in result.tests.items()}
    if result.validation is not None:
        scores["val"] = score(result.validation)
    metrics = {f"{name}_{key}": value for name in scores for key, value in scores[name].items()}
    by_fold = pd.DataFrame.from_dict(result.folds, orient="index")
    if len(by_fold) > 1:
        spread = by_fold.drop(columns="spectra").std().dropna()
        metrics |= {f"fold_sd_{key}": float(value) for key, value in spread.items()}
    metrics |= baseline_metrics(baselines)

    target, tested = result.model.scope.target, result.tests["test"]
    tag = " (simulated data)" if run.simulated else ""
    page = training_page(target, scores, by_fold, [*notes, *result.first.notes], tag=tag)
    add_comparison(page, target, tested, baselines, tag)
    add_predictions(page, target, tested.table, tag)
    add_history(page, result.first.history, tag, folded=bool(result.folds))
    learner.explain(page, result.first.model, test)
    parts = [scored.marked("split", name).predictions for name, scored in result.tests.items()]
    summary = [*notes, *training_summary(target, scores, simulated=run.simulated)]
    summary += verdict(tested.table, baselines)
    return Outcome(result.model, metrics, page, pd.concat(parts, ignore_index=True), summary)
