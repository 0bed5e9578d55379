"""The learner behind `model=network`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from eisdl.models.network.channels import Channels
from eisdl.models.network.data import Examples, MemberBatches
from eisdl.models.network.model import NetworkModel
from eisdl.models.network.module import NetworkModule
from eisdl.models.network.network import Committee
from eisdl.networks.architecture import Architecture, smallest_batch
from eisdl.options import Between, Count, Size
from eisdl.reports.page import Page
from eisdl.spectra import Spectra
from eisdl.spectra.grids import MOST_POINTS
from eisdl.supervised.blending.fitting import HeldAnswers, fit_blend, held_cells, lasting_share
from eisdl.supervised.blending.model import Errors
from eisdl.supervised.head import LabelHead, LabelLoss
from eisdl.supervised.importance import add_frequencies
from eisdl.supervised.inputs import TEMPERATURE, input_values, learn_inputs, learn_thermometer
from eisdl.supervised.learner import InnerFolds, Learned, Learner, Lesson, drop_outliers
from eisdl.supervised.torch_model import CHUNK, as_tensors
from eisdl.training.splits import Split

_DEFAULT_NETWORK = "eisdl.networks.mlp.Mlp"


@dataclass(frozen=True)
class NetworkLearner(Learner):
    """The options are described in configs/model/network.yaml."""

    _least_share = 0.5

    network: Mapping[str, Any] = field(default_factory=lambda: {"_target_": _DEFAULT_NETWORK})
    inputs: list[str] | str = field(default_factory=list)
    use_temperature: bool = True
    points: Annotated[int, Between(1, MOST_POINTS)] = 16
    inner_folds: InnerFolds = 5
    variation: Annotated[float, Between(0, 20)] = 1.0
    noise: Annotated[float, Between(0, 10)] = 0.3
    batch_size: Count = 64
    epoch_size: Annotated[int, Between(2, 10**7)] = 1024
    patience: Count | None = 10
    tolerance: Size = 1.0

    def architecture(self) -> Architecture:
        return Architecture.from_config(self.network)

    def learn(self, lesson: Lesson) -> Learned:
        lesson = drop_outliers(lesson)
        scope, target = lesson.scope, lesson.scope.target
        thermometer = learn_thermometer(lesson.spectra) if self.use_temperature else None
        inputs = learn_inputs(lesson.spectra, self.inputs, target.name, thermometer)
        inputs.sort(key=lambda one: one.name != TEMPERATURE)
        splits = lesson.splits(self.inner_folds)
        z_ohm, labels = scope.z_ohm(lesson.spectra), input_values(inputs, lesson.spectra)
        real, imag, given = (tensor.double() for tensor in as_tensors(z_ohm, labels))
        channels = Channels.learn(real, imag, given, inputs, bands=(self.points, self.points))
        head, wanted = _head(lesson)
        grid_hz = torch.tensor(scope.grid_hz)
        tensors = grid_hz, real, imag, given, wanted
        examples = Examples(channels, *tensors, variation=self.variation, noise=self.noise)
        members, history = self._train(lesson, splits, examples)

        x = channels(real, imag, given).float()
        answers, probabilities = head(_held_outputs(members, splits, x)[None])
        truth = np.concatenate([lesson.values[split.held] for split in splits])
        cell, held_out = held_cells(lesson, splits), lesson.held_out(splits)
        # The saved networks are the validated ones, and have seen no more spectra than those.
        held = HeldAnswers(answers, probabilities, truth, cell, share=1.0)
        blend, outputs = fit_blend(held, target, held_out)
        templates = _templates(x, wanted.float()) if target.discrete else x[:0]
        network = Committee(self.architecture(), channels, members, head, blend, templates)
        residuals = truth - answers[:, 0].numpy()
        errors = Errors([float(np.abs(residuals).mean())], lasting_share(residuals, cell))
        model = NetworkModel(scope, network, inputs, errors)
        model.measure_widening(z_ohm, labels, lesson.seed)
        validation = truth, model.as_estimate(*outputs)
        return Learned(model, validation, history, _notes(model, splits), held_out)

    def explain(self, page: Page, model: NetworkModel, spectra: Spectra) -> None:
        add_frequencies(page, model, spectra)

    def _train(
        self, lesson: Lesson, splits: list[Split], examples: Examples
    ) -> tuple[nn.ModuleList, pd.DataFrame]:
        """A network for each split, and the learning curve."""
        torch.manual_seed(lesson.seed)
        sizes = examples.channels.count, examples.channels.points, examples.truth.shape[1]
        architecture = self.architecture()
        architecture.require_trainable(sizes, smallest_batch(self.epoch_size, self.batch_size))
        members = nn.ModuleList(architecture.build(*sizes) for _ in splits)
        loss = LabelLoss(lesson.scope.target, sd=float(lesson.values.std(ddof=1)))
        module = NetworkModule(members, sizes[:2], loss, self.patience, self.tolerance)
        data = MemberBatches(examples, splits, self.batch_size, self.epoch_size, lesson.seed)
        history = lesson.stage.fit(module, data)
        # Not the kept copies, which have already lost whatever saving would lose.
        for member in module.members:
            architecture.require_savable(member, sizes)
        return module.kept().eval().requires_grad_(False), history


def _head(lesson: Lesson) -> tuple[LabelHead, Tensor]:
    """The head, and (N, outputs) what the networks should give it."""
    target, values = lesson.scope.target, torch.tensor(lesson.values)
    levels = torch.tensor(target.levels if target.discrete else np.empty(0))
    head = LabelHead(levels=levels, mean=values.mean(), sd=values.std().clamp(min=1e-300))
    if target.discrete:
        return head, torch.tensor(target.weights(lesson.values))
    return head, (values[:, None] - head.mean) / head.sd


def _held_outputs(members: nn.ModuleList, splits: list[Split], x: Tensor) -> Tensor:
    """(held rows, outputs), each from the network that did not learn from it."""
    pairs = zip(members, splits, strict=True)
    return torch.cat([member(part) for member, s in pairs for part in x[s.held].split(CHUNK)])


def _templates(x: Tensor, one_hot: Tensor) -> Tensor:
    """(levels, channels, points) the mean channels at each level."""
    return torch.tensordot((one_hot / one_hot.sum(dim=0).clamp(min=1)).T, x, dims=1)


def _notes(model: NetworkModel, splits: list[Split]) -> tuple[str, ...]:
    network = model.network
    weights = sum(weight.numel() for weight in network.members[0].parameters())
    read = ", ".join(["the spectrum", *(one.name for one in model.inputs)])
    held = "cells" if splits[0].by_cell else "spectra of the same cell, not on other cells"
    return (
        f"The model is the mean of {len(splits)} {network.architecture.kind.__name__} networks of "
        f"{weights:,} weights each. They read {network.channels.count} channels of "
        f"{network.channels.points} points, from: {read}.",
        f"The last epoch is chosen on held-out training {held}. The validation scores come from "
        "the same spectra, so they are a little optimistic.",
    )
