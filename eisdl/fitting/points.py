"""Which of a spectrum's points are used: those in a window, and those that are no outliers."""

import logging
from collections.abc import Iterable
from numbers import Real

import numpy as np

from eisdl.errors import EisdlError
from eisdl.fitting.outliers import find_outliers
from eisdl.spectra import Spectra

log = logging.getLogger(__name__)


def chosen_points(
    spectra: Spectra, window_hz: tuple[float, float] | None, drop_outliers: bool
) -> tuple[Spectra, dict[str, list[str]]]:
    """The spectra without the other points, and the column `dropped_hz` if `drop_outliers`."""
    if window_hz is not None:
        ends = list(window_hz) if isinstance(window_hz, Iterable) else []
        if len(ends) != 2 or not all(isinstance(end, Real) for end in ends):
            raise EisdlError(
                f"window_hz is {window_hz}, but must be two numbers, as in (0.1, 1000)."
            )
        spectra = _window(spectra, *ends)
    if not drop_outliers:
        return spectra, {}
    spectra, listed = _without_outliers(spectra)
    return spectra, {"dropped_hz": listed}


def _without_outliers(spectra: Spectra) -> tuple[Spectra, list[str]]:
    outliers = find_outliers(spectra)
    rows = np.flatnonzero(outliers.any(axis=1))
    listed = [""] * len(spectra)
    for row in rows:
        listed[row] = " ".join(f"{x:.6g}" for x in spectra.frequency_hz[row, outliers[row]])
    if len(rows):
        log.warning(
            "Outliers are left out of %d of %d spectra, such as %s Hz in %s. The column "
            "dropped_hz lists all %d.",
            *(len(rows), len(spectra), listed[rows[0]], spectra.name(rows[0]), outliers.sum()),
        )
    return spectra.where(spectra.mask & ~outliers), listed


def _window(spectra: Spectra, low_hz: float, high_hz: float) -> Spectra:
    windowed = spectra.window(low_hz, high_hz)
    if not windowed.mask.any():
        raise EisdlError(
            f"No point lies between {low_hz:g} and {high_hz:g} Hz. The spectra span "
            f"{np.nanmin(spectra.frequency_hz):g} to {np.nanmax(spectra.frequency_hz):g} Hz."
        )
    return windowed
