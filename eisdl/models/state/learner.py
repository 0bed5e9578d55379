"""The learner behind `model=state`."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Annotated, cast

import numpy as np
import pandas as pd
import torch

from eisdl.errors import EisdlError
from eisdl.models.discriminant.learner import DiscriminantLearner, Variation, Width
from eisdl.models.discriminant.model import DiscriminantModel
from eisdl.models.state.features import StateFeatures
from eisdl.models.state.member_fitting import fit_regressions
from eisdl.models.state.model import State, level_scope
from eisdl.models.state.network import StateNetwork
from eisdl.models.state.report import add_members
from eisdl.options import Between, Count
from eisdl.reports.page import Page
from eisdl.spectra import Floats, Spectra
from eisdl.spectra.cells import cell_ids
from eisdl.supervised.blending.blend import Blend
from eisdl.supervised.blending.fitting import HeldAnswers, fit_blend, held_cells, lasting_share
from eisdl.supervised.blending.model import Errors
from eisdl.supervised.importance import add_frequencies
from eisdl.supervised.inputs import TEMPERATURE, Input, input_values, learn_inputs
from eisdl.supervised.learner import InnerFolds, Learned, Learner, Lesson, drop_outliers
from eisdl.supervised.target import Estimate
from eisdl.supervised.torch_model import as_tensors
from eisdl.training.splits import Rows, Split, cells_of

log = logging.getLogger(__name__)

# On a continuous label `discriminant` is slow, and gains little from more. They also set the blend.
DISCRIMINANT_SPECTRA = 2048


@dataclass(frozen=True)
class StateLearner(Learner):
    """The options are described in configs/model/state.yaml."""

    _least_share = 0.5

    inputs: list[str] | str = field(default_factory=list)
    use_temperature: bool = True
    inner_folds: InnerFolds = 5
    max_spectra: Annotated[int, Between(10)] = 8000
    trees: Annotated[int, Between(1, 2000)] = 64
    kernel_points: Annotated[int, Between(2, 10_000)] = 1500
    variation: Variation = 1.0
    hidden: Width = 64
    batch_size: Count = 128

    def learn(self, lesson: Lesson) -> Learned:
        scope, target = lesson.scope, lesson.scope.target
        inputs = learn_inputs(lesson.spectra, self.inputs, target.name, None)
        if inputs and target.names:
            raise EisdlError(f"model.inputs needs a numeric target, and {target.name} is text.")
        lesson = drop_outliers(self._thinned(lesson))
        splits = lesson.splits(self.inner_folds)
        if target.names:
            # Words have no order to regress on.
            return self._discriminant().cross_fit(lesson, splits)

        # Every member is scored on the rows that `discriminant` learns from.
        sample = _evenly(lesson, len(lesson.values) if target.discrete else DISCRIMINANT_SPECTRA)
        splits, sample_splits = _splits_of_sample(splits, sample)
        own_lesson = replace(lesson[sample], scope=level_scope(scope))
        learned = self._discriminant().cross_fit(own_lesson, sample_splits)
        discriminant = cast(DiscriminantModel, learned.model).network
        # Like every member's held-out answers, these come split after split.
        truth, own_estimate = cast(tuple[Floats, Estimate], learned.validation)
        if discriminant.reads_temperature:
            temperature = Input.learn(lesson.spectra, TEMPERATURE)
            inputs = [temperature, *(one for one in inputs if one.name != TEMPERATURE)]

        z_ohm, labels = scope.z_ohm(lesson.spectra), input_values(inputs, lesson.spectra)
        real, imag, given = (tensor.double() for tensor in as_tensors(z_ohm, labels))
        features = StateFeatures.learn(real, imag, given, inputs)
        # Rounded to float32, in which the members are saved.
        x = features(real, imag, given).float().double()
        regressions, answers = fit_regressions(
            lesson, features, x, splits, trees=self.trees, kernel_points=self.kernel_points
        )

        held = HeldAnswers(
            torch.cat([answers, torch.from_numpy(own_estimate.value)[:, None]], dim=1),
            torch.tensor(own_estimate.probabilities if target.discrete else np.empty(0)),
            truth,
            held_cells(lesson, splits),
            share=1 - 1 / max(len(splits), 2),
        )
        held_out = lesson.held_out(splits)
        blend, outputs = fit_blend(held, target, held_out)
        network = StateNetwork(regressions, discriminant, blend)
        model = State(scope, network, inputs, _errors(held, blend))
        model.measure_widening(z_ohm, labels, lesson.seed)
        read = ", ".join(["the spectrum", *(one.name for one in inputs)])
        *_, on_validation = learned.notes
        notes = f"The model reads: {read}.", on_validation
        validation = truth, model.as_estimate(*outputs)
        return Learned(model, validation, learned.history, notes, held_out, learned.variants)

    def explain(self, page: Page, model: State | DiscriminantModel, spectra: Spectra) -> None:
        add_frequencies(page, model, spectra)
        if isinstance(model, State):
            add_members(page, model)

    def _discriminant(self) -> DiscriminantLearner:
        return DiscriminantLearner(
            variation=self.variation,
            inner_folds=self.inner_folds,
            use_temperature=self.use_temperature,
            hidden=self.hidden,
            batch_size=self.batch_size,
        )

    def _thinned(self, lesson: Lesson) -> Lesson:
        if (count := len(lesson.values)) > self.max_spectra:
            log.warning(
                "The model learns from %d of %d spectra, spread over the cells; "
                "model.max_spectra sets that.",
                *(self.max_spectra, count),
            )
        return lesson[_evenly(lesson, self.max_spectra)]


def _errors(held: HeldAnswers, blend: Blend) -> Errors:
    maes = np.abs(held.answers.numpy() - held.truth[:, None]).mean(axis=0).tolist()
    estimate, _ = blend.consensus(held.answers)
    return Errors(
        members=[mae if math.isfinite(mae) else None for mae in maes],
        lasting=lasting_share(held.truth - estimate[:, 0].numpy(), held.cell),
    )


def _evenly(lesson: Lesson, most: int) -> Rows:
    """At most this many ascending rows. The cells take turns to give one, in random order."""
    count = len(lesson.values)
    order = np.random.default_rng(lesson.seed).permutation(count)
    cell = cell_ids(lesson.spectra) if cells_of(lesson.spectra) else np.zeros(count)
    turn = pd.Series(order).groupby(np.asarray(cell)[order]).cumcount().to_numpy()
    return np.sort(order[np.argsort(turn, kind="stable")[:most]])


def _splits_of_sample(splits: list[Split], sample: Rows) -> tuple[list[Split], list[Split]]:
    """Two lists of splits that both hold out the same rows, those in `sample`.

    The first still keep all their other rows. The second are for `lesson[sample]`.
    """
    of_all, of_sample = [], []
    for split in splits:
        kept = np.flatnonzero(np.isin(sample, split.kept))
        held = np.flatnonzero(np.isin(sample, split.held))
        if len(kept) and len(held):
            of_all.append(replace(split, held=sample[held]))
            of_sample.append(replace(split, kept=kept, held=held))
    return of_all, of_sample
