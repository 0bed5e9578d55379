"""The learner behind `model=network`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError
from eisdl.models.network.channels import Channels
from eisdl.models.network.model import NetworkModel
from eisdl.models.network.module import Examples, NetworkModule
from eisdl.models.network.network import Committee, Head
from eisdl.models.network.optimisation import Factory, Optimisation
from eisdl.models.physics.examples import drop_outliers
from eisdl.models.physics.model import CHUNK, TEMPERATURE
from eisdl.models.state.blend_fitting import HeldAnswers, fit_blend, held_cells, lasting_share
from eisdl.models.state.blended_model import Errors, as_tensors
from eisdl.models.state.inputs import Input, input_names, input_values, learn_thermometer
from eisdl.models.state.learner import LEAST_SHARE
from eisdl.models.state.report import add_frequencies
from eisdl.networks.architecture import Architecture, smallest_batch
from eisdl.networks.mlp import Mlp
from eisdl.reports.page import Page
from eisdl.spectra import Spectra
from eisdl.supervised.band import MOST_POINTS, usual_grid_hz
from eisdl.supervised.learner import Learned, Learner, Lesson, require_number
from eisdl.supervised.target import Target
from eisdl.training.data import TensorBatches
from eisdl.training.splits import Rows, Split

# Each network is validated on at most this many spectra after an epoch, and on all in the end.
VALIDATION_ROWS = 256


@dataclass(frozen=True)
class NetworkLearner(Learner):
    """The options are described in configs/model/network.yaml.

    `network` is an `Architecture`, a class, or the contents of a network's YAML.
    """

    network: Architecture | type[nn.Module] | Mapping[str, Any] = Mlp
    optimizer: Factory | None = None
    scheduler: Factory | None = None
    inputs: list[str] | str = field(default_factory=list)
    use_temperature: bool = True
    points: int = 16
    inner_folds: int = 5
    variation: float = 1.0
    noise: float = 0.3
    batch_size: int = 64
    epoch_size: int = 1024
    patience: int | None = 10
    tolerance: float = 1.0

    def __post_init__(self) -> None:
        require_number("points", self.points, 1, MOST_POINTS, whole=True)
        require_number("inner_folds", self.inner_folds, 2, 50, whole=True)
        require_number("variation", self.variation, 0, 20)
        require_number("noise", self.noise, 0, 10)
        require_number("batch_size", self.batch_size, 1, math.inf, whole=True)
        require_number("epoch_size", self.epoch_size, 2, 10**7, whole=True)
        require_number("tolerance", self.tolerance, 0, math.inf)
        if self.patience is not None:
            require_number("patience", self.patience, 1, math.inf, whole=True)
        if not isinstance(self.use_temperature, bool):
            raise EisdlError(
                f"model.use_temperature is {self.use_temperature}, but must be true or false."
            )
        input_names(self.inputs)
        self.architecture()

    def architecture(self) -> Architecture:
        if isinstance(self.network, Architecture):
            return self.network
        if isinstance(self.network, Mapping):
            return Architecture.from_config(self.network)
        return Architecture.of(self.network)

    def lesson(self, spectra: Spectra, target: Target, seed: int = 0, stage: Any = None) -> Lesson:
        grid_hz = usual_grid_hz(spectra)
        return Lesson.of(spectra, target, seed, stage, grid_hz=grid_hz, least_share=LEAST_SHARE)

    def learn(self, lesson: Lesson) -> Learned:
        lesson = drop_outliers(lesson)
        scope, target = lesson.scope, lesson.scope.target
        inputs, splits = self._inputs(lesson), lesson.splits(self.inner_folds)
        z_ohm, labels = scope.z_ohm(lesson.spectra), input_values(inputs, lesson.spectra)
        real, imag, given = (tensor.double() for tensor in as_tensors(z_ohm, labels))
        channels = Channels.learn(real, imag, given, inputs, bands=(self.points, self.points))
        head, wanted = _head(lesson)
        grid_hz = torch.tensor(scope.grid_hz)
        examples = Examples(grid_hz=grid_hz, real=real, imag=imag, labels=given, truth=wanted)
        members, history = self._train(lesson, splits, channels, examples)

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

    def _inputs(self, lesson: Lesson) -> list[Input]:
        """Any temperature comes first."""
        names = input_names(self.inputs, lesson.scope.target.name)
        warm = learn_thermometer(lesson.spectra) if self.use_temperature else None
        if warm is None and TEMPERATURE in names:
            warm = Input.learn(lesson.spectra, TEMPERATURE)
        named = [Input.learn(lesson.spectra, name) for name in names if name != TEMPERATURE]
        return [warm, *named] if warm else named

    def _train(
        self, lesson: Lesson, splits: list[Split], channels: Channels, examples: Examples
    ) -> tuple[nn.ModuleList, pd.DataFrame]:
        """A network for each split, and the learning curve."""
        torch.manual_seed(lesson.seed)
        sizes = channels.count, channels.points, examples.truth.shape[1]
        architecture = self.architecture()
        architecture.require_trainable(sizes, smallest_batch(self.epoch_size, self.batch_size))
        module = NetworkModule(
            nn.ModuleList(architecture.build(*sizes) for _ in splits),
            channels,
            examples,
            Optimisation(self.optimizer, self.scheduler),
            variation=self.variation,
            noise=self.noise,
            patience=self.patience,
            tolerance=self.tolerance,
        )
        rng = np.random.default_rng(lesson.seed)
        kept, held = [split.kept for split in splits], [split.held for split in splits]
        train = _side_by_side(kept, max(self.epoch_size, *map(len, kept)), rng)
        valid = _side_by_side(held, min(VALIDATION_ROWS, max(map(len, held))), rng)
        data = TensorBatches(train, valid, self.batch_size, lesson.seed, self.epoch_size)
        history = lesson.stage.fit(module, data)
        # Not the kept copies, which have already lost whatever saving would lose.
        for member in module.members.cpu().float():
            architecture.require_savable(member, sizes)
        return module.cpu().kept().float().eval().requires_grad_(False), history


def _head(lesson: Lesson) -> tuple[Head, Tensor]:
    """The head, and (N, outputs) what the networks should give it."""
    target, values = lesson.scope.target, torch.tensor(lesson.values)
    levels = torch.tensor(target.levels if target.discrete else np.empty(0))
    head = Head(levels=levels, mean=values.mean(), sd=values.std().clamp(min=1e-300))
    if target.discrete:
        return head, torch.tensor(target.weights(lesson.values))
    return head, (values[:, None] - head.mean) / head.sd


def _side_by_side(members: list[Rows], count: int, rng: np.random.Generator) -> dict[str, Tensor]:
    """(count, members) rows: each member's own, shuffled, and repeated or cut to that count."""
    columns = [np.resize(rng.permutation(rows), count) for rows in members]
    return {"rows": torch.from_numpy(np.column_stack(columns))}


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
