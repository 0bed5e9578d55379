"""The Lightning module: one small network for each inner fold, and one for all the spectra."""

import copy
import math
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from eisdl.circuits.layer import full_precision
from eisdl.models.physics.discriminant import huber_weights, robust_sd
from eisdl.models.physics.network import Perceptrons
from eisdl.models.physics.relaxation import RelaxationCircuit
from eisdl.spectra import Floats
from eisdl.training.data import Batch

SHRINKAGE = 0.1
# Whitened features are divided by this, so that the labels, not the scatter, span a few units.
SCALE = 3.0
# A network overfits sooner than the discriminant, so it gets noise and more variation.
NOISE = 0.7
VARIATION_GAIN = 2.0
HIDDEN_TEMPERATURES = 0.3


class PhysicsModule(LightningModule):
    """Trains all members in one pass, each on the rows that `batch["member"]` gives it.

    Every batch is a fresh set of simulated cells: each spectrum's circuit is varied, and goes
    through the impedance layer. Some temperatures are hidden, so that none is needed later.
    """

    def __init__(
        self,
        circuit: RelaxationCircuit,
        perceptrons: Perceptrons,
        *,
        variation: float,
        lr: float,
        weight_decay: float,
    ) -> None:
        super().__init__()
        self.circuit = copy.deepcopy(circuit).float()
        self.perceptrons = perceptrons
        self.variation, self.lr, self.weight_decay = variation, lr, weight_decay

    def training_step(self, batch: Batch, index: int) -> Tensor:
        # The features are small differences of large terms, which half precision would lose.
        with full_precision(self.device):
            features = self.circuit.varied(batch["amplitudes"], VARIATION_GAIN * self.variation)
            whitened = self.perceptrons.whiten(features)
        whitened = whitened + torch.randn_like(whitened[0]) * (NOISE / SCALE)
        known = batch["known"] * (torch.rand_like(batch["known"]) > HIDDEN_TEMPERATURES)
        logits = self.perceptrons(whitened, batch["temperature"], known)
        loss = _loss(logits, batch["weights"], batch["member"])
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(known))
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        with full_precision(self.device):
            whitened = self.perceptrons.whiten(self.circuit(batch["amplitudes"]))
        logits = self.perceptrons(whitened, batch["temperature"], batch["known"])
        loss = _loss(logits, batch["weights"], batch["member"])
        self.log("val_loss", loss, batch_size=len(batch["known"]))

    def configure_optimizers(self) -> Any:
        return cosine_adamw(self, self.lr, self.weight_decay)


def cosine_adamw(module: LightningModule, lr: float, weight_decay: float) -> Any:
    """AdamW, warmed up over ten steps and then lowered to zero along a cosine."""
    optimizer = torch.optim.AdamW(module.parameters(), lr, weight_decay=weight_decay)
    steps = max(module.trainer.estimated_stepping_batches, 1)

    def share(step: int) -> float:
        return min((step + 1) / 10, 1) * (1 + math.cos(math.pi * min(step / steps, 1))) / 2

    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
    return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def new_perceptrons(
    parts: list[tuple[Floats, Floats]], hidden: int, levels: int, generator: torch.Generator
) -> Perceptrons:
    """A member for each (features, residuals), which reads features whitened by the residuals."""
    perceptrons = Perceptrons(len(parts), hidden, levels)
    for member, part in enumerate(parts):
        features, residuals = (array.reshape(len(array), -1) for array in part)
        scale, weights = robust_sd(residuals), huber_weights(residuals)
        scaled = residuals / scale
        variances, axes = np.linalg.eigh((scaled.T * weights) @ scaled / weights.sum())
        whitener = axes / np.sqrt(variances.clip(0) + SHRINKAGE) @ axes.T / scale[:, None] / SCALE
        centre = np.median(features, axis=0)
        size = np.median(np.sqrt((((features - centre) @ whitener) ** 2).mean(axis=1)))
        perceptrons.centre[member] = torch.from_numpy(centre)
        perceptrons.whitener[member] = torch.from_numpy(whitener / max(size, 1.0))
    for weight in perceptrons.weights:
        torch.nn.init.normal_(weight, std=weight.shape[1] ** -0.5, generator=generator)
    return perceptrons


def _loss(logits: Tensor, weights: Tensor, member: Tensor) -> Tensor:
    """The cross-entropy of (members, N, K) logits, where `member` (N, members) is 1."""
    losses = -(logits.log_softmax(dim=2) * weights).sum(dim=2)
    return (losses * member.T).sum() / member.sum().clamp(min=1)
