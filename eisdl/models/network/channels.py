"""From impedances and labels to the standardised (batch, channels, points) of an architecture."""

import torch
from torch import Tensor

from eisdl.supervised.encoder import TINY, Encoder


class Channels(Encoder):
    """Z′ and Z″ (N, F) and inputs (N, L) to (N, channels, points), at ascending frequencies.

    The first six channels are Z′, Z″, the step of each to the next point, and that step's log
    length and direction. Each number among the inputs, and each word, adds a constant channel.
    """

    # A network extrapolates badly, so a new cell's unusual values are compressed early.
    knee = 1.0

    @property
    def points(self) -> int:
        return self.coarse.shape[1]

    @property
    def count(self) -> int:
        return len(self.centre) // self.points + len(self.source)

    def forward(self, real: Tensor, imag: Tensor, labels: Tensor) -> Tensor:
        x, own = super().forward(real, imag, labels), len(self.centre)
        spectrum = x[:, :own].unflatten(1, (-1, self.points))
        if not len(self.source):
            return spectrum
        return torch.cat([spectrum, x[:, own:, None].expand(-1, -1, self.points)], dim=1)

    def _blocks(self, real: Tensor, imag: Tensor) -> dict[str, Tensor]:
        x, y = real @ self.coarse, imag @ self.coarse
        dx, dy = _steps(x), _steps(y)
        length = (dx * dx + dy * dy + TINY).sqrt()
        return {
            "real": x,
            "imag": y,
            "real_step": dx,
            "imag_step": dy,
            "log_step": length.log(),
            "direction": dy / length,
        }


def _steps(x: Tensor) -> Tensor:
    """(N, points). The last point repeats the step before it."""
    if x.shape[1] == 1:
        return torch.zeros_like(x)
    steps = x[:, 1:] - x[:, :-1]
    return torch.cat([steps, steps[:, -1:]], dim=1)
