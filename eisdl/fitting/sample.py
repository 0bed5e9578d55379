"""A few spectra that stand for a batch of any size."""

import numpy as np
from numpy.typing import NDArray

from eisdl.spectra import Spectra

_MOST_RANKED = 4000
MOST_POINTS = 120


def sample_rows(spectra: Spectra, count: int) -> NDArray[np.int64]:
    """Up to `count` rows, evenly spaced in order of |Z|, whatever their order in the batch.

    It passes over spectra that no circuit can fit, and over aborted sweeps.
    """
    rows = np.arange(len(spectra))
    if len(rows) > _MOST_RANKED:
        rows = np.random.default_rng(0).choice(len(rows), _MOST_RANKED, replace=False)
    measured = ~np.isnan(spectra.frequency_hz[rows])
    points = measured.sum(axis=1)
    with np.errstate(all="ignore"):
        mean_log_square = (
            np.log(np.abs(spectra.z_ohm[rows]) ** 2).sum(axis=1, where=measured) / points
        )
    usable = np.isfinite(mean_log_square)
    if usable.any():
        usable &= points >= min(np.median(points[usable]) / 2, np.quantile(points[usable], 0.1))
    rows = rows[usable][np.argsort(mean_log_square[usable], kind="stable")]
    count = min(count, len(rows))
    # The middle of each of `count` equal slices.
    return rows[(2 * np.arange(count) + 1) * len(rows) // max(2 * count, 1)]


def thinned(spectra: Spectra) -> Spectra:
    """Every second or third point and so on, where a sweep has over `MOST_POINTS`."""
    step = np.ceil(spectra.n_points / MOST_POINTS).astype(int)
    if (step <= 1).all():
        return spectra
    rank = spectra.frequency_hz.argsort(axis=1, kind="stable").argsort(axis=1)
    return spectra.where(spectra.mask & (rank % step[:, None].clip(1) == 0))
