"""The Lightning module: one network for each inner fold, and one for all the spectra."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from eisdl.supervised.head import LabelLoss
from eisdl.training.data import Batch
from eisdl.training.module import TrainingModule


class TinyModule(TrainingModule):
    """Trains M networks in one pass. Each whitens its features by its own `whitener` (M, D, D).

    A batch has features `x` (N, M, D) and their truth `y` (N, M, outputs). `jitter` is the noise on
    the features, in standard deviations.
    """

    whitener: Tensor

    def __init__(
        self, whitener: Tensor, hidden: int, outputs: int, loss: LabelLoss, jitter: float, seed: int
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
        self.loss, self.jitter = loss, jitter

    def forward(self, x: Tensor) -> Tensor:
        """(N, M, D) to (M, N, outputs)."""
        y = x = x.transpose(0, 1) @ self.whitener
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            y = torch.baddbmm(bias, silu(y) if index else y, weight)
        return torch.baddbmm(y, x, self.shortcut)

    def training_loss(self, batch: Batch) -> Tensor:
        x = batch["x"] + self.jitter * torch.randn_like(batch["x"][:, :1])
        return self.loss(self(x), batch["y"].transpose(0, 1))

    def validation_scores(self, batch: Batch) -> dict[str, Tensor]:
        return self.loss.scores(self(batch["x"]), batch["y"].transpose(0, 1), batch["held"].T)
