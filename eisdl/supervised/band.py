"""Which frequencies a model reads, and which of them a spectrum has."""

import numpy as np
from numpy.typing import NDArray

from eisdl.spectra import GRID_TOLERANCE, Floats, Spectra

# In decades. A line between points further apart says little, except close to one of them.
HOLE = 1.05
CLOSE = 0.1
MOST_POINTS = 128


def usual_grid_hz(spectra: Spectra) -> Floats:
    """The ascending frequencies of the commonest sweep, in the band that most spectra cover.

    A few spectra that lack a point would move `common_grid_hz` off the measured frequencies.
    """
    common = spectra.common_grid_hz(MOST_POINTS)
    sweeps = spectra.frequency_hz[spectra.covers(common)]
    if spectra.shared_grid_hz is not None or not len(sweeps):
        return common
    distinct, counts = np.unique(np.nan_to_num(sweeps), axis=0, return_counts=True)
    usual = distinct[counts.argmax()]
    grid = np.unique(usual[usual > 0].clip(common[0], common[-1]))
    return grid if len(grid) <= MOST_POINTS else common


def measured(spectra: Spectra, grid_hz: Floats) -> NDArray[np.bool_]:
    """(N, len(grid)), true where a spectrum has a point, or points to interpolate between."""
    rows = spectra.frequency_hz if spectra.shared_grid_hz is None else spectra.frequency_hz[:1]
    # All rows lie on one axis, far apart and each between two stops, so one search serves them.
    stop = np.full((len(rows), 1), 400.0)
    own = np.sort(np.nan_to_num(np.log10(rows), nan=400.0), axis=1)
    origin = 1000.0 * np.arange(len(rows))[:, None]
    axis = (np.hstack([-stop, own, stop]) + origin).ravel()
    wanted = np.log10(grid_hz) + origin
    after = np.searchsorted(axis, wanted)
    below, above = wanted - axis[after - 1], axis[after] - wanted
    nearest, gap = np.minimum(below, above), below + above
    has = (nearest <= -np.log10(1 - GRID_TOLERANCE)) | (gap <= HOLE)
    has |= (nearest <= CLOSE) & (gap < 100)
    return np.broadcast_to(has, (len(spectra), len(grid_hz)))
