"""Training any learner that gives intervals a second time, on each spectrum's change."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from eisdl.errors import EisdlError
from eisdl.reports.page import Page
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.firsts import History
from eisdl.supervised.history.model import HistoryModel, as_answers, changes
from eisdl.supervised.history.trust import Trust
from eisdl.supervised.intervals import HeldOut
from eisdl.supervised.learner import Learned, Learner, Lesson
from eisdl.supervised.target import Estimate, Target

# The label by which the two models' held-out answers are paired.
_ROW = "row of the lesson"


@dataclass(frozen=True)
class HistoryLearner(Learner):
    """`pool` holds every cell's first check-ups. A lesson looks up only those of its own cells."""

    learner: Learner
    history: History
    pool: Spectra

    def lesson(self, spectra: Spectra, target: Target, seed: int = 0, stage: Any = None) -> Lesson:
        return self.learner.lesson(spectra, target, seed, stage)

    def learn(self, lesson: Lesson) -> Learned:
        spectra = _with(lesson.spectra, _ROW, np.arange(len(lesson.values)))
        alone = self.learner.learn(replace(lesson, spectra=spectra, spare=None))
        if alone.validation is None or alone.held_out is None:
            raise EisdlError("task.history needs a model with intervals, such as state or network.")
        scope = alone.model.scope
        # A held-out spectrum of a training cell must not serve as a first.
        is_own = self.pool.labels["spectrum"].isin(spectra.labels["spectrum"])
        pool = self.pool[(is_own | self.pool.labels[self.history.target].isna()).to_numpy()]
        rows = self.history.firsts(spectra, pool)
        _require((rows >= 0).any())
        first_ohm = scope.z_ohm(pool[rows[rows >= 0]])
        reference_ohm = np.median(first_ohm.real, axis=0) + 1j * np.median(first_ohm.imag, axis=0)
        later, moved, starts = changes(scope, self.history, reference_ohm, spectra, pool)
        _require(later.any())
        change = self._learn_change(lesson, moved, lesson.values[later] - starts.numpy())

        answers = [_by_row(one) for one in (alone, change)]
        held = answers[0].index.intersection(answers[1].index).to_numpy()
        _require(len(held) > 1)
        held_out = HeldOut.of(spectra, held, lesson.group_by)
        of_alone, of_change = (torch.tensor(table.loc[held].to_numpy()) for table in answers)
        truth, starts = lesson.values[held], starts[np.cumsum(later)[held] - 1]
        trust, validated = Trust.learn(of_alone, of_change, starts, torch.tensor(truth), held_out)
        model = HistoryModel(alone.model, change.model, self.history, reference_ohm, trust)
        low, value, high = validated.numpy().T
        error, error_alone = (np.abs(x - truth).mean() for x in (value, of_alone[:, 1].numpy()))
        return replace(
            alone,
            model=model.with_firsts(self.pool),
            validation=(truth, Estimate(value, None, low, high)),
            notes=(*alone.notes, self._note(error, error_alone, float(trust.weights.sum()))),
            held_out=held_out,
        )

    def explain(self, page: Page, model: HistoryModel, spectra: Spectra) -> None:
        self.learner.explain(page, model.alone, spectra)

    def _learn_change(self, lesson: Lesson, moved: Spectra, values: Floats) -> Learned:
        name = lesson.scope.target.name
        moved = _with(moved, name, values)
        own = self.learner.lesson(
            moved, Target.learn(moved, name, discrete=False), lesson.seed, lesson.stage
        )
        learned = self.learner.learn(replace(own, group_by=lesson.group_by))
        # A wrong sign or unit shows in the spectrum itself.
        learned.model.mistake_test = None
        return learned

    def _note(self, error: float, error_alone: float, weight: float) -> str:
        matched = " and ".join(["cell", *self.history.conditions])
        return (
            f"A second model reads each spectrum's change since the first of the same {matched}"
            f"{', whose label it is given' * self.history.labelled}, with a weight of up to "
            f"{weight:.2f}. The held-out training cells' later spectra have an MAE of {error:.3g} "
            f"with it, and {error_alone:.3g} without."
        )


def _by_row(learned: Learned) -> pd.DataFrame:
    """The held-out answers, as `as_answers` gives them."""
    assert learned.validation is not None and learned.held_out is not None
    rows = learned.held_out.labels[_ROW].to_numpy()
    return pd.DataFrame(as_answers(learned.validation[1]).numpy(), index=rows)


def _with(spectra: Spectra, label: str, values: Any) -> Spectra:
    return Spectra(spectra.frequency_hz, spectra.z_ohm, spectra.labels.assign(**{label: values}))


def _require(has_history: Any) -> None:
    if not has_history:
        raise EisdlError(
            "Too few training spectra have an earlier check-up on the same frequencies. Add later "
            "cycles, or leave task.history unset."
        )
