"""How much less sure an answer is when part of the spectrum, or an input, is missing."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from eisdl.spectra import Complexes, Floats
from eisdl.supervised.model import Scope

# The shares of the grid that are hidden to measure it, at the low end, inside and at the high end.
SHARES = (0.1, 0.25, 0.5)
# Any missing point widens the interval by at least this factor.
LEAST = 1.1


def measure_shifts(
    answer: Callable[[Complexes, Floats], Floats], scope: Scope, z_ohm: Complexes, labels: Floats
) -> tuple[Floats, Floats]:
    """The 90th percentile of the change in `answer`: (3 places, SHARES), and for each input."""
    whole, count = answer(z_ohm, labels), z_ohm.shape[1]

    def shift(z_ohm: Complexes, labels: Floats) -> float:
        return float(np.quantile(np.abs(answer(z_ohm, labels) - whole), 0.9))

    by_band = np.zeros((3, len(SHARES)))
    for place, column in np.ndindex(by_band.shape):
        hidden = _hidden_points(SHARES[column], count)
        start = (0, (count - hidden) // 2, count - hidden)[place]
        has = np.ones(z_ohm.shape, dtype=bool)
        has[:, start : start + hidden] = False
        by_band[place, column] = shift(scope.novelty.completed(z_ohm, has), labels)
    each = np.eye(labels.shape[1], dtype=bool)
    by_input = np.array([shift(z_ohm, np.where(hidden, np.nan, labels)) for hidden in each])
    return np.maximum.accumulate(by_band, axis=1), by_input


def widened(
    sides: Floats, has: NDArray[np.bool_], labels: Floats, by_band: Floats, by_input: Floats
) -> Floats:
    """(N, 2) distances to an interval's ends, with the shifts added in quadrature.

    `has` (N, F) marks the measured points, and `labels` is NaN where an input is missing.
    """
    count = has.shape[1]
    at_low_end, at_high_end = has.argmax(axis=1), has[:, ::-1].argmax(axis=1)
    inside = count - has.sum(axis=1) - at_low_end - at_high_end
    hidden = [0, *(_hidden_points(share, count) for share in SHARES)]
    lacks_input = np.isnan(labels)
    variance = np.where(lacks_input, by_input**2, 0).sum(axis=1)
    for missing, shifts in zip((at_low_end, inside, at_high_end), by_band, strict=True):
        variance += np.interp(missing, hidden, [0, *shifts]) ** 2
    wider = np.maximum(np.sqrt(sides**2 + variance[:, None]), LEAST * sides)
    is_whole = has.all(axis=1, keepdims=True) & ~lacks_input.any(axis=1, keepdims=True)
    return np.where(is_whole, sides, wider)


def _hidden_points(share: float, count: int) -> int:
    return max(int(share * count), 1)
