"""Simulated batteries with lossy leads or shoulders, whose ohmic and peak resistances are known."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eisdl import Spectra
from eisdl.augment.noise import add_noise
from eisdl.spectra import Floats

FREQUENCY_HZ = np.geomspace(1e-2, 1e4, 61)
LEADS = ("La", "L parallel to R")
SIDES = ("fast", "slow")


class Cells(NamedTuple):
    """`peaks_ohm` is (N, peaks), from the fastest."""

    spectra: Spectra
    ohmic_ohm: Floats
    peaks_ohm: Floats


def lossy_cells(
    lead: str, peaks: int, count: int, rng: np.random.Generator, noise: float = 0.001
) -> Cells:
    """One to three ZARCs at least 1.2 decades apart. Every second cell has a diffusion tail."""

    def between(low: float, high: float, size: int = 1) -> Floats:
        return np.exp(rng.uniform(np.log(low), np.log(high), (count, size)))

    s = 2j * np.pi * FREQUENCY_HZ
    ohmic = between(1e-3, 1)
    r = ohmic * between(0.2, 1, peaks)
    tau = between(3e-4, 1.5e-3) * np.cumprod(np.c_[np.ones(count), between(16, 30, peaks - 1)], 1)
    alpha = rng.uniform(0.75, 0.95, r.shape)
    z = ohmic + (r[..., None] / (1 + (s * tau[..., None]) ** alpha[..., None])).sum(axis=1)
    z += (np.arange(count) % 2)[:, None] * ohmic * between(0.03, 0.15) / s**0.5
    size, above = ohmic * between(0.3, 2), s / s[-1].imag
    if lead == "La":
        z += size * above ** rng.uniform(0.75, 0.95, (count, 1))
    else:
        z += size * above / (1 + above * between(0.15, 2))
    return Cells(
        Spectra.from_arrays(FREQUENCY_HZ, add_noise(z, rng, relative=noise)), ohmic[:, 0], r
    )


def shoulder_cells(side: str, count: int, rng: np.random.Generator, noise: float = 3e-4) -> Cells:
    """A sharp ZARC, and a broad one about a decade to the `side` of it, which may have no maximum.

    Every second cell has a diffusion tail.
    """

    def between(low: float, high: float) -> Floats:
        return rng.uniform(low, high, (count, 1))

    s = 2j * np.pi * FREQUENCY_HZ
    tau, r = 10 ** between(-2.5, -1.3), between(0.5, 1.2)
    broad_tau = tau * 10 ** (between(0.7, 1.1) * (-1 if side == "fast" else 1))
    z = 3 + 1e-5 * s + (np.arange(count) % 2)[:, None] * 0.15 / s**0.5
    z += 1 / (1 + (s * tau) ** between(0.8, 0.9)) + r / (1 + (s * broad_tau) ** between(0.6, 0.7))
    peaks = np.c_[r, np.ones(count)] if side == "fast" else np.c_[np.ones(count), r]
    spectra = Spectra.from_arrays(FREQUENCY_HZ, add_noise(z, rng, relative=noise))
    return Cells(spectra, np.full(count, 3.0), peaks)


def sums_are_right(cells: Cells, peaks: pd.DataFrame) -> np.ndarray:
    """(N,) whether the significant peaks add up to the true resistance, within 10%."""
    found = peaks[peaks["significant"]].groupby("spectrum")["resistance_ohm"].sum()
    total = found.reindex(cells.spectra.labels["spectrum"]).to_numpy()
    return np.isclose(total, cells.peaks_ohm.sum(axis=1), 0.1, 0)


def peaks_are_right(cells: Cells, peaks: pd.DataFrame) -> np.ndarray:
    """(N,) whether the significant peaks are the true ones, each within 10%."""
    found = peaks[peaks["significant"]].groupby("spectrum")["resistance_ohm"].agg(list)
    return np.array(
        [
            len(own := found.get(name, [])) == len(truth) and np.allclose(own, truth, 0.1, 0)
            for name, truth in zip(cells.spectra.labels["spectrum"], cells.peaks_ohm, strict=True)
        ]
    )
