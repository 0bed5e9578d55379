"""Features of a spectrum, on one scale. Steps and slopes ignore the contacts' resistance.

They come in named blocks. A view is the few blocks that one member reads. All the blocks serve to
infer a missing input, and saved models number their columns through all of them.
"""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from eisdl.networks.inputs import TINY, averaging
from eisdl.supervised.encoder import Encoder
from eisdl.supervised.inputs import Input

# Neighbouring points are averaged into at most this many bands: few for slopes, which magnify
# noise, and more for the values themselves.
BANDS = 14, 40
VIEWS = {
    "slope": ("log_step", "direction"),
    "raw": ("real", "imag"),
    "steps": ("real_step", "imag"),
}
# In a view, each input is repeated once for this many features, or it would be lost among them.
FEATURES_AN_INPUT = 16


class StateFeatures(Encoder):
    """`coarse` and `fine` (F, bands) average the points."""

    coarse: Tensor
    fine: Tensor

    @classmethod
    def learn(cls, real: Tensor, imag: Tensor, labels: Tensor, inputs: list[Input]) -> Self:
        coarse, fine = (averaging(real, imag, count) for count in BANDS)
        return cls(coarse=coarse, fine=fine).adapt(real, imag, labels, inputs)

    def columns(self, view: str) -> Tensor:
        """The features of a view in `VIEWS`, with the inputs."""
        # Any spectrum shows how wide each block is.
        flat = self.coarse.new_ones(1, len(self.coarse))
        blocks = self._blocks(flat, flat)
        block_of_column = np.repeat(list(blocks), [block.shape[1] for block in blocks.values()])
        own = np.flatnonzero(np.isin(block_of_column, VIEWS[view]))
        inputs = len(block_of_column) + np.arange(len(self.source))
        # Many inputs are repeated less, or they would drown the spectrum.
        repeats_if_few = len(own) // FEATURES_AN_INPUT
        repeats = repeats_if_few // max(len(inputs) // 2, 1)
        return torch.from_numpy(np.concatenate([own, np.tile(inputs, max(repeats, 1))]))

    def _raw(self, real: Tensor, imag: Tensor) -> Tensor:
        return torch.cat(list(self._blocks(real, imag).values()), dim=1)

    def _blocks(self, real: Tensor, imag: Tensor) -> dict[str, Tensor]:
        """Angles appear as a sine or a tangent of the half: ONNX has no float64 arctangent."""
        x, y = real @ self.coarse, imag @ self.coarse
        dx, dy = x[:, :-1] - x[:, 1:], y[:, :-1] - y[:, 1:]
        step = (dx * dx + dy * dy + TINY).sqrt()
        log_step = step.log()
        real, imag = real @ self.fine, imag @ self.fine
        modulus = (real * real + imag * imag + TINY).sqrt()
        blocks = {
            "coarse": torch.cat([x, y], dim=1),
            "step": torch.cat([dx, dy], dim=1),
            "log_step": log_step,
            "direction": dy / step,
            "bend": log_step[:, 1:] - log_step[:, :-1],
            "real": real,
            "imag": imag,
            "real_step": real[:, 1:] - real[:, :-1],
            "polar": torch.cat([modulus.log(), imag / (modulus + real.abs())], dim=1),
        }
        return {name: block for name, block in blocks.items() if block.shape[1]}
