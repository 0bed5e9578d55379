"""A batch of spectra at their own points, which need not be those of a network's grid."""

from typing import Any, NamedTuple, Self

import numpy as np

from eisdl.spectra import GRID_TOLERANCE, Spectra

# A NumPy array, a torch tensor or a vector in C.
Array = Any


class Points(NamedTuple):
    """Z′ and Z″ (batch, F) in ohms. `share` is each point's weight in a mean, and 0 for padding.

    It and the frequencies are (batch, F), or (F,) if all the spectra have the same.
    """

    frequency_hz: Array
    real: Array
    imag: Array
    share: Array

    @classmethod
    def on_grid(cls, grid_hz: Array, real: Array, imag: Array) -> Self:
        return cls(grid_hz, real, imag, 0 * grid_hz + 1 / len(grid_hz))

    @classmethod
    def of(cls, spectra: Spectra, low_hz: float = 0.0, high_hz: float = np.inf) -> Self:
        """In NumPy's float32. A point outside the band is padding too."""
        frequency, z = spectra.frequency_hz, spectra.z_ohm
        used = frequency >= low_hz * (1 - GRID_TOLERANCE)
        used &= frequency <= high_hz * (1 + GRID_TOLERANCE)
        share = used / used.sum(axis=1, keepdims=True).clip(1)
        # Padding repeats the first point, because even 0 × NaN would spoil a sum.
        frequency, z = np.where(used, frequency, frequency[:, :1]), np.where(used, z, z[:, :1])
        return cls(*(x.astype(np.float32) for x in (frequency, z.real, z.imag, share)))

    def errors(self, xp: Any, real: Array, imag: Array) -> Array:
        """(batch, 2 F): the real and then the imaginary parts of (Z_fit − Z) / Z, from Z_fit's."""
        squares = self.real * self.real + self.imag * self.imag
        x, y = self.real / squares, self.imag / squares
        return xp.concatenate([real * x + imag * y - 1, imag * x - real * y], axis=-1)

    def residual_pct(self, errors: Array) -> Array:
        points = self.real.shape[-1]
        squares = errors * errors
        mean = ((squares[..., :points] + squares[..., points:]) * self.share).sum(axis=-1)
        return 100 * (mean + 1e-14) ** 0.5
