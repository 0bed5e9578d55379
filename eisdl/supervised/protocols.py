"""Ways to train and test a learner so that it never sees what it is scored on."""

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from eisdl.errors import EisdlError
from eisdl.spectra import Spectra
from eisdl.supervised.ensemble import Ensemble
from eisdl.supervised.folds import folds
from eisdl.supervised.learner import Course, Learned, Learner
from eisdl.supervised.metrics import by_target, compare, score
from eisdl.supervised.model import LabelModel, Scope
from eisdl.supervised.scored import Scored
from eisdl.supervised.target import Target, classes_of
from eisdl.training.splits import Split

log = logging.getLogger(__name__)


@dataclass
class Result:
    """For one label: the model, its first trained part, and the scores of each set and fold."""

    model: LabelModel
    first: Learned
    validation: pd.DataFrame | None
    tests: dict[str, Scored] = field(default_factory=dict)
    folds: dict[str, dict[str, float]] = field(default_factory=dict)
    scopes: dict[str, Scope] = field(default_factory=dict)


# By a fold's name, what was learned without it, and that model's scores on it.
Folds = dict[str, tuple[Learned, Scored]]


@dataclass(frozen=True)
class Protocols:
    """Each protocol gives a result for each of the `targets`.

    `stage(name)` opens a tracked stage; a learner without Lightning needs none. `unlabelled`
    gives the spectra with no label that may be learned from beside some training spectra.
    """

    learner: Learner
    targets: Sequence[Target]
    seed: int = 0
    shuffle_labels: bool = False
    stage: Callable[..., AbstractContextManager[Any]] = lambda *name: nullcontext()
    group_by: str = "cell"
    unlabelled: Callable[[Spectra], Spectra | None] = lambda training: None

    def holdout(self, training: Spectra) -> list[Result]:
        """One model from all the training spectra.

        If the learner does not validate itself, a second model is trained on part of them and
        validated on the rest, so that a sweep has a score that no test cell has touched.
        """
        training = self.shuffled(training)
        with self.stage() as stage:
            learned = self._learn(training, self.seed, stage)
        validations = list(map(_validation, learned))
        splits = list(self._folds(training, 5).values())
        if any(table is None for table in validations) and splits:
            kept, held = training[splits[-1].kept], training[splits[-1].held]
            try:
                with self.stage("validation") as stage:
                    trials = self._learn(kept, self.seed, stage)
                    validations = [Scored.of(trial.model, held).table for trial in trials]
            except EisdlError as error:
                log.warning("There are no validation scores. %s", error)
        return [Result(x.model, x, table) for x, table in zip(learned, validations, strict=True)]

    def refit(
        self, spectra: Spectra, *, ensemble: bool, most: int | None = None
    ) -> list[LabelModel]:
        """Models of all the spectra, to be saved once others have been scored."""
        if ensemble:
            renamed = replace(self, stage=lambda name: self.stage(f"refit-{name}"))
            return [result.model for result in renamed.ensemble(spectra, most)]
        with self.stage("refit") as stage:
            return [one.model for one in self._learn(self.shuffled(spectra), self.seed, stage)]

    def ensemble(self, training: Spectra, most: int | None = None) -> list[Result]:
        """A member for each training cell left out, on which it is validated."""
        training = self.shuffled(training)
        splits = self._folds(training, most)
        results = self._by_fold(training, splits, testing=False)
        return [replace(one, validation=one.tests["test"].table, tests={}) for one in results]

    def leave_one_out(self, spectra: Spectra, splits: dict[str, Split]) -> list[Result]:
        """Each fold is tested by a model that never saw it. The models make the saved ensemble."""
        return self._by_fold(spectra, splits, testing=True)

    def _folds(self, spectra: Spectra, most: int | None) -> dict[str, Split]:
        classes = classes_of(spectra, [target.name for target in self.targets])
        return folds(spectra, most=most, seed=self.seed, by=self.group_by, classes=classes)

    def _by_fold(
        self, spectra: Spectra, splits: dict[str, Split], *, testing: bool
    ) -> list[Result]:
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
        done: dict[Target, Folds] = {target: {} for target in self.targets}
        for index, (name, split) in enumerate(splits.items()):
            kept, held = spectra[split.kept], spectra[split.held]
            with self.stage(f"fold-{name}") as stage:
                if testing:
                    learned = self._learn(self.shuffled(kept), self.seed, stage)
                else:
                    # Members that start from different weights make different mistakes.
                    seed = int(np.random.default_rng([self.seed, index]).integers(2**31))
                    learned = self._learn(kept, seed, stage, spare=held)
                scores = {}
                for target, one in zip(self.targets, learned, strict=True):
                    if _can_score(one.model.scope, held, name):
                        scored = Scored.of(one.model, held).marked("fold", name)
                        done[target][name] = one, scored
                        scores[target.name] = score(scored.table, "test_" if testing else "val_")
                if stage is not None and scores:
                    stage.log(by_target(scores, [target.name for target in self.targets]))
        return [self._pooled(spectra, target, done[target]) for target in self.targets]

    def _pooled(self, spectra: Spectra, target: Target, done: Folds) -> Result:
        if not done:
            raise EisdlError("No fold can be scored. Use spectra from one kind of sweep.")
        members, scored = zip(*done.values(), strict=True)
        scope = Course(spectra, self.targets).lesson(self.learner, target).scope
        inner = [table for member in members if (table := _validation(member)) is not None]
        return Result(
            Ensemble(scope, [member.model for member in members]),
            members[0],
            pd.concat(inner, ignore_index=True) if inner else None,
            tests={"test": Scored.pooled(list(scored))},
            folds={name: score(own.table) for name, (_, own) in done.items()},
            scopes={name: member.model.scope for name, (member, _) in done.items()},
        )

    def _learn(
        self, spectra: Spectra, seed: int, stage: Any, spare: Spectra | None = None
    ) -> list[Learned]:
        more = self.group_by, spare, self.unlabelled(spectra)
        return self.learner._learn_course(Course(spectra, self.targets, seed, stage, *more))

    def shuffled(self, training: Spectra) -> Spectra:
        """The spectra as a learner gets them: with their labels shuffled, in that control."""
        if not self.shuffle_labels:
            return training
        order = np.random.default_rng(self.seed).permutation(len(training))
        labels = training.labels.copy()
        for target in self.targets:
            labels[target.name] = labels[target.name].to_numpy()[order]
        return Spectra(training.frequency_hz, training.z_ohm, labels)


def _can_score(scope: Scope, held: Spectra, fold: str) -> bool:
    known = scope.target.known(held)
    if known.any() and not (known & scope.answers(held)).any():
        log.warning(
            "Fold %s is left out, as none of its spectra span %s, which the others do.",
            *(fold, scope.need),
        )
        return False
    return bool(known.any())


def _validation(learned: Learned) -> pd.DataFrame | None:
    if learned.validation is None:
        return None
    return compare(learned.model.scope.target, *learned.validation)
