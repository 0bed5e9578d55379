"""Ways to train and test a learner so that it never sees what it is scored on."""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from eisdl.errors import EisdlError
from eisdl.spectra import Spectra
from eisdl.supervised.ensemble import Ensemble
from eisdl.supervised.folds import folds
from eisdl.supervised.learner import Learned, Learner, Lesson, spanning
from eisdl.supervised.metrics import compare, score
from eisdl.supervised.model import SocModel
from eisdl.supervised.target import Target
from eisdl.training.splits import Split

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scored:
    """Held-out spectra: the table that `predict` gives, and the one that `score` reads."""

    predictions: pd.DataFrame
    table: pd.DataFrame

    @classmethod
    def of(cls, model: SocModel, spectra: Spectra) -> "Scored":
        scope = model.scope
        spectra = spanning(spectra, scope.grid_hz, "scored")
        estimate = model.estimate(scope.blind(spectra))
        predictions = model.table(spectra, estimate)
        table = compare(scope.target, scope.target.values(spectra), estimate)
        return cls(predictions, table.assign(anomaly=predictions["anomaly"]))

    def marked(self, column: str, value: str) -> "Scored":
        """With one more column of predictions. A label of that name gets the prefix `label_`."""
        predictions = self.predictions.rename(columns={column: f"label_{column}"})
        return Scored(predictions.assign(**{column: value}), self.table)

    @classmethod
    def pooled(cls, parts: list["Scored"]) -> "Scored":
        return cls(
            pd.concat([part.predictions for part in parts], ignore_index=True),
            pd.concat([part.table for part in parts], ignore_index=True),
        )


@dataclass
class Result:
    """A protocol's model, its first trained part, and scores by set and by fold."""

    model: SocModel
    first: Learned
    validation: pd.DataFrame | None
    tests: dict[str, Scored] = field(default_factory=dict)
    folds: dict[str, dict[str, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class Protocols:
    """`stage(name)` opens a tracked stage; a learner without Lightning needs none."""

    learner: Learner
    target: Target
    seed: int = 0
    shuffle_labels: bool = False
    stage: Callable[..., AbstractContextManager[Any]] = lambda *name: nullcontext()

    def holdout(self, training: Spectra, *, validate: bool = True) -> Result:
        """One model from all the training spectra.

        If the learner does not validate itself, a second model is trained on part of them and
        validated on the rest, so that a sweep has a score that no test cell has touched.
        """
        training = self._shuffled(training)
        with self.stage() as stage:
            learned = self.learner.learn(Lesson.of(training, self.target, self.seed, stage))
        validation = _validation(learned)
        splits = list(folds(training, most=5, seed=self.seed).values())
        if validation is None and validate and splits:
            try:
                with self.stage("validation") as stage:
                    lesson = Lesson.of(training[splits[-1].kept], self.target, self.seed, stage)
                    trial = self.learner.learn(lesson).model
                    validation = Scored.of(trial, training[splits[-1].held]).table
            except EisdlError as error:
                log.warning("There are no validation scores. %s", error)
        return Result(learned.model, learned, validation)

    def ensemble(self, training: Spectra) -> Result:
        """A member for each training cell left out, on which it is validated."""
        training = self._shuffled(training)
        splits = folds(training, seed=self.seed)
        result, scored = self._by_fold(training, splits, testing=False)
        result.validation = scored.table
        return result

    def leave_one_out(self, spectra: Spectra, splits: dict[str, Split]) -> Result:
        """Each fold is tested by a model that never saw it. The models make the saved ensemble."""
        result, scored = self._by_fold(spectra, splits, testing=True)
        result.tests["test"] = scored
        return result

    def _by_fold(
        self, spectra: Spectra, splits: dict[str, Split], *, testing: bool
    ) -> tuple[Result, Scored]:
        if not splits:
            raise EisdlError(f"{len(spectra)} spectra are too few to make folds. Add spectra.")
        if not next(iter(splits.values())).by_cell:
            log.warning(
                "There are too few cells to leave one out, so the folds are within one cell "
                "(%s, and so on). Their figures say nothing about an unseen cell.",
                next(iter(splits.values())).description,
            )
        prefix = "test_" if testing else "val_"
        members, scored, by_fold = [], [], {}
        for index, (name, split) in enumerate(splits.items()):
            kept, held = spectra[split.kept], spectra[split.held]
            with self.stage(f"fold-{name}") as stage:
                if testing:
                    lesson = Lesson.of(self._shuffled(kept), self.target, self.seed, stage)
                else:
                    # Members that start from different weights make different mistakes.
                    seed = int(np.random.default_rng([self.seed, index]).integers(2**31))
                    lesson = Lesson.of(kept, self.target, seed, stage)
                    held = spanning(held, lesson.scope.grid_hz, "scored")
                    spare = lesson.scope.blind(held), self.target.values(held)
                    lesson = replace(lesson, spare=spare)
                members.append(self.learner.learn(lesson))
                scored.append(Scored.of(members[-1].model, held))
                by_fold[name] = score(scored[-1].table)
                if stage is not None:
                    stage.log(score(scored[-1].table, prefix))
            scored[-1] = scored[-1].marked("fold", name)
        model = Ensemble(Lesson.of(spectra, self.target).scope, [m.model for m in members])
        inner = [table for member in members if (table := _validation(member)) is not None]
        validation = pd.concat(inner, ignore_index=True) if inner else None
        return Result(model, members[0], validation, folds=by_fold), Scored.pooled(scored)

    def _shuffled(self, training: Spectra) -> Spectra:
        if not self.shuffle_labels:
            return training
        order = np.random.default_rng(self.seed).permutation(len(training))
        labels = training.labels.copy()
        labels[self.target.name] = labels[self.target.name].to_numpy()[order]
        return Spectra(training.frequency_hz, training.z_ohm, labels)


def _validation(learned: Learned) -> pd.DataFrame | None:
    if learned.validation is None:
        return None
    return compare(learned.model.scope.target, *learned.validation)
