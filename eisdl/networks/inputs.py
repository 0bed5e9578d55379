"""The built-in choices of `input=`.

Each maps Z′ and Z″ (batch, points) in ohms, at ascending frequencies, to (batch, channels, …).
"""

from typing import Annotated

import torch
from torch import Tensor, nn

from eisdl.networks.nyquist import Axes, ImageSize, NyquistRenderer
from eisdl.options import Between
from eisdl.spectra.grids import MOST_POINTS

TINY = 1e-18


class Raw(nn.Module):
    """Z′ and Z″ at every frequency."""

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Tensor:
        return torch.stack([real, imag], dim=1)


class Polar(nn.Module):
    """ln |Z| and the phase at every frequency."""

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Tensor:
        log_modulus = 0.5 * (real * real + imag * imag).clamp(min=1e-36).log()
        return torch.stack([log_modulus, torch.atan2(imag, real)], dim=1)


class Steps(nn.Module):
    """Z′, Z″, the step of each to the next point, and that step's log length and direction.

    A longer sweep is first averaged into `points` bands.
    """

    coarse: Tensor

    def __init__(self, points: Annotated[int, Between(1, MOST_POINTS)] = 16) -> None:
        super().__init__()
        self.points = points

    def fit(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> None:
        self.register_buffer("coarse", averaging(real.double(), imag.double(), self.points))

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Tensor:
        coarse = self.coarse.to(real)
        x, y = real @ coarse, imag @ coarse
        dx, dy = _steps(x), _steps(y)
        length = (dx * dx + dy * dy + TINY).sqrt()
        return torch.stack([x, y, dx, dy, length.log(), dy / length], dim=1)


class Nyquist(NyquistRenderer):
    """The Nyquist curve as an image of (batch, 3, size, size)."""

    def __init__(self, size: ImageSize = 32, axes: Axes = "zoomed") -> None:
        super().__init__(size, axes)

    def fit(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> None:
        self.learn_axes(real, imag)

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor | None = None) -> Tensor:
        return super().forward(real, imag)


def averaging(real: Tensor, imag: Tensor, most: int) -> Tensor:
    """(points, bands) weights that average equally many points a band, over the median |Z|."""
    points = real.shape[1]
    edges = torch.linspace(0, points, min(points, most) + 1, dtype=torch.float64)
    # Point i covers i to i + 1. It counts in a band by the share of that between the band's edges.
    share_below_edge = (edges - torch.arange(points)[:, None]).clamp(0, 1)
    band_width = edges[1]
    return share_below_edge.diff(dim=1) / band_width / torch.hypot(real, imag).median()


def _steps(x: Tensor) -> Tensor:
    """(N, points). The last point repeats the step before it."""
    if x.shape[1] == 1:
        return torch.zeros_like(x)
    steps = x[:, 1:] - x[:, :-1]
    return torch.cat([steps, steps[:, -1:]], dim=1)
