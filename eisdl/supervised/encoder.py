"""From a spectrum and a model's inputs to standardised features. A subclass says which."""

import math
from abc import abstractmethod
from typing import Self

import numpy as np
import torch
from torch import Tensor

from eisdl.supervised.head import Fitted
from eisdl.supervised.inputs import Input

# Features are linear up to about this many standard deviations, and logarithmic beyond.
KNEE = 3.0
# A missing input is inferred from at most this many features, evenly spaced.
GUESSED_FROM = 1024


class Encoder(Fitted):
    """Z′ and Z″ (N, F) and inputs (N, L) to (N, D): the spectrum's features, then the inputs'.

    `centre` and `scale` standardise the former.

    A numeric input gives one feature, and a text input one for each word. Feature i comes from
    input `source[i]`, and is 1 if that is word number `word[i]`, or its value if `word[i]` is −1.
    Where the input is NaN, the ridge regression `guess` infers the feature from the spectrum's.
    """

    knee = KNEE
    centre: Tensor
    scale: Tensor
    source: Tensor
    word: Tensor
    input_centre: Tensor
    input_scale: Tensor
    guess: Tensor

    def adapt(self, real: Tensor, imag: Tensor, labels: Tensor, inputs: list[Input]) -> Self:
        """Set the scaling from training spectra."""
        pairs = []
        for column, one in enumerate(inputs):
            words = range(len(one.words)) if one.words else [-1]
            pairs += [(column, word) for word in words]
        source, word = torch.tensor(pairs, dtype=torch.long).reshape(-1, 2).T
        raw = self._raw(real, imag)
        centre, scale = self._scaling(raw)
        self.keep(source=source, word=word.double(), centre=centre, scale=scale)
        x = _evenly(_softened((raw - centre) / scale, self.knee))

        values, missing = self._input_features(labels)
        known = np.ma.array(values.numpy(), mask=missing.numpy())
        input_centre = torch.from_numpy(known.mean(axis=0).filled(0))
        input_scale = torch.from_numpy(known.std(axis=0).filled(0))
        input_scale[input_scale < 1e-9] = 1
        wanted = _softened((values - input_centre) / input_scale)
        guess = x.new_zeros(x.shape[1], len(pairs))
        for column, rows in enumerate(~missing.T):
            gram = x[rows].T @ x[rows] + 0.01 * rows.sum() * torch.eye(x.shape[1])
            guess[:, column] = torch.linalg.solve(gram, x[rows].T @ wanted[rows, column])
        self.keep(input_centre=input_centre, input_scale=input_scale, guess=guess)
        return self

    def forward(self, real: Tensor, imag: Tensor, labels: Tensor) -> Tensor:
        raw = self._raw(real, imag)
        x = _softened((raw - self.centre) / self.scale, self.knee)
        if not len(self.source):
            return x
        values, missing = self._input_features(labels)
        given = _softened((values - self.input_centre) / self.input_scale)
        guessed = (_evenly(x) @ self.guess).clamp(-3, 3)
        return torch.cat([x, torch.where(missing, guessed, given)], dim=1)

    @abstractmethod
    def _raw(self, real: Tensor, imag: Tensor) -> Tensor:
        """(N, features) of the spectrum, before they are standardised."""

    def _scaling(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """The `centre` and `scale` of features whose size is about 1 or less."""
        low, centre, high = torch.from_numpy(np.quantile(raw.numpy(), [0.1, 0.5, 0.9], axis=0))
        # 2.56 standard deviations lie between those quantiles of a normal distribution.
        return centre, (high - low) / 2.56 + 0.1 * raw.std(dim=0) + 1e-6

    def _input_features(self, labels: Tensor) -> tuple[Tensor, Tensor]:
        """(N, len(source)) each: their unscaled values, and where the input is missing."""
        values = labels[:, self.source]
        missing = values.isnan()
        values = torch.where(missing, torch.zeros_like(values), values)
        is_word = ((values - self.word).abs() < 0.5).to(values.dtype)
        return torch.where(self.word >= 0, is_word, values), missing


def _evenly(x: Tensor) -> Tensor:
    return x if x.shape[1] <= GUESSED_FROM else x[:, :: math.ceil(x.shape[1] / GUESSED_FROM)]


def _softened(x: Tensor, knee: float = KNEE) -> Tensor:
    """knee × asinh(x / knee), in operations that ONNX has in float64."""
    size = x.abs() / knee
    return knee * x.sign() * (size + (size * size + 1).sqrt()).log()
