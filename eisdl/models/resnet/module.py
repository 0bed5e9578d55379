"""Lightning modules that train a `NyquistNet`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from eisdl.augment.transforms import CircuitVariation, Transform
from eisdl.models.resnet.network import NyquistNet
from eisdl.supervised.head import LabelLoss
from eisdl.training.data import Batch
from eisdl.training.module import TrainingModule

HIGHEST_RATE = 0.1
SIMULATED_SPREAD = 0.15


@dataclass(frozen=True)
class Recipe:
    """The head learns at `lr`, or with None at the optimiser's own rate.

    The first layers learn `lr_ratio` times more slowly.
    """

    loss: LabelLoss
    frequency_hz: Tensor
    bfloat16: bool
    lr: float | None = None
    lr_ratio: float = 1.0


class ResnetModule(TrainingModule):
    """Batches hold `z_real`, `z_imag` and `weights` over the levels."""

    frequency_hz: Tensor

    def __init__(self, network: NyquistNet, augment: Transform | None, recipe: Recipe) -> None:
        super().__init__()
        self.network, self.augment, self.recipe = network.train(), augment, recipe
        self.register_buffer("frequency_hz", recipe.frequency_hz, persistent=False)
        self.loss = recipe.loss.train()

    def training_loss(self, batch: Batch) -> Tensor:
        z = batch["z_real"], batch["z_imag"]
        if self.augment is not None:
            z = self.augment(*z, self.frequency_hz)
        logits = self.network.head(self.network.features(*z, bfloat16=self.recipe.bfloat16))
        return self.loss(logits, batch["weights"])

    def validation_scores(self, batch: Batch) -> dict[str, Tensor]:
        features = self.network.features(batch["z_real"], batch["z_imag"])
        return self.loss.scores(self.network.head(features), batch["weights"])

    def optimizer_for(self, weights: Iterable[Any]) -> Optimizer:
        weights, in_backbone = list(weights), set(self.network.backbone.parameters())
        layers = [w for w in weights if w in in_backbone]
        head = [w for w in weights if w not in in_backbone]
        parts = [head, layers[len(layers) // 2 :], layers[: len(layers) // 2]]
        optimizer = super().optimizer_for([{"params": part} for part in parts if part])
        depths = [depth for depth, part in enumerate(parts) if part]
        for depth, group in zip(depths, optimizer.param_groups, strict=True):
            group["lr"] = (self.recipe.lr or group["lr"]) / self.recipe.lr_ratio ** (depth / 2)
        return optimizer


class RateFinder(ResnetModule):
    """Raises the rate ten-thousandfold, up to `HIGHEST_RATE`, and records the loss on the way."""

    losses: Tensor

    def __init__(
        self, network: NyquistNet, augment: Transform | None, recipe: Recipe, steps: int
    ) -> None:
        super().__init__(network, augment, replace(recipe, lr=HIGHEST_RATE))
        self.register_buffer("losses", torch.full((steps,), math.inf))

    def training_step(self, batch: Batch, index: int) -> Tensor:  # type: ignore[override]
        loss = super().training_step(batch)
        self.losses[index] = loss.detach()
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = self.optimizer_for(w for w in self.parameters() if w.requires_grad)
        steps = self.trainer.estimated_stepping_batches
        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _share(step / steps))
        return [optimizer], [{"scheduler": rates, "interval": "step"}]

    def suggestion(self) -> float:
        """A tenth of the rate at which the smoothed loss was lowest."""
        smooth = nn.functional.avg_pool1d(self.losses[None], 5, 1, 2, count_include_pad=False)
        return HIGHEST_RATE * _share(int(smooth.argmin()) / len(self.losses)) / 10


class Pretrainer(ResnetModule):
    """Learns to read circuit parameters from simulated spectra, which needs no labels.

    The circuits are the training spectra's fits, with their parameters scaled at random.
    """

    augment: CircuitVariation
    centre: Tensor
    scale: Tensor

    def __init__(self, network: NyquistNet, variation: CircuitVariation, recipe: Recipe) -> None:
        super().__init__(network, variation, recipe)
        logs = _log(variation.perturbed(variation.fits, SIMULATED_SPREAD))
        centre = logs.median(dim=0).values
        self.register_buffer("centre", centre)
        self.register_buffer("scale", 1.5 * (logs - centre).abs().median(dim=0).values + 0.01)
        self.head = nn.Linear(network.head.in_features, len(centre))

    def training_loss(self, batch: Batch) -> Tensor:
        fits = self.augment.fits_of(batch["z_real"], batch["z_imag"], self.frequency_hz)
        parameters = self.augment.perturbed(fits, SIMULATED_SPREAD)
        z = (part.nan_to_num(0, 0, 0) for part in self.augment.layer(parameters, self.frequency_hz))
        features = self.network.features(*z, bfloat16=self.recipe.bfloat16)
        wanted = ((_log(parameters) - self.centre) / self.scale).clamp(-3, 3)
        return nn.functional.smooth_l1_loss(self.head(features), wanted)


def _share(progress: float) -> float:
    return 1e-4 ** (1 - progress)


def _log(parameters: Tensor) -> Tensor:
    return parameters.clamp(1e-30, 1e30).log()
