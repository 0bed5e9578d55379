"""Finding single bad points, such as mains pickup at 50 Hz, without assuming a circuit.

The Lin-KK fit follows any valid spectrum, so what it cannot follow at one frequency is an outlier.
"""

import numpy as np
from numpy.typing import NDArray

from eisdl.fitting.linkk import LinKKFit, most_elements
from eisdl.fitting.solver import map_chunks
from eisdl.spectra import Complexes, Floats, Spectra

# An outlier's studentised residual exceeds both this many robust standard deviations and this
# share of |Z|.
MIN_DEVIATIONS = 7.0
MIN_SIZE = 0.005
# With fewer points a spike cannot be told from an arc. Past this share it is noise or drift.
MIN_POINTS = 10
MAX_SHARE = 0.15
_MOST_ROUNDS = 30
# The median of χ² with two degrees of freedom.
_CHI_SQUARED_MEDIAN = 2 * np.log(2)


def find_outliers(spectra: Spectra) -> NDArray[np.bool_]:
    """(N, F), true at each outlier."""

    def work(chunk: slice) -> NDArray[np.bool_]:
        frequency_hz, z = spectra.frequency_hz[chunk], spectra.z_ohm[chunk]
        order = np.argsort(frequency_hz, axis=1, kind="stable")
        frequency_hz = np.take_along_axis(frequency_hz, order, 1)
        z = np.take_along_axis(z, order, 1)
        points = np.count_nonzero(~np.isnan(frequency_hz), axis=1)
        elements = np.minimum(most_elements(frequency_hz), 2 * points // 3)
        found = np.zeros(z.shape, dtype=bool)
        for count in np.unique(elements[points >= MIN_POINTS]):
            rows = (elements == count) & (points >= MIN_POINTS)
            found[rows] = _one_by_one(frequency_hz[rows], z[rows], count)
        return np.take_along_axis(found, order.argsort(axis=1), 1)

    size = 20_000 // spectra.z_ohm.shape[1]
    return np.concatenate(map_chunks(work, len(spectra), size, "Finding outliers"))


def _one_by_one(frequency_hz: Floats, z: Complexes, elements: int) -> NDArray[np.bool_]:
    """Leave out the worst point for as long as it stands out from the fit of the others."""
    measured, modulus = ~np.isnan(frequency_hz), np.abs(z)
    # A running median, so that a point near zero does not get a vast weight.
    padded = np.pad(modulus, ((0, 0), (1, 1)), mode="reflect")
    _, median, _ = np.sort([padded[:, :-2], modulus, padded[:, 2:]], axis=0)
    median = np.where(np.isnan(median), modulus, median)
    weight = np.where(measured, np.nan_to_num(1 / median, posinf=0), 0)
    basis = LinKKFit().design_matrix(frequency_hz, elements)
    target = np.nan_to_num(np.hstack([z.real, z.imag]))
    found, rows = np.zeros_like(measured), np.arange(len(z))
    squares = _studentised_squares(basis, target, weight)
    for dropped in range(1, _MOST_ROUNDS + 1):
        squares = np.nan_to_num(squares)
        worst, largest = squares.argmax(axis=1), squares.max(axis=1)
        suspect = (largest > MIN_SIZE**2) & (dropped <= MAX_SHARE * measured[rows].sum(axis=1))
        rows, worst, largest = rows[suspect], worst[suspect], largest[suspect]
        if not len(rows):
            break
        weight[rows, worst] = 0
        squares = _studentised_squares(basis[rows], target[rows], weight[rows])
        variance = np.nanmedian(squares, axis=1) / _CHI_SQUARED_MEDIAN
        is_outlier = largest > MIN_DEVIATIONS**2 * variance
        rows, squares = rows[is_outlier], squares[is_outlier]
        found[rows, worst[is_outlier]] = True
    return found


def _studentised_squares(basis: Floats, target: Floats, weight: Floats) -> Floats:
    """(N, F) sums over both parts of r² / (1 − leverage); NaN where the weight is zero."""
    both = np.hstack([weight, weight])
    q, _ = np.linalg.qr(basis * both[:, :, None])
    leverage = (q * q).sum(axis=2)
    target = target * both
    residual = target - (q @ (target[:, None] @ q).mT)[..., 0]
    real, imag = np.hsplit(residual**2 / np.maximum(1 - leverage, 1e-6), 2)
    return np.where(weight > 0, real + imag, np.nan)
