"""Lightning modules that train a `NyquistNet`."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from eisdl.augment.variation import Variation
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
    bfloat16: bool
    lr: float | None = None
    lr_ratio: float = 1.0


class ResnetModule(TrainingModule):
    """Batches hold `z_real`, `z_imag`, `weights` over the levels, and any circuit `parameters`."""

    def __init__(self, network: NyquistNet, variation: Variation | None, recipe: Recipe) -> None:
        super().__init__()
        self.network, self.variation, self.recipe = network.train(), variation, recipe
        self.loss = recipe.loss.train()

    def training_loss(self, batch: Batch) -> Tensor:
        z = batch["z_real"], batch["z_imag"]
        if self.variation is not None:
            z = self.variation(*z, batch.get("parameters"))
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
        self, network: NyquistNet, variation: Variation | None, recipe: Recipe, steps: int
    ) -> None:
        super().__init__(network, variation, replace(recipe, lr=HIGHEST_RATE))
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

    variation: Variation
    centre: Tensor
    scale: Tensor

    def __init__(
        self, network: NyquistNet, variation: Variation, recipe: Recipe, parameters: Tensor
    ) -> None:
        super().__init__(network, variation, recipe)
        logs = _log(variation.perturb(parameters, SIMULATED_SPREAD))
        centre = logs.median(dim=0).values
        self.register_buffer("centre", centre)
        self.register_buffer("scale", 1.5 * (logs - centre).abs().median(dim=0).values + 0.01)
        self.head = nn.Linear(network.head.in_features, parameters.shape[1])

    def training_loss(self, batch: Batch) -> Tensor:
        parameters = self.variation.perturb(batch["parameters"], SIMULATED_SPREAD)
        z = self.variation.impedance(parameters).nan_to_num(0, 0, 0)
        features = self.network.features(z.real, z.imag, bfloat16=self.recipe.bfloat16)
        wanted = ((_log(parameters) - self.centre) / self.scale).clamp(-3, 3)
        return nn.functional.smooth_l1_loss(self.head(features), wanted)


def _share(progress: float) -> float:
    return 1e-4 ** (1 - progress)


def _log(parameters: Tensor) -> Tensor:
    return parameters.clamp(1e-30, 1e30).log()
