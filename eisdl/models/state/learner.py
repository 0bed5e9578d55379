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
from eisdl.models.state.blend import fit_blend, held_cells, lasting_share
from eisdl.models.state.blended import Errors, as_tensors
from eisdl.models.state.inputs import Input, input_names, input_values
from eisdl.models.state.model import State, level_scope
from eisdl.models.state.network import StateNetwork
from eisdl.models.state.regressions import Options, fit_regressions
from eisdl.models.state.report import add_frequencies, add_members
from eisdl.reports.page import Page
from eisdl.spectra import Spectra
from eisdl.supervised.band import usual_grid_hz
from eisdl.supervised.learner import Learned, Learner, Lesson, require_number
from eisdl.supervised.target import Estimate, Target
from eisdl.training.splits import Rows, Split, cells_of

log = logging.getLogger(__name__)

LEAST_SHARE = 0.5
# The atlas of a continuous label is slow, and gains little from more. They also set the blend.
ATLAS_SPECTRA = 2048


@dataclass(frozen=True)
class StateLearner(Options, Learner):
    """The options are described in configs/model/state.yaml."""

    inputs: list[str] | str = field(default_factory=list)
    use_temperature: bool = True
    inner_folds: int = 5
    max_spectra: int = 8000

    def __post_init__(self) -> None:
        require_number("max_spectra", self.max_spectra, 10, math.inf, whole=True)
        require_number("trees", self.trees, 1, 2000, whole=True)
        require_number("kernel_points", self.kernel_points, 2, 10_000, whole=True)
        require_number("noise", self.noise, 0, 10)
        input_names(self.inputs)
        self._physics()

    def lesson(self, spectra: Spectra, target: Target, seed: int = 0, stage: Any = None) -> Lesson:
        grid_hz = usual_grid_hz(spectra)
        return Lesson.of(spectra, target, seed, stage, grid_hz=grid_hz, least_share=LEAST_SHARE)

    def learn(self, lesson: Lesson) -> Learned:
        scope, target = lesson.scope, lesson.scope.target
        named = self._named_inputs(lesson)
        if (count := len(lesson.values)) > self.max_spectra:
            log.warning(
                "The model learns from %d of %d spectra, spread over the cells; "
                "model.max_spectra sets that.",
                *(self.max_spectra, count),
            )
        lesson = drop_outliers(lesson[_evenly(lesson, self.max_spectra)])
        splits = lesson.splits(self.inner_folds)
        if target.names:
            # Words have no order to regress on.
            return self._physics().cross_fit(lesson, splits)
        sample = _evenly(lesson, count if target.discrete else ATLAS_SPECTRA)
        splits, own = _sampled(splits, sample)
        first = self._physics().cross_fit(replace(lesson[sample], scope=level_scope(scope)), own)
        physics = cast(SocPhysics, first.model).network
        truth, atlas = cast(tuple[np.ndarray, Estimate], first.validation)
        inputs = named
        if physics.reads_temperature:
            warm = Input.learn(lesson.spectra, TEMPERATURE, least_margin=2)
            inputs = [warm, *(one for one in named if one.name != TEMPERATURE)]

        z_ohm, labels = scope.z_ohm(lesson.spectra), input_values(inputs, lesson.spectra)
        given = as_tensors(z_ohm, labels)
        regressions, answers, history = fit_regressions(lesson, given, inputs, splits, self)
        answers = torch.cat([answers, torch.from_numpy(atlas.value)[:, None]], dim=1)
        probabilities = torch.tensor(atlas.probabilities if target.discrete else np.empty(0))
        cell = held_cells(lesson, splits)
        share = 1 - 1 / max(len(splits), 2)
        held_out = lesson.held_out(splits)
        blend, outputs = fit_blend(answers, probabilities, truth, cell, target, share, held_out)
        maes = np.abs(answers.numpy() - truth[:, None]).mean(axis=0).tolist()
        errors = Errors(
            [mae if math.isfinite(mae) else None for mae in maes],
            lasting_share(truth - blend.consensus(answers)[0][:, 0].numpy(), cell),
            by_band=[],
            by_input=[],
        )
        model = State(scope, StateNetwork(regressions, physics, blend), inputs, errors)
        model.measure_widening(z_ohm, labels, lesson.seed)
        read = ", ".join(["the spectrum", *(one.name for one in inputs)])
        validation = truth, model.as_estimate(*outputs)
        notes = f"The model reads: {read}.", first.notes[-1]
        return Learned(model, validation, history, notes, held_out)

    def explain(self, page: Page, model: State | SocPhysics, spectra: Spectra) -> None:
        add_frequencies(page, model, spectra)
        if isinstance(model, State):
            add_members(page, model)

    def _physics(self) -> PhysicsLearner:
        shared = ("variation", "inner_folds", "use_temperature", "hidden", "lr", "weight_decay")
        return PhysicsLearner(**{name: getattr(self, name) for name in (*shared, "batch_size")})

    def _named_inputs(self, lesson: Lesson) -> list[Input]:
        target = lesson.scope.target
        names = input_names(self.inputs, target.name)
        if names and target.names:
            raise EisdlError(f"model.inputs needs a numeric target, and {target.name} is text.")
        return [Input.learn(lesson.spectra, name) for name in names]


def _evenly(lesson: Lesson, most: int) -> Rows:
    """At most this many ascending rows. The cells with the most spectra give them up."""
    count = len(lesson.values)
    order = np.random.default_rng(lesson.seed).permutation(count)
    cell = lesson.spectra.labels["cell"] if cells_of(lesson.spectra) else np.zeros(count)
    turn = pd.Series(order).groupby(np.asarray(cell)[order]).cumcount().to_numpy()
    return np.sort(order[np.argsort(turn, kind="stable")[:most]])


def _sampled(splits: list[Split], rows: Rows) -> tuple[list[Split], list[Split]]:
    """The splits with only `rows` held, and the same ones of `rows` alone, numbered afresh."""
    outer, inner = [], []
    for split in splits:
        kept, held = (np.flatnonzero(np.isin(rows, side)) for side in (split.kept, split.held))
        if len(kept) and len(held):
            outer.append(replace(split, held=rows[held]))
            inner.append(replace(split, kept=kept, held=held))
    return outer, inner
