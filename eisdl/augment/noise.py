"""Measurement noise."""

import numpy as np

from eisdl.spectra import Complexes, Floats


def add_noise(
    z_ohm: Complexes,
    rng: np.random.Generator,
    *,
    absolute_ohm: float | Floats = 0.0,
    relative: float | Floats = 0.0,
) -> Complexes:
    """Add Gaussian noise to Z′ and to Z″, each with σ² = absolute² + (relative |Z|)²."""
    sigma = np.hypot(absolute_ohm, relative * np.abs(z_ohm))
    return z_ohm + sigma * (rng.normal(size=z_ohm.shape) + 1j * rng.normal(size=z_ohm.shape))
