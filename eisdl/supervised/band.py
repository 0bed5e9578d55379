"""Which of a model's frequencies a spectrum has."""

import numpy as np
from numpy.typing import NDArray

from eisdl.spectra import GRID_TOLERANCE, Floats, Spectra

# In decades. A line between points further apart says little, except close to one of them.
HOLE = 1.05
CLOSE = 0.1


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
