"""The learner behind `model=network`."""

import copy
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import pandas as pd
import torch
from torch import nn

from eisdl.augment.transforms import FixtureVariation, Transform
from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.models.network.channels import Channels
from eisdl.models.network.circuit_head import CircuitHead
from eisdl.models.network.data import Examples, MemberBatches
from eisdl.models.network.lessons import (
    head_and_truth,
    joint_lessons,
    labelled_splits,
    with_unlabelled,
)
from eisdl.models.network.loss import NetworkLoss, PhysicsTerm
from eisdl.models.network.model import NetworkModel
from eisdl.models.network.module import NetworkModule
from eisdl.models.network.trained import Trained
from eisdl.networks.architecture import Architecture, Sizes, smallest_batch
from eisdl.networks.inputs import Nyquist, Steps
from eisdl.networks.part import Part
from eisdl.options import Between, Count, Size
from eisdl.reports.page import Page
from eisdl.reports.variants import Variants
from eisdl.saving.model import TrainedNetwork
from eisdl.spectra import Spectra
from eisdl.spectra.grids import MOST_POINTS
from eisdl.supervised.head import LabelHead, LabelLoss
from eisdl.supervised.importance import add_frequencies
from eisdl.supervised.inputs import (
    TEMPERATURE,
    Input,
    input_values,
    learn_inputs,
    learn_thermometer,
)
from eisdl.supervised.learner import Course, Learned, Learner, Lesson, drop_outliers
from eisdl.supervised.recipe import chosen_augment, chosen_loss
from eisdl.supervised.torch_model import as_tensors
from eisdl.training.circuit import one_circuit
from eisdl.training.recipe import own_input
from eisdl.training.run import Run
from eisdl.training.splits import Split

log = logging.getLogger(__name__)

_DEFAULT_NETWORK = "eisdl.networks.mlp.Mlp"
# By name, since timm takes seconds to import.
_TIMM = "eisdl.networks.timm.Timm"


