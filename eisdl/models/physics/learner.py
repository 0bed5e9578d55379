"""The learner behind `model=soc_physics`."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from eisdl.errors import EisdlError
from eisdl.models.physics.blend import fit_blend
from eisdl.models.physics.discriminant import fit_discriminant
from eisdl.models.physics.examples import (
    Examples,
    batches,
    between_cell_variance_dominates,
    drop_outliers,
    prepare,
)
from eisdl.models.physics.model import CHUNK, SocPhysics
from eisdl.models.physics.module import PhysicsModule, new_perceptrons
from eisdl.models.physics.network import Discriminant, Perceptrons, PhysicsNetwork
from eisdl.models.physics.report import add_blend
from eisdl.reports.page import Page
from eisdl.spectra import Spectra
from eisdl.supervised.learner import Learned, Learner, Lesson, require_number
from eisdl.training.splits import Split, cells_of

TEMPERATURE_SD_C = 0.5


@dataclass(frozen=True)
class PhysicsLearner(Learner):
    """The options are described in configs/model/soc_physics.yaml."""

    shrinkage: float = 1e-3
    variation: float = 1.0
    inner_folds: int = 5
    use_temperature: bool = True
    hidden: int = 64
    lr: float = 1e-2
    weight_decay: float = 0.05
    batch_size: int = 128

    def __post_init__(self) -> None:
        limits = {
            "shrinkage": (1e-6, 1e3),
            "variation": (0, 20),
            "inner_folds": (2, 50),
            "hidden": (1, 2048),
            "lr": (0, math.inf),
            "weight_decay": (0, math.inf),
        }
        for name, (low, high) in limits.items():
            require_number(name, getattr(self, name), low, high, name in ("inner_folds", "hidden"))
        if not isinstance(self.use_temperature, bool):
            raise EisdlError(
                f"model.use_temperature is {self.use_temperature}, but must be true or false."
            )

    def learn(self, lesson: Lesson) -> Learned:
        lesson = drop_outliers(lesson)
        return self.cross_fit(lesson, lesson.splits(self.inner_folds))

    def cross_fit(self, lesson: Lesson, splits: list[Split]) -> Learned:
        """The model, validated on the held rows of each split in turn."""
        generator = torch.Generator().manual_seed(lesson.seed)
        network, amplitudes, examples = prepare(
            lesson,
            generator,
            hidden=self.hidden,
            variation=self.variation,
            use_temperature=self.use_temperature,
        )
        kept = [split.kept for split in splits] + [np.arange(len(amplitudes))]
        levels = network.levels.numpy()
        position = None if lesson.scope.target.names else (levels - levels[0]) / np.ptp(levels)
        terms = network.discriminant.templates.shape[1]
        temperature_sd = 2 * TEMPERATURE_SD_C / float(network.range_c.diff())
        linear = between_cell_variance_dominates(lesson)
        discriminants, parts = [], []
        for rows in kept:
            discriminant, residuals = fit_discriminant(
                examples[rows], position, terms, self.shrinkage, temperature_sd, linear
            )
            discriminants.append(discriminant)
            parts.append((examples.features[rows], residuals))
        perceptrons = new_perceptrons(parts, self.hidden, len(levels), generator)
        module = PhysicsModule(
            network.circuit,
            perceptrons,
            variation=self.variation,
            lr=self.lr,
            weight_decay=self.weight_decay,
        )
        data = batches(lesson, amplitudes, examples, splits, self.batch_size)
        history = lesson.stage.fit(module, data)
        perceptrons.cpu().double().requires_grad_(False)
        network.discriminant = discriminants[-1]
        network.perceptron.load_state_dict({k: v[-1:] for k, v in perceptrons.state_dict().items()})

        held = np.concatenate([split.held for split in splits])
        weights = examples.weights[held]
        groups = len(cells_of(lesson.spectra)) if splits[0].by_cell else len(splits)
        held_out, share = lesson.held_out(splits), 1 - 1 / max(len(splits), 2)
        for mode in range(1 + network.reads_temperature):
            shown = replace(examples, known=examples.known * mode)
            expert_logits = _held_out_logits(shown, splits, discriminants, perceptrons)
            known = torch.from_numpy(shown.known[held])
            network.blend[mode] = torch.from_numpy(
                fit_blend(expert_logits.numpy(), weights, groups)
            )
            probabilities = network.combine(expert_logits, known)[0].numpy()
            quantile = held_out.probability_quantile(probabilities, weights, share)
            network.conformal_quantile[mode] = quantile.saved
        model = SocPhysics(lesson.scope, network)
        answers = network.combine(expert_logits, known, torch.from_numpy(quantile.validation))
        validation = lesson.values[held], model.as_estimate(*answers)
        return Learned(model, validation, history, _notes(network, splits), held_out)

    def explain(self, page: Page, model: SocPhysics, spectra: Spectra) -> None:
        add_blend(page, model)


def _held_out_logits(
    examples: Examples,
    splits: list[Split],
    discriminants: list[Discriminant],
    perceptrons: Perceptrons,
) -> Tensor:
    """(held rows, experts + 1, K) logits, each from the fits that never saw that row."""
    expert_logits = []
    for member, split in enumerate(splits):
        for start in range(0, len(split.held), CHUNK):
            part = examples[split.held[start : start + CHUNK]]
            features, *rest = map(torch.from_numpy, (part.features, part.temperature, part.known))
            logits = perceptrons(perceptrons.whiten(features), *rest)[member]
            expert_logits.append(
                torch.cat([discriminants[member](features, *rest), logits[:, None]], dim=1)
            )
    return torch.cat(expert_logits)


def _notes(network: PhysicsNetwork, splits: list[Split]) -> tuple[str, ...]:
    low, high = network.range_c.tolist()
    held = "cells" if splits[0].by_cell else "spectra of the same cell, not on other cells"
    return (
        f"Temperature is an input, learned from {low:g} to {high:g} °C."
        if network.reads_temperature
        else "Temperature is not an input.",
        f"The blend is chosen on held-out training {held}. The validation scores come from the "
        "same spectra, so they are a little optimistic.",
    )
