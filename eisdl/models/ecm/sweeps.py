"""A batch of spectra at their own points, which need not be those of a network's grid."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from eisdl.spectra import Spectra


class Sweeps(NamedTuple):
    """Z′ and Z″ (batch, F) in ohms. `share` is each point's weight in a mean, and 0 for padding.

    It and the frequencies are (batch, F), or (F,) if all the spectra have the same.
    """

    frequency_hz: Tensor
    real: Tensor
    imag: Tensor
    share: Tensor

    @classmethod
    def on_grid(cls, grid_hz: Tensor, real: Tensor, imag: Tensor) -> Self:
        return cls(grid_hz, real, imag, torch.full_like(grid_hz, 1 / len(grid_hz)))

    @classmethod
    def of(cls, spectra: Spectra) -> Self:
        frequency, z, used = spectra.frequency_hz, spectra.z_ohm, spectra.mask
        frequency, z = np.where(used, frequency, frequency[:, :1]), np.where(used, z, z[:, :1])
        share = used / used.sum(axis=1, keepdims=True).clip(1)
        return cls(
            *(torch.from_numpy(x.astype(np.float32)) for x in (frequency, z.real, z.imag, share))
        )

    def errors(self, real: Tensor, imag: Tensor) -> Tensor:
        """The real and imaginary parts of (Z_fit − Z) / Z, (batch, 2, F), from those of Z_fit."""
        squares = self.real * self.real + self.imag * self.imag
        x, y = self.real / squares, self.imag / squares
        return torch.stack([real * x + imag * y - 1, imag * x - real * y], dim=1)

    def residual_pct(self, errors: Tensor) -> Tensor:
        return 100 * ((errors.square().sum(dim=1) * self.share).sum(dim=1) + 1e-14).sqrt()
