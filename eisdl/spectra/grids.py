"""One ascending grid for sweeps (N, F) that differ, and are padded with NaN."""

import numpy as np
from numpy.typing import NDArray

from eisdl.errors import EisdlError

MOST_POINTS = 128


def log_spaced_grid_hz(sweeps_hz: NDArray[np.float64], most: int) -> NDArray[np.float64]:
    """Over the band that at least 90% of the sweeps cover, with their usual number of points."""
    low = np.quantile(np.nanmin(sweeps_hz, axis=1), 0.95, method="higher")
    high = np.quantile(np.nanmax(sweeps_hz, axis=1), 0.05, method="lower")
    if low >= high:
        raise EisdlError(
            "These spectra share no frequency band, and a network needs one. "
            "Train on spectra from one kind of sweep."
        )
    inside = ((sweeps_hz >= low) & (sweeps_hz <= high)).sum(axis=1)
    return np.geomspace(low, high, int(np.clip(np.median(inside), 2, most)))


def commonest_sweep_hz(sweeps_hz: NDArray[np.float64]) -> NDArray[np.float64]:
    distinct, counts = np.unique(np.nan_to_num(sweeps_hz), axis=0, return_counts=True)
    commonest = distinct[counts.argmax()]
    return commonest[commonest > 0]
