"""The learner behind `model=discriminant`."""

from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import torch
from torch import Tensor

from eisdl.models.discriminant.examples import (
    LabelledFeatures,
    batches,
    between_cell_variance_dominates,
    prepare,
)
from eisdl.models.discriminant.expert_weights import fit_expert_weights
from eisdl.models.discriminant.fitting import fit_discriminant
from eisdl.models.discriminant.model import DiscriminantModel
from eisdl.models.discriminant.module import PerceptronModule, new_perceptrons
from eisdl.models.discriminant.network import Discriminant, DiscriminantNetwork, Perceptrons
from eisdl.models.discriminant.report import add_blend
from eisdl.options import Between, Count
from eisdl.reports.page import Page
from eisdl.spectra import Spectra
from eisdl.supervised.learner import InnerFolds, Learned, Learner, Lesson, drop_outliers
from eisdl.supervised.recipe import chosen_augment, chosen_loss
from eisdl.supervised.torch_model import CHUNK
from eisdl.training.splits import Split, cells_of

TEMPERATURE_SD_C = 0.5
Variation = Annotated[float, Between(0, 20)]
Width = Annotated[int, Between(1, 2048)]


@dataclass(frozen=True)
class DiscriminantLearner(Learner):
    """The options are described in configs/model/discriminant.yaml."""

    shrinkage: Annotated[float, Between(1e-6, 1e3)] = 1e-3
    variation: Variation = 1.0
    inner_folds: InnerFolds = 5
    use_temperature: bool = True
    hidden: Width = 64
    batch_size: Count = 128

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
        loss = chosen_loss(lesson, len(levels), levels=levels)
        augment, variants = chosen_augment(lesson)
        module = PerceptronModule(network.circuit, perceptrons, loss, self.variation, augment)
        data = batches(lesson, amplitudes, examples, splits, self.batch_size)
        history = lesson.stage.fit(module, data)
        perceptrons.double().requires_grad_(False)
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
                fit_expert_weights(expert_logits.numpy(), weights, groups)
            )
            probabilities = network.combine(expert_logits, known)[0].numpy()
            quantile = held_out.probability_quantile(probabilities, weights, share)
            network.conformal_quantile[mode] = quantile.saved
        model = DiscriminantModel(lesson.scope, network)
        answers = network.combine(expert_logits, known, torch.from_numpy(quantile.validation))
        validation = lesson.values[held], model.as_estimate(*answers)
        return Learned(model, validation, history, _notes(network, splits), held_out, variants)

    def explain(self, page: Page, model: DiscriminantModel, spectra: Spectra) -> None:
        add_blend(page, model)


def _held_out_logits(
    examples: LabelledFeatures,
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


def _notes(network: DiscriminantNetwork, splits: list[Split]) -> tuple[str, ...]:
    low, high = network.range_c.tolist()
    held = "cells" if splits[0].by_cell else "spectra of the same cell, not on other cells"
    return (
        f"Temperature is an input, learned from {low:g} to {high:g} °C."
        if network.reads_temperature
        else "Temperature is not an input.",
        f"The blend is chosen on held-out training {held}. The validation scores come from the "
        "same spectra, so they are a little optimistic.",
    )
