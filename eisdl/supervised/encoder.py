"""From a spectrum and a model's inputs to standardised features. A subclass says which."""

from abc import abstractmethod
from typing import Self

import numpy as np
import torch
from torch import Tensor

from eisdl.supervised.head import Fitted
from eisdl.supervised.inputs import Input

TINY = 1e-18
# Features are linear up to about this many standard deviations, and logarithmic beyond.
KNEE = 3.0


class Encoder(Fitted):
    """Z′ and Z″ (N, F) and inputs (N, L) to (N, D): the spectrum's features, then the inputs'.

    `coarse` and `fine` (F, bands) average the points. `centre` and `scale` standardise.

    A numeric input gives one feature, and a text input one for each word. Feature i comes from
    input `source[i]`, and is 1 if that is word number `word[i]`, or its value if `word[i]` is −1.
    Where the input is NaN, the ridge regression `guess` infers the feature from the spectrum's.
    """

    knee = KNEE
    coarse: Tensor
    fine: Tensor
    centre: Tensor
    scale: Tensor
    source: Tensor
    word: Tensor
    input_centre: Tensor
    input_scale: Tensor
    guess: Tensor

    @classmethod
    def learn(
        cls,
        real: Tensor,
        imag: Tensor,
        labels: Tensor,
        inputs: list[Input],
        bands: tuple[int, int],
    ) -> Self:
        size_ohm = torch.hypot(real, imag).median()
        pairs = []
        for column, one in enumerate(inputs):
            words = range(len(one.words)) if one.words else [-1]
            pairs += [(column, word) for word in words]
        source, word = torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T
        coarse, fine = (_averaging(real.shape[1], count) / size_ohm for count in bands)
        unscaled = cls(coarse=coarse, fine=fine, source=source, word=word.double())

        raw = torch.cat(list(unscaled._blocks(real, imag).values()), dim=1)
        low, centre, high = torch.from_numpy(np.quantile(raw.numpy(), [0.1, 0.5, 0.9], axis=0))
        # 2.56 standard deviations lie between those quantiles of a normal distribution.
        scale = (high - low) / 2.56 + 0.1 * raw.std(dim=0) + 1e-6
        x = _softened((raw - centre) / scale, cls.knee)

        values, missing = unscaled._input_features(labels)
        known = np.ma.array(values.numpy(), mask=missing.numpy())
        input_centre = torch.from_numpy(known.mean(axis=0).filled(0))
        input_scale = torch.from_numpy(known.std(axis=0).filled(0))
        input_scale[input_scale < 1e-9] = 1
        wanted = _softened((values - input_centre) / input_scale)
        guess = x.new_zeros(x.shape[1], len(pairs))
        for column, rows in enumerate(~missing.T):
            gram = x[rows].T @ x[rows] + 0.01 * rows.sum() * torch.eye(x.shape[1])
            guess[:, column] = torch.linalg.solve(gram, x[rows].T @ wanted[rows, column])
        scaling = {"input_centre": input_centre, "input_scale": input_scale, "guess": guess}
        return cls(**unscaled.state_dict(), centre=centre, scale=scale, **scaling)

    def forward(self, real: Tensor, imag: Tensor, labels: Tensor) -> Tensor:
        raw = torch.cat(list(self._blocks(real, imag).values()), dim=1)
        x = _softened((raw - self.centre) / self.scale, self.knee)
        if not len(self.source):
            return x
        values, missing = self._input_features(labels)
        given = _softened((values - self.input_centre) / self.input_scale)
        return torch.cat([x, torch.where(missing, (x @ self.guess).clamp(-3, 3), given)], dim=1)

    @abstractmethod
    def _blocks(self, real: Tensor, imag: Tensor) -> dict[str, Tensor]:
        """The spectrum's features before they are standardised, as named (N, columns) blocks."""

    def _input_features(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """(N, len(source)) each: their unscaled values, and where the input is missing."""
        values = labels[:, self.source]
        missing = values.isnan()
        values = torch.where(missing, torch.zeros_like(values), values)
        is_word = ((values - self.word).abs() < 0.5).to(values.dtype)
        return torch.where(self.word >= 0, is_word, values), missing


def _averaging(points: int, most: int) -> Tensor:
    """(points, bands) weights that average neighbouring points into equally many a band."""
    edges = torch.linspace(0, points, min(points, most) + 1, dtype=torch.float64)
    # Point i covers i to i + 1. It counts in a band by the share of that between the band's edges.
    share_below_edge = (edges - torch.arange(points)[:, None]).clamp(0, 1)
    band_width = edges[1]
    return share_below_edge.diff(dim=1) / band_width


def _softened(x: Tensor, knee: float = KNEE) -> Tensor:
    """knee × asinh(x / knee), in operations that ONNX has in float64."""
    size = x.abs() / knee
    return knee * x.sign() * (size + (size * size + 1).sqrt()).log()
