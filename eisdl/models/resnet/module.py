"""Lightning modules that train a `NyquistNet`."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from eisdl.augment.variation import Variation
from eisdl.models.resnet.network import NyquistNet
from eisdl.training.data import Batch

WARM_UP = 0.15
SIMULATED_SPREAD = 0.15


@dataclass(frozen=True)
class Schedule:
    """One cycle of AdamW. The head learns at `lr`, and the first layers at `lr / lr_ratio`."""

    lr: float
    weight_decay: float
    label_smoothing: float
    bfloat16: bool
    lr_ratio: float = 1.0


class Classifier(LightningModule):
    """Batches hold `z_real`, `z_imag`, `weights` over the levels, and any circuit `parameters`."""

    def __init__(
        self, network: NyquistNet, variation: Variation | None, schedule: Schedule
    ) -> None:
        super().__init__()
        self.network, self.variation, self.schedule = network.train(), variation, schedule

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.loss(batch)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(batch["z_real"]))
        return loss

    def loss(self, batch: Batch) -> Tensor:
        z = batch["z_real"], batch["z_imag"]
        if self.variation is not None:
            z = self.variation(*z, batch.get("parameters"))
        logits = self.network.head(self.network.features(*z, bfloat16=self.schedule.bfloat16))
        smoothing = self.schedule.label_smoothing
        return nn.functional.cross_entropy(logits, batch["weights"], label_smoothing=smoothing)

    def validation_step(self, batch: Batch) -> None:
        features = self.network.features(batch["z_real"], batch["z_imag"])
        loss = nn.functional.cross_entropy(self.network.head(features), batch["weights"])
        self.log("val_loss", loss, on_step=False, on_epoch=True, batch_size=len(features))

    def rate(self, progress: float) -> float:
        """The share of the full rate, as progress goes from 0 to 1."""
        if progress < WARM_UP:
            return 0.04 + 0.96 * progress / WARM_UP
        return (1 + math.cos(math.pi * (progress - WARM_UP) / (1 - WARM_UP))) / 2

    def configure_optimizers(self) -> Any:
        schedule = self.schedule
        layers = [w for w in self.network.backbone.parameters() if w.requires_grad]
        in_backbone = set(self.network.backbone.parameters())
        head = [w for w in self.parameters() if w.requires_grad and w not in in_backbone]
        parts = [head, layers[len(layers) // 2 :], layers[: len(layers) // 2]]
        groups = [
            {"params": part, "lr": schedule.lr / schedule.lr_ratio ** (depth / 2)}
            for depth, part in enumerate(parts)
            if part
        ]
        # The fused optimiser cannot follow Lightning's gradient clipping under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        optimizer = torch.optim.AdamW(groups, weight_decay=schedule.weight_decay, fused=fused)
        steps = self.trainer.estimated_stepping_batches
        rates = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.rate(step / steps))
        return [optimizer], [{"scheduler": rates, "interval": "step"}]


class RateFinder(Classifier):
    """Raises the rate ten-thousandfold, up to the schedule's, and records the loss on the way."""

    losses: Tensor

    def __init__(
        self, network: NyquistNet, variation: Variation | None, schedule: Schedule, steps: int
    ) -> None:
        super().__init__(network, variation, schedule)
        self.register_buffer("losses", torch.full((steps,), math.inf))

    def rate(self, progress: float) -> float:
        return 1e-4 ** (1 - progress)

    def training_step(self, batch: Batch, index: int) -> Tensor:  # type: ignore[override]
        loss = super().training_step(batch)
        self.losses[index] = loss.detach()
        return loss

    def suggestion(self) -> float:
        """A tenth of the rate at which the smoothed loss was lowest."""
        smooth = nn.functional.avg_pool1d(self.losses[None], 5, 1, 2, count_include_pad=False)
        return self.schedule.lr * self.rate(int(smooth.argmin()) / len(self.losses)) / 10


class Pretrainer(Classifier):
    """Learns to read circuit parameters from simulated spectra, which needs no labels.

    The circuits are the training spectra's fits, with their parameters scaled at random.
    """

    variation: Variation
    centre: Tensor
    scale: Tensor

    def __init__(
        self, network: NyquistNet, variation: Variation, schedule: Schedule, parameters: Tensor
    ) -> None:
        super().__init__(network, variation, schedule)
        logs = _log(variation.perturb(parameters, SIMULATED_SPREAD))
        centre = logs.median(dim=0).values
        self.register_buffer("centre", centre)
        self.register_buffer("scale", 1.5 * (logs - centre).abs().median(dim=0).values + 0.01)
        self.head = nn.Linear(network.head.in_features, parameters.shape[1])

    def loss(self, batch: Batch) -> Tensor:
        parameters = self.variation.perturb(batch["parameters"], SIMULATED_SPREAD)
        z = self.variation.impedance(parameters).nan_to_num(0, 0, 0)
        features = self.network.features(z.real, z.imag, bfloat16=self.schedule.bfloat16)
        wanted = ((_log(parameters) - self.centre) / self.scale).clamp(-3, 3)
        return nn.functional.smooth_l1_loss(self.head(features), wanted)


def _log(parameters: Tensor) -> Tensor:
    return parameters.clamp(1e-30, 1e30).log()
