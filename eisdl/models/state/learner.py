"""The learner behind `model=state`."""

import logging
import math
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import torch

from eisdl.errors import EisdlError
from eisdl.models.physics.examples import drop_outliers
from eisdl.models.physics.learner import PhysicsLearner
from eisdl.models.physics.model import TEMPERATURE, SocPhysics
from eisdl.models.state.blend import Blend
from eisdl.models.state.blend_fitting import HeldAnswers, fit_blend, held_cells, lasting_share
from eisdl.models.state.blended_model import Errors, as_tensors
from eisdl.models.state.features import Features
from eisdl.models.state.inputs import LEAST_SPAN_C, Input, input_names, input_values
from eisdl.models.state.member_fitting import fit_regressions
from eisdl.models.state.model import State, level_scope
from eisdl.models.state.network import StateNetwork
from eisdl.models.state.report import add_frequencies, add_members
from eisdl.reports.page import Page
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.band import usual_grid_hz
from eisdl.supervised.learner import Learned, Learner, Lesson, require_number
from eisdl.supervised.target import Estimate, Target
from eisdl.training.splits import Rows, Split, cells_of

log = logging.getLogger(__name__)

# A spectrum must have this share of the grid's frequencies.
LEAST_SHARE = 0.5
# On a continuous label `soc_physics` is slow, and gains little from more. They also set the blend.
PHYSICS_SPECTRA = 2048


@dataclass(frozen=True)
class StateLearner(Learner):
    """The options are described in configs/model/state.yaml."""

    inputs: list[str] | str = field(default_factory=list)
    use_temperature: bool = True
    inner_folds: int = 5
    max_spectra: int = 8000
    trees: int = 64
    kernel_points: int = 1500
    variation: float = 1.0
    hidden: int = 64
    lr: float = 1e-2
    weight_decay: float = 0.05
    batch_size: int = 128
    noise: float = 0.3

    def __post_init__(self) -> None:
        require_number("max_spectra", self.max_spectra, 10, math.inf, whole=True)
        require_number("trees", self.trees, 1, 2000, whole=True)
        require_number("kernel_points", self.kernel_points, 2, 10_000, whole=True)
        require_number("noise", self.noise, 0, 10)
        if self.noise != StateLearner.noise:
            log.warning("model.noise has no effect on state, which has no member that uses it.")
        input_names(self.inputs)
        self._physics()

    def lesson(self, spectra: Spectra, target: Target, seed: int = 0, stage: Any = None) -> Lesson:
        grid_hz = usual_grid_hz(spectra)
        return Lesson.of(spectra, target, seed, stage, grid_hz=grid_hz, least_share=LEAST_SHARE)

    def learn(self, lesson: Lesson) -> Learned:
        scope, target = lesson.scope, lesson.scope.target
        inputs = self._named_inputs(lesson)
        lesson = drop_outliers(self._thinned(lesson))
        splits = lesson.splits(self.inner_folds)
        if target.names:
            # Words have no order to regress on.
            return self._physics().cross_fit(lesson, splits)

        # Every member is scored on the rows that `soc_physics` learns from.
        sample = _evenly(lesson, len(lesson.values) if target.discrete else PHYSICS_SPECTRA)
        splits, sample_splits = _splits_of_sample(splits, sample)
        physics_lesson = replace(lesson[sample], scope=level_scope(scope))
        learned = self._physics().cross_fit(physics_lesson, sample_splits)
        physics = cast(SocPhysics, learned.model).network
        # Like every member's held-out answers, these come split after split.
        truth, physics_estimate = cast(tuple[Floats, Estimate], learned.validation)
        if physics.reads_temperature:
            temperature = Input.learn(lesson.spectra, TEMPERATURE, least_margin=LEAST_SPAN_C)
            inputs = [temperature, *(one for one in inputs if one.name != TEMPERATURE)]

        z_ohm, labels = scope.z_ohm(lesson.spectra), input_values(inputs, lesson.spectra)
        real, imag, given = (tensor.double() for tensor in as_tensors(z_ohm, labels))
        features = Features.learn(real, imag, given, inputs)
        # Rounded to float32, in which the members are saved.
        x = features(real, imag, given).float().double()
        regressions, answers = fit_regressions(
            lesson, features, x, splits, trees=self.trees, kernel_points=self.kernel_points
        )

        held = HeldAnswers(
            torch.cat([answers, torch.from_numpy(physics_estimate.value)[:, None]], dim=1),
            torch.tensor(physics_estimate.probabilities if target.discrete else np.empty(0)),
            truth,
            held_cells(lesson, splits),
            share=1 - 1 / max(len(splits), 2),
        )
        held_out = lesson.held_out(splits)
        blend, outputs = fit_blend(held, target, held_out)
        network = StateNetwork(regressions, physics, blend)
        model = State(scope, network, inputs, _errors(held, blend))
        model.measure_widening(z_ohm, labels, lesson.seed)
        read = ", ".join(["the spectrum", *(one.name for one in inputs)])
        *_, on_validation = learned.notes
        notes = f"The model reads: {read}.", on_validation
        validation = truth, model.as_estimate(*outputs)
        return Learned(model, validation, learned.history, notes, held_out)

    def explain(self, page: Page, model: State | SocPhysics, spectra: Spectra) -> None:
        add_frequencies(page, model, spectra)
        if isinstance(model, State):
            add_members(page, model)

    def _physics(self) -> PhysicsLearner:
        return PhysicsLearner(
            variation=self.variation,
            inner_folds=self.inner_folds,
            use_temperature=self.use_temperature,
            hidden=self.hidden,
            lr=self.lr,
            weight_decay=self.weight_decay,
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

    def _named_inputs(self, lesson: Lesson) -> list[Input]:
        target = lesson.scope.target
        names = input_names(self.inputs, target.name)
        if names and target.names:
            raise EisdlError(f"model.inputs needs a numeric target, and {target.name} is text.")
        return [Input.learn(lesson.spectra, name) for name in names]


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
    cell = lesson.spectra.labels["cell"] if cells_of(lesson.spectra) else np.zeros(count)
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
