"""A dataset that a user might add: resistors in four cells, with SOC linear in resistance."""

import numpy as np

from eisdl.errors import EisdlError
from eisdl.spectra import Spectra


def resistors(count):
    if count < 8:
        raise EisdlError(f"{count} spectra are too few.")
    resistance = np.random.default_rng(0).uniform(1, 2, count)
    z = resistance[:, None] * np.array([1 - 0.1j, 0.9 - 0.2j, 0.8 - 0.1j])
    labels = {"cell": np.arange(count) % 4, "soc": 100 * (resistance - 1)}
    return Spectra.from_arrays([1.0, 10.0, 100.0], z, labels)
