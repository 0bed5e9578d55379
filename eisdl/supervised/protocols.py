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
from eisdl.supervised.learner import Learned, Learner, Lesson, answerable
from eisdl.supervised.metrics import compare, score
from eisdl.supervised.model import LabelModel, Scope
from eisdl.supervised.target import Target
from eisdl.training.splits import Split

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scored:
    """Held-out spectra: the table that `predict` gives, and the one that `score` reads."""

    predictions: pd.DataFrame
    table: pd.DataFrame

    @classmethod
    def of(cls, model: LabelModel, spectra: Spectra) -> "Scored":
        scope = model.scope
        spectra = answerable(spectra, scope, "scored")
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
    """A protocol's model, its first trained part, and the scores of each set and scored fold."""

    model: LabelModel
    first: Learned
    validation: pd.DataFrame | None
    tests: dict[str, Scored] = field(default_factory=dict)
    folds: dict[str, dict[str, float]] = field(default_factory=dict)
    scopes: dict[str, Scope] = field(default_factory=dict)


@dataclass(frozen=True)
class Protocols:
    """`stage(name)` opens a tracked stage; a learner without Lightning needs none."""

    learner: Learner
    target: Target
    seed: int = 0
    shuffle_labels: bool = False
    stage: Callable[..., AbstractContextManager[Any]] = lambda *name: nullcontext()
    group_by: str = "cell"

    def holdout(self, training: Spectra, *, validate: bool = True) -> Result:
        """One model from all the training spectra.

        If the learner does not validate itself, a second model is trained on part of them and
        validated on the rest, so that a sweep has a score that no test cell has touched.
        """
        training = self.shuffled(training)
        with self.stage() as stage:
            learned = self.learner.learn(self._lesson(training, self.seed, stage))
        validation = _validation(learned)
        splits = list(folds(training, most=5, seed=self.seed, by=self.group_by).values())
        if validation is None and validate and splits:
            try:
                with self.stage("validation") as stage:
                    lesson = self._lesson(training[splits[-1].kept], self.seed, stage)
                    trial = self.learner.learn(lesson).model
                    validation = Scored.of(trial, training[splits[-1].held]).table
            except EisdlError as error:
                log.warning("There are no validation scores. %s", error)
        return Result(learned.model, learned, validation)

    def refit(self, spectra: Spectra, *, ensemble: bool, most: int | None = None) -> LabelModel:
        """A model of all the spectra, to be saved once another has been scored."""
        if ensemble:
            renamed = replace(self, stage=lambda name: self.stage(f"refit-{name}"))
            return renamed.ensemble(spectra, most).model
        with self.stage("refit") as stage:
            return self.learner.learn(self._lesson(self.shuffled(spectra), self.seed, stage)).model

    def ensemble(self, training: Spectra, most: int | None = None) -> Result:
        """A member for each training cell left out, on which it is validated."""
        training = self.shuffled(training)
        splits = folds(training, most=most, seed=self.seed, by=self.group_by)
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
                "%s (%s, and so on). Their figures say nothing about an unseen cell.",
                "There are too few cells to leave one out, so the folds are within one cell"
                if self.group_by == "cell"
                else "The folds do not hold out whole cells",
                next(iter(splits.values())).description,
            )
        prefix = "test_" if testing else "val_"
        members, scored, by_fold = {}, [], {}
        for index, (name, split) in enumerate(splits.items()):
            kept, held = spectra[split.kept], spectra[split.held]
            with self.stage(f"fold-{name}") as stage:
                if testing:
                    lesson = self._lesson(self.shuffled(kept), self.seed, stage)
                else:
                    # Members that start from different weights make different mistakes.
                    seed = int(np.random.default_rng([self.seed, index]).integers(2**31))
                    lesson = self._lesson(kept, seed, stage)
                    if len(spare := held[lesson.scope.answers(held)]):
                        labelled = lesson.scope.blind(spare), self.target.values(spare)
                        lesson = replace(lesson, spare=labelled)
                learned = self.learner.learn(lesson)
                if not learned.model.scope.answers(held).any():
                    log.warning(
                        "Fold %s is left out, as none of its spectra span %s, which the others do.",
                        *(name, learned.model.scope.need),
                    )
                    continue
                members[name] = learned
                scored.append(Scored.of(learned.model, held).marked("fold", name))
                by_fold[name] = score(scored[-1].table)
                if stage is not None:
                    stage.log(score(scored[-1].table, prefix))
        if not members:
            raise EisdlError("No fold can be scored. Use spectra from one kind of sweep.")
        trained = list(members.values())
        model = Ensemble(self._lesson(spectra, 0, None).scope, [m.model for m in trained])
        inner = [table for member in trained if (table := _validation(member)) is not None]
        validation = pd.concat(inner, ignore_index=True) if inner else None
        scopes = {name: member.model.scope for name, member in members.items()}
        return Result(model, trained[0], validation, {}, by_fold, scopes), Scored.pooled(scored)

    def _lesson(self, spectra: Spectra, seed: int, stage: Any) -> Lesson:
        lesson = self.learner.lesson(spectra, self.target, seed, stage)
        return replace(lesson, group_by=self.group_by)

    def shuffled(self, training: Spectra) -> Spectra:
        """The spectra as a learner gets them: with their labels shuffled, in that control."""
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
