"""The Lightning module: a few networks for each inner fold, and a few for all the spectra."""

import copy
import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor
from torch.nn.functional import smooth_l1_loss

from eisdl.circuits.layer import ImpedanceLayer, full_precision
from eisdl.models.physics.module import cosine_adamw
from eisdl.models.state.features import Features
from eisdl.models.state.members import Perceptrons
from eisdl.training.data import Batch

# At variation 1, another fixture differs by these shares: of the least |Z| in its resistance, and
# of |Z| at the top frequency in its leads' reactance.
CONTACTS, LEADS = 0.01, 0.01


def fixture_spread(grid_hz: Tensor, modulus_ohm: Tensor) -> Tensor:
    """(2,) the standard deviations of R0 and L0 between fixtures, from a usual |Z| (F,)."""
    inductance = LEADS * modulus_ohm[-1] / (2 * math.pi * grid_hz[-1])
    return torch.stack([CONTACTS * modulus_ohm.min(), inductance])


class StateModule(LightningModule):
    """Trains all networks in one pass, each on the rows that `batch["member"]` gives it.

    Every batch is measured afresh in simulation: the impedance layer adds other contacts and leads
    to each spectrum, and each feature gets `noise`, in standard deviations.
    """

    grid_hz: Tensor
    fixture: Tensor

    def __init__(
        self,
        features: Features,
        perceptrons: Perceptrons,
        grid_hz: Tensor,
        modulus_ohm: Tensor,
        *,
        variation: float,
        noise: float,
        lr: float,
        weight_decay: float,
    ) -> None:
        super().__init__()
        self.features, self.perceptrons = copy.deepcopy(features).float(), perceptrons
        self.layer = ImpedanceLayer("R0-L0")
        fixture = variation * fixture_spread(grid_hz, modulus_ohm)
        self.register_buffer("grid_hz", grid_hz.float())
        self.register_buffer("fixture", fixture.float())
        self.noise, self.lr, self.weight_decay = noise, lr, weight_decay

    def training_step(self, batch: Batch, index: int) -> Tensor:
        draws = torch.randn(len(batch["value"]), 2).to(self.fixture)
        x = self._features(batch, *self.layer(draws * self.fixture, self.grid_hz))
        loss = self._loss(x + self.noise * torch.randn_like(x), batch)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(x))
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        x = self._features(batch, 0.0, 0.0)
        self.log("val_loss", self._loss(x, batch), batch_size=len(x))

    def configure_optimizers(self) -> Any:
        return cosine_adamw(self, self.lr, self.weight_decay)

    def _features(self, batch: Batch, real: Tensor | float, imag: Tensor | float) -> Tensor:
        # The features are small differences of large terms, which half precision would lose.
        with full_precision(self.device):
            return self.features(batch["real"] + real, batch["imag"] + imag, batch["labels"])

    def _loss(self, x: Tensor, batch: Batch) -> Tensor:
        answers, member = self.perceptrons(x).float(), batch["member"].T
        losses = smooth_l1_loss(
            answers, batch["value"].expand_as(answers), reduction="none", beta=0.1
        )
        return (losses * member).sum() / member.sum().clamp(min=1)
