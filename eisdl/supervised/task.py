"""The task that every model of a label runs under: split, learn, score, report."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from hydra.utils import instantiate

from eisdl.errors import EisdlError, require_choice
from eisdl.spectra import Spectra
from eisdl.supervised.folds import folds, select
from eisdl.supervised.learner import Learner
from eisdl.supervised.metrics import score
from eisdl.supervised.protocols import Protocols, Result, Scored
from eisdl.supervised.report import training_page, training_summary
from eisdl.supervised.target import Target, label_column
from eisdl.training.run import Outcome, Run
from eisdl.training.splits import hold_out, split_from_mask

log = logging.getLogger(__name__)

PROTOCOLS = ("holdout", "ensemble", "leave_one_cell_out")


def train_supervised(
    run: Run,
    spectra: Spectra,
    *,
    protocol: str = "holdout",
    class_width: float | None = None,
    discrete: bool | None = None,
    shuffle_labels: bool = False,
) -> Outcome:
    """Train the learner in `cfg.model` to predict the label `cfg.target`."""
    require_choice("task.protocol", protocol, PROTOCOLS)
    learner: Learner = instantiate(run.cfg.model, _convert_="all")
    for key in ("circuit", "augment"):
        if run.cfg.get(key) and key not in run.cfg.model:
            log.warning("This model takes no %s, so that setting has no effect.", key)
    options, name = run.cfg.split, str(run.cfg.target)
    spectra = _labelled(spectra, name)
    spectra, later = _set_aside(spectra, options.new_measurement)
    crossed = protocol == "leave_one_cell_out"
    if crossed:
        if options.test_cells or options.test_only:
            raise EisdlError(
                "task.protocol=leave_one_cell_out tests on every cell in turn. "
                "Leave split.test_cells and split.test_only unset."
            )
        splits = folds(spectra, seed=run.seed)
        training = spectra
        test = spectra[next(iter(splits.values())).held] if splits else spectra
        by_cell = all(split.by_cell for split in splits.values())
        parts = "cells" if by_cell else "parts of the data"
        description = f"each of {len(splits)} {parts} is held out in turn"
    else:
        split = hold_out(spectra, options.test_cells, fraction=options.test_fraction, seed=run.seed)
        training, test = spectra[split.kept], spectra[split.held]
        by_cell, description = split.by_cell, split.description
        if options.test_only:
            test = test[select(test, options.test_only, "split.test_only")]
    if later is not None and by_cell and not later.labels.cell.isin(training.labels.cell).all():
        raise EisdlError(
            "split.new_measurement must pick some spectra of a training cell, but it picks a "
            "test cell's, or a whole cell. Name a cell and a cycle."
        )

    target = Target.learn(training, name, discrete=discrete, class_width=class_width)
    protocols = Protocols(learner, target, run.seed, shuffle_labels, run.stage)
    if crossed:
        result = protocols.leave_one_out(spectra, splits)
    else:
        train = protocols.ensemble if protocol == "ensemble" else protocols.holdout
        result = train(training)
        result.tests["test"] = Scored.of(result.model, test)
    if later is not None:
        result.tests["new_measurement"] = Scored.of(result.model, later)

    notes = [f"For the test, {description}."]
    if not by_cell:
        notes.append("No whole cell is held out: these figures say nothing about an unseen cell.")
    if protocol != "holdout":
        notes.append(f"The saved model is the ensemble of the {len(result.folds)} folds' models.")
    if shuffle_labels:
        notes.append("The training labels are shuffled: this is a control, and should fail.")
    return _outcome(run, learner, result, test, notes)


def _outcome(
    run: Run, learner: Learner, result: Result, test: Spectra, notes: list[str]
) -> Outcome:
    scores = {name: score(scored.table) for name, scored in result.tests.items()}
    if result.validation is not None:
        scores["val"] = score(result.validation)
    metrics = {f"{name}_{key}": value for name in scores for key, value in scores[name].items()}
    by_fold = pd.DataFrame.from_dict(result.folds, orient="index")
    if len(by_fold) > 1:
        spread = by_fold.drop(columns="spectra").std().dropna()
        metrics |= {f"fold_sd_{key}": float(value) for key, value in spread.items()}
    target = result.model.scope.target
    page = training_page(
        target,
        scores,
        by_fold,
        result.tests["test"].table,
        result.first.history,
        [*notes, *result.first.notes],
        simulated=run.simulated,
    )
    learner.explain(page, result.first.model, test)
    parts = [scored.marked("split", name).predictions for name, scored in result.tests.items()]
    summary = [*notes, *training_summary(target, scores, simulated=run.simulated)]
    return Outcome(result.model, metrics, page, pd.concat(parts, ignore_index=True), summary)


def _labelled(spectra: Spectra, name: str) -> Spectra:
    if name in ("spectrum", "cell"):
        raise EisdlError(f"target is {name}, which no held-out spectrum can share. Name a label.")
    missing = label_column(spectra, name).isna().to_numpy()
    if missing.any():
        example = spectra.name(int(np.argmax(missing)))
        log.warning(
            "%d spectra, such as %s, have no %s and are left out.", missing.sum(), example, name
        )
    return spectra[~missing]


def _set_aside(spectra: Spectra, wanted: Any) -> tuple[Spectra, Spectra | None]:
    if not wanted:
        return spectra, None
    chosen = select(spectra, wanted, "split.new_measurement")
    split = split_from_mask(spectra, chosen, "the new measurement is held out")
    return spectra[split.kept], spectra[split.held]