@dataclass(frozen=True)
class NetworkLearner(Learner):
    """The options are described in configs/model/network.yaml."""

    _least_share = 0.5

    network: Mapping[str, Any] = field(default_factory=lambda: {"_target_": _DEFAULT_NETWORK})
    inputs: list[str] | str = field(default_factory=list)
    use_temperature: bool = True
    points: Annotated[int, Between(1, MOST_POINTS)] = 16
    inner_folds: Annotated[int, Between(1, 50)] = 5
    variation: Annotated[float, Between(0, 20)] = 1.0
    noise: Annotated[float, Between(0, 10)] = 0.3
    batch_size: Count = 64
    epoch_size: Annotated[int, Between(2, 10**7)] | None = 1024
    physics: Size = 0.0
    patience: Count | None = 10
    tolerance: Size = 1.0

    @property
    def _learns_unlabelled(self) -> bool:
        return self.physics > 0

    def architecture(self) -> Architecture:
        return Architecture.from_config(self.network)

    def learn(self, lesson: Lesson) -> Learned:
        return self._learn([drop_outliers(lesson)], None)[0]

    def _learn_course(self, course: Course) -> list[Learned]:
        """One network has the outputs of all the labels."""
        return self._learn(joint_lessons(self, course), course.unlabelled)

    def explain(self, page: Page, model: NetworkModel, spectra: Spectra) -> None:
        add_frequencies(page, model, spectra)

    def _learn(self, lessons: list[Lesson], unlabelled: Spectra | None) -> list[Learned]:
        lesson, architecture = lessons[0], self.architecture()
        run, scope, spectra = lesson.stage.run, lesson.scope, lesson.spectra
        # A single network is validated on the last of five folds.
        splits = lesson.splits(self.inner_folds) if self.inner_folds > 1 else lesson.splits(5)[-1:]
        validated, taught = [labelled_splits(one, splits) for one in lessons], splits
        if unlabelled and (unlabelled := unlabelled[scope.answers(unlabelled)]):
            spectra = Spectra.concat([spectra, unlabelled])
            taught = with_unlabelled(lesson, splits, unlabelled)

        thermometer = learn_thermometer(lesson.spectra) if self.use_temperature else None
        inputs = learn_inputs(lesson.spectra, self.inputs, scope.target.name, thermometer)
        inputs.sort(key=lambda one: one.name != TEMPERATURE)
        z_ohm = scope.z_ohm(spectra)
        tensors = as_tensors(z_ohm, input_values(inputs, spectra))
        channels = Channels.learn(self._input(run, architecture), scope.grid_hz, tensors, inputs)
        augment, variants = self._augment(lessons)
        heads, truths = zip(*map(head_and_truth, lessons), strict=True)
        no_label = 0, 0, 0, len(spectra) - len(lesson.values)
        truth = nn.functional.pad(torch.cat(truths, dim=1), no_label, value=math.nan)
        examples = Examples(channels, *tensors, truth, augment=augment, noise=self.noise)

        circuit = CircuitHead.learn(_circuit(run), z_ohm, scope.grid_hz) if self.physics else None
        physics = PhysicsTerm(circuit, channels.frequency_hz, self.physics) if circuit else None
        labels = _label_losses(lessons, heads)
        loss = NetworkLoss(labels, copy.deepcopy(physics), has_gaps=bool(truth.isnan().any()))
        sizes = *channels.shape, truth.shape[1] + (circuit.size if circuit else 0)
        members, history, notes = self._train(lesson, taught, examples, loss, sizes)
        notes += _notes(architecture, members, channels, inputs, splits)
        if circuit:
            notes.append(
                f"The physics loss of {circuit.circuit.text} has a weight of {self.physics:g}, and "
                f"{len(spectra) - len(lesson.values)} spectra with no label also train it."
            )

        trained, learned = Trained(architecture, channels, members, inputs, circuit), []
        for own, head, own_splits in zip(lessons, heads, validated, strict=True):
            columns, own_loss = labels[own.scope.target.name]
            one = trained.for_label(own, head, columns.start, own_splits)
            own_notes = (*notes, own_loss.own.note) if own_loss.own else tuple(notes)
            learned.append(replace(one, notes=own_notes))
        return [replace(learned[0], history=history, variants=variants), *learned[1:]]

    def _input(self, run: Run, architecture: Architecture) -> Part:
        """`input=`, or else what the starting weights read, or else what suits the network."""
        start, steps = run.start(), Part(Steps, {"points": self.points}, "input")
        image = Part(Nyquist, {}, "input") if architecture.target == _TIMM else None
        before = start and start.networks[0].input
        if before and before.kind is Steps and self.points != NetworkLearner.points:
            before = steps
        part = own_input(run) or before or image or steps
        if part.kind is not Steps and self.points != NetworkLearner.points:
            log.warning("model.points serves input=steps alone, so it has no effect.")
        return part

    def _augment(self, lessons: list[Lesson]) -> tuple[Transform, Variants | None]:
        augment, variants = chosen_augment(*lessons)
        if augment is None:
            return FixtureVariation(0.01 * self.variation, 0.01 * self.variation), None
        if self.variation not in (0, NetworkLearner.variation):
            log.warning("augment= takes the place of model.variation, which so has no effect.")
        return augment, variants

    def _train(
        self,
        lesson: Lesson,
        splits: list[Split],
        examples: Examples,
        loss: NetworkLoss,
        sizes: Sizes,
    ) -> tuple[nn.ModuleList, pd.DataFrame, list[str]]:
        """A network for each split, the learning curve, and a note on any starting weights."""
        data = MemberBatches(examples, splits, self.batch_size, self.epoch_size, lesson.seed)
        torch.manual_seed(lesson.seed)
        architecture, rows = self.architecture(), self.epoch_size or len(data.train["rows"])
        architecture.require_trainable(sizes, smallest_batch(rows, self.batch_size))
        members = nn.ModuleList(architecture.build(*sizes) for _ in splits)
        start = lesson.stage.run.start()
        labels = tuple(loss.columns) if len(loss.columns) > 1 else ()
        like = TrainedNetwork({}, examples.channels.input.part, sizes[:-1], labels)
        notes = [start.give_to(list(members), like)] if start else []
        module = NetworkModule(members, sizes[:-1], loss, self.patience, self.tolerance)
        history = lesson.stage.fit(module, data)
        # Not the kept copies, which have already lost whatever saving would lose.
        for member in module.members:
            architecture.require_savable(member, sizes)
        return module.kept().eval().requires_grad_(False), history, notes


def _circuit(run: Run) -> Circuit:
    circuit = one_circuit(run.cfg.circuit or run.cfg.data.get("circuit", "two_arc"))
    if circuit is None:
        raise EisdlError("model.physics needs a named circuit. eisdl fit chooses one to name.")
    return circuit


def _label_losses(
    lessons: list[Lesson], heads: Sequence[LabelHead]
) -> dict[str, tuple[slice, LabelLoss]]:
    """By each label's name, its outputs and its loss."""
    labels, first = {}, 0
    for lesson, head in zip(lessons, heads, strict=True):
        target = lesson.scope.target
        loss = chosen_loss(lesson, head.outputs, sd=float(head.sd))
        labels[target.name] = slice(first, first + head.outputs), loss
        first += head.outputs
    return labels


def _notes(
    architecture: Architecture,
    members: nn.ModuleList,
    channels: Channels,
    inputs: list[Input],
    splits: list[Split],
) -> list[str]:
    weights, name = sum(weight.numel() for weight in members[0].parameters()), architecture.name
    model = (
        f"the mean of {len(members)} {name} networks, each" if len(members) > 1 else f"one {name}"
    )
    count, *points = channels.shape
    read = ", ".join([f"the spectrum as {channels.input.part}", *(one.name for one in inputs)])
    held = "cells" if splits[0].by_cell else "spectra of the same cell, not on other cells"
    return [
        f"The model is {model} of {weights:,} weights. It reads {count} channels of "
        f"{' × '.join(map(str, points))} points, from: {read}.",
        f"The last epoch is chosen on held-out training {held}. The validation scores come from "
        "the same spectra, so they are a little optimistic.",
    ]
