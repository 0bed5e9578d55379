"""The whole of `state_tiny` as one float32 torch module. c_form.py repeats it in C."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

from eisdl.spectra import Complexes, Floats
from eisdl.supervised.encoder import KNEE
from eisdl.supervised.head import Fitted, quantiles
from eisdl.supervised.torch_model import as_tensors

# A step between two points has no direction below this share of |Z|.
_LEAST_STEP = 1e-4


class TinyFeatures(Fitted):
    """Z′ and Z″ (N, K) and temperatures (N, 0 or 1) to (N, 4K − 2, and the temperature).

    They are the steps of Z′ between neighbours, the last Z′, each Z″, and each step's log length
    and direction. So only one of them sees the contacts' resistance.
    """

    least_step: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def learn(cls, z_ohm: Complexes, temperature_c: Floats) -> Self:
        least_step = torch.tensor(_LEAST_STEP * np.median(np.abs(z_ohm)), dtype=torch.float32)
        real, imag, given_c = as_tensors(z_ohm, temperature_c)
        raw = _raw(real, imag, given_c, least_step)
        centre = raw.mean(dim=0)
        scale = raw.std(dim=0, correction=0) + 1e-4 * centre.abs() + 1e-12
        return cls(least_step=least_step, centre=centre, scale=scale)

    def forward(self, real: Tensor, imag: Tensor, temperature_c: Tensor) -> Tensor:
        x = (_raw(real, imag, temperature_c, self.least_step) - self.centre) / self.scale
        return KNEE * (x / KNEE).asinh()

    def of(self, z_ohm: Complexes, temperature_c: Floats) -> Floats:
        return self.forward(*as_tensors(z_ohm, temperature_c)).double().numpy()


class TinyHead(Fitted):
    """Features to (N, levels) probabilities, and (N, 3): a low end, the estimate, a high end.

    Two hidden layers and a linear `shortcut` add up to a logit for each of `levels`. The answer is
    then their median, between the quantiles at 0.5 ± `conformal_quantile`. With no levels they add
    up to the estimate itself, which stays within `limits` and has that much on each side.
    """

    first: Tensor
    first_bias: Tensor
    second: Tensor
    second_bias: Tensor
    last: Tensor
    last_bias: Tensor
    shortcut: Tensor
    levels: Tensor
    limits: Tensor
    conformal_quantile: Tensor

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        hidden = silu(linear(x, self.first, self.first_bias))
        hidden = silu(linear(hidden, self.second, self.second_bias))
        return self.answer(linear(hidden, self.last, self.last_bias) + linear(x, self.shortcut))

    def answer(self, y: Tensor, quantile: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """`quantile` (N,) replaces the head's own."""
        half_width = self.conformal_quantile if quantile is None else quantile[:, None]
        sides = torch.tensor([-1.0, 0.0, 1.0]) * half_width
        probabilities = y.softmax(dim=1)
        if not len(self.levels):
            return probabilities, y.clamp(self.limits[0], self.limits[1]) + sides
        shares = 0.5 + sides + torch.zeros_like(y[:, :1])
        return probabilities, quantiles(probabilities, self.levels, shares)


class TinyNetwork(nn.Module):
    def __init__(self, features: TinyFeatures, head: TinyHead) -> None:
        super().__init__()
        self.features, self.head = features, head

    def forward(self, real: Tensor, imag: Tensor, temperature_c: Tensor) -> tuple[Tensor, Tensor]:
        return self.head(self.features(real, imag, temperature_c))


def _raw(real: Tensor, imag: Tensor, temperature_c: Tensor, least_step: Tensor) -> Tensor:
    if real.shape[1] == 1:
        return torch.cat([real, imag, temperature_c], dim=1)
    dx, dy = real[:, :-1] - real[:, 1:], imag[:, :-1] - imag[:, 1:]
    step = ((dx / least_step).square() + (dy / least_step).square() + 1).sqrt()
    parts = [dx, real[:, -1:], imag, step.log(), dy / least_step / step, temperature_c]
    return torch.cat(parts, dim=1)
