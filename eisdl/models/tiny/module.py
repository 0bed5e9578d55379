"""The Lightning module: one network for each inner fold, and one for all the spectra."""

from itertools import pairwise
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, silu, smooth_l1_loss

from eisdl.models.physics.module import cosine_adamw
from eisdl.training.data import Batch


class TinyModule(LightningModule):
    """Trains M networks in one pass. Each whitens its features by its own `whitener` (M, D, D).

    A batch has features `x` (N, M, D) and `y` (N, M): a level's number, or with one output a
    standardised value. `jitter` is the noise on the features, in standard deviations.
    """

    whitener: Tensor

    def __init__(
        self,
        whitener: Tensor,
        hidden: int,
        outputs: int,
        *,
        jitter: float,
        lr: float,
        weight_decay: float,
        seed: int,
    ) -> None:
        super().__init__()
        members, inputs, _ = whitener.shape
        generator = torch.Generator().manual_seed(seed)
        sizes = list(pairwise([inputs, hidden, hidden, outputs]))
        self.weights = nn.ParameterList(
            torch.randn(members, a, b, generator=generator) * a**-0.5 for a, b in sizes
        )
        self.biases = nn.ParameterList(torch.zeros(members, 1, b) for _, b in sizes)
        self.shortcut = nn.Parameter(torch.zeros(members, inputs, outputs))
        self.register_buffer("whitener", whitener)
        self.jitter, self.lr, self.weight_decay = jitter, lr, weight_decay

    def forward(self, x: Tensor) -> Tensor:
        """(N, M, D) to (M, N, outputs)."""
        y = x = x.transpose(0, 1) @ self.whitener
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            y = torch.baddbmm(bias, silu(y) if index else y, weight)
        return torch.baddbmm(y, x, self.shortcut)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        x = batch["x"]
        loss = self._losses(x + self.jitter * torch.randn_like(x[:, :1]), batch["y"]).mean()
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(x))
        return loss

    def validation_step(self, batch: Batch, index: int) -> None:
        losses, held = self._losses(batch["x"], batch["y"]), batch["held"].T
        self.log("val_loss", (losses * held).sum() / held.sum(), batch_size=losses.shape[1])

    def configure_optimizers(self) -> Any:
        return cosine_adamw(self, self.lr, self.weight_decay)

    def _losses(self, x: Tensor, y: Tensor) -> Tensor:
        answers = self(x).float()
        if answers.shape[2] == 1:
            return smooth_l1_loss(answers[..., 0], y.T, reduction="none", beta=0.1)
        return cross_entropy(answers.transpose(1, 2), y.T.long(), reduction="none")
