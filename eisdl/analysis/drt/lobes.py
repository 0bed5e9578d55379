"""The maxima of |γ| and the lobes around them, for many spectra laid end to end."""

from typing import NamedTuple

import numpy as np

from eisdl.analysis.drt.grid import PER_DECADE, STEP, Counts
from eisdl.spectra import Floats


class Lobes(NamedTuple):
    """For each maximum: its node, and how far its true top lies from that, in nodes.

    `area` is between the valleys or zeros on either side, and `width_decades` is at half height.
    """

    top: Counts
    shift: Floats
    area: Floats
    width_decades: Floats

    def take(self, kept: np.ndarray) -> "Lobes":
        return Lobes(self.top[kept], self.shift[kept], self.area[kept], self.width_decades[kept])


def lobes(gamma: Floats, owner: Counts) -> Lobes:
    """`owner` numbers the spectrum that each node of `gamma` belongs to."""
    size = np.abs(gamma)
    # Work on the intervals between nodes. A lobe is a run of them that rises and then falls.
    real = owner[1:] == owner[:-1]
    joined = real & (np.sign(gamma[1:]) == np.sign(gamma[:-1]))
    rising = size[1:] > size[:-1]
    begins = np.ones_like(joined)
    begins[1:] = ~joined[1:] | ~joined[:-1] | (rising[1:] & ~rising[:-1])
    lobe = np.cumsum(begins) - 1
    areas = STEP * real * (gamma[1:] + gamma[:-1]) / 2
    # A sharp peak may ring through zero at the very next node, on one side.
    is_top = real[:-1] & real[1:] & (joined[:-1] | joined[1:]) & rising[:-1] & ~rising[1:]
    tops = 1 + np.flatnonzero(is_top)
    own = np.where(joined[tops], lobe[tops], lobe[tops - 1])

    before, at, after = (np.log(size[tops + step] + 1e-300) for step in (-1, 0, 1))
    shift = 0.5 * (before - after) / np.minimum(before - 2 * at + after, -1e-12)
    half = np.zeros(len(lobe))
    half[own] = size[tops] / 2
    rise = np.maximum(np.abs(np.diff(size)), 1e-9 * half[lobe] + 1e-300)
    above = (np.maximum(size[1:], size[:-1]) - half[lobe]).clip(0, rise) / rise
    return Lobes(
        tops, shift, np.bincount(lobe, areas)[own], np.bincount(lobe, above)[own] / PER_DECADE
    )
