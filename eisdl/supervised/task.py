"""The task that every model of a label runs under: split, learn, score, report."""

import logging
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from eisdl.errors import EisdlError
from eisdl.networks.part import Part
from eisdl.saving.seen import Seen
from eisdl.spectra import Spectra
from eisdl.supervised.firsts import TOLERANCES, History
from eisdl.supervised.history.learner import HistoryLearner
from eisdl.supervised.learner import Learner
from eisdl.supervised.metrics import compare, own_scores
from eisdl.supervised.outcome import combined, label_outcome
from eisdl.supervised.plan import Plan
from eisdl.supervised.protocols import Protocols, Result
from eisdl.supervised.report import (
    METRICS,
)
from eisdl.supervised.scored import Scored
from eisdl.supervised.several import as_one
from eisdl.supervised.target import Estimate, Target, classes_of, is_text
from eisdl.training.recipe import own_metrics, section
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
    history: Literal["first", "first_labelled"] | None = None,
) -> Outcome:
    """Train the learner in `cfg.model` to predict the label or labels in `cfg.target`."""
    learner: Learner = build(run.cfg, "model")()
    names = _target_names(run, learner)
    plan = Plan.of(spectra, names, protocol, run.cfg.split, run.seed)
    if history is not None:
        if len(names) > 1 or discrete or class_width or classes_of(spectra, names) is not None:
            raise EisdlError("task.history serves one numeric target, and no classes.")
        labelled, read = (
            history == "first_labelled",
            dict.fromkeys([*TOLERANCES, *_inputs(learner)]),
        )
        found = History.learn(
            plan.training, names[0], labelled, [x for x in read if x not in names]
        )
        learner = HistoryLearner(learner, found, spectra)
        plan, discrete = plan.without_given(found, spectra), False
    if len(plan.unlabelled) and not learner._learns_unlabelled:
        log.warning(
            "%d spectra, such as %s, have no %s and are left out.",
            *(len(plan.unlabelled), plan.unlabelled.name(0), " or ".join(names)),
        )
    targets = _targets(plan.training, names, discrete, class_width)
    metrics = own_metrics(run)
    _try_out(metrics, targets, plan.training)
    protocols = Protocols(learner, targets, run.seed, shuffle_labels, run.stage, plan.group_by)
    if learner._learns_unlabelled:
        protocols = replace(protocols, unlabelled=plan.unlabelled_beside)
    results = _tested(protocols, plan, protocol)

    notes = [*plan.notes, *_saved_notes(plan, results[0], refit)]
    if shuffle_labels:
        notes.append("The training labels are shuffled: this is a control, and should fail.")
    start = run.started_from
    caution = start and start.caution(plan.test)
    if caution:
        log.warning("%s", caution)
        notes.append(caution)
    outcome = combined(
        [
            label_outcome(
                protocols, plan, result, metrics, notes, refit=refit, simulated=run.simulated
            )
            for result in results
        ],
        notes,
    )
    if start:
        outcome = replace(outcome, metrics={**outcome.metrics, "init_caution": bool(caution)})
    if refit:
        log.info("The test is done. Training the model to save, on all the spectra.")
        targets = [_relearned(target, plan.labelled) for target in targets]
        models = replace(protocols, targets=targets).refit(
            plan.labelled, ensemble=protocol == "ensemble", most=plan.most_folds
        )
        outcome = replace(outcome, model=as_one(models))
    learned_from = plan.labelled if refit else plan.training
    unlabelled = protocols.unlabelled(learned_from)
    seen = Seen.of(learned_from) | (Seen.of(unlabelled) if unlabelled else None)
    outcome.model.seen = seen | (start.seen if start else None)
    return outcome


def _target_names(run: Run, learner: Learner) -> list[str]:
    given = section(run, "target")
    names = list(map(str, given if isinstance(given, list) else [given]))
    for name in _inputs(learner) if len(names) > 1 else ():
        if name in names:
            raise EisdlError(f"model.inputs names {name}, which is a target. Take it out.")
    return names


def _inputs(learner: Learner) -> list[str]:
    """The labels that `model.inputs` names."""
    inputs = getattr(learner, "inputs", None) or []
    return [inputs] if isinstance(inputs, str) else list(inputs)


def _targets(
    spectra: Spectra, names: list[str], discrete: bool | None, class_width: float | None
) -> list[Target]:
    """Among several, `class_width` is for the first that is a number."""
    numbers = (name for name in names if not is_text(spectra.labels[name].dropna()))
    widths = {next(numbers, names[0]): class_width}
    return [
        Target.learn(spectra, name, discrete=discrete, class_width=widths.get(name))
        for name in names
    ]


def _relearned(target: Target, spectra: Spectra) -> Target:
    options: dict[str, Any] = {"discrete": target.discrete, "class_width": target.class_width}
    return Target.learn(spectra, target.name, **options)


def _try_out(metrics: dict[str, Part], targets: list[Target], spectra: Spectra) -> None:
    """Before training, on labels and their neighbours'. Each metric must suit one of the labels."""
    if not metrics:
        return
    for name in metrics.keys() & METRICS.keys():
        raise EisdlError(f"metrics.{name} has the name of a built-in score. Give it another.")
    trials = []
    for target in targets:
        truth = target.values(spectra[target.known(spectra)])
        answers = Estimate(np.where(np.arange(len(truth)) % 3, truth, np.roll(truth, 1)))
        trials.append(own_scores(compare(target, truth, answers), metrics))
    for name in metrics:
        faults = [fault for trial in trials if isinstance(fault := trial[name], EisdlError)]
        if len(faults) == len(trials):
            raise faults[0]


def _tested(protocols: Protocols, plan: Plan, protocol: str) -> list[Result]:
    sets = {"new_measurement": plan.later}
    if plan.splits is not None:
        results = protocols.leave_one_out(plan.training, plan.splits)
    else:
        sets = {"test": plan.test, **sets}
        if protocol == "ensemble":
            results = protocols.ensemble(plan.training, plan.most_folds)
        else:
            results = protocols.holdout(plan.training)
    for result in results:
        for name, spectra in sets.items():
            if spectra is not None and result.model.scope.target.known(spectra).any():
                result.tests[name] = Scored.of(result.model, spectra)
    return results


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
