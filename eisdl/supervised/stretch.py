"""Wider intervals for spectra unlike the training cells', in Python and in an exported graph."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.spectra import Complexes
from eisdl.supervised.novelty import MARGIN, Novelty
from eisdl.supervised.target import Estimate, Target


class Stretch(nn.Module):
    """Multiplies each side of an interval by √(`MARGIN` × the anomaly score), if that is over 1.

    So it starts where 99% of the held-out cells' spectra, which set the interval, have ended.
    No side grows by more than the span of the training labels, nor past the last of set levels.
    """

    mean: Tensor
    whitener: Tensor

    def __init__(self, novelty: Novelty, target: Target) -> None:
        super().__init__()
        whitener = novelty.whitener * MARGIN / novelty.threshold
        self.register_buffer("mean", torch.tensor(novelty.mean))
        self.register_buffer("whitener", torch.tensor(whitener))
        self.least, self.most = target.levels[[0, -1]].tolist()
        self.discrete = target.discrete

    def forward(
        self, real: Tensor, imag: Tensor, value: Tensor, low: Tensor, high: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Z′ and Z″ (N, F) and an answer (N,) to the interval's new ends."""
        squares = (real.double() ** 2 + imag.double() ** 2).clamp(min=1e-36)
        # ONNX has no arctangent in double precision, and none of 0 / 0.
        phase = torch.atan2(imag.float(), torch.where(real == 0, 1e-30, real).float()).double()
        whitened = (torch.cat([squares.log() / 2, phase], dim=1) - self.mean) @ self.whitener
        extra = ((whitened * whitened).sum(dim=1).clamp(1, 1e30) ** 0.25 - 1).to(value.dtype)
        span = torch.full_like(value, self.most - self.least)
        room_below = low - self.least if self.discrete else span
        room_above = self.most - high if self.discrete else span
        return (
            low - torch.minimum(extra * (value - low), room_below).clamp(min=0),
            high + torch.minimum(extra * (high - value), room_above).clamp(min=0),
        )

    def of_estimate(self, estimate: Estimate, z_ohm: Complexes) -> Estimate:
        if estimate.low is None:
            return estimate
        parts = z_ohm.real, z_ohm.imag, estimate.value, estimate.low, estimate.high
        low, high = self(*(torch.tensor(np.array(part)) for part in parts))
        return replace(estimate, low=low.numpy(), high=high.numpy())
