"""Telling which peaks of a batch are one process.

A process is a normal distribution over its peaks' log τ, log height and log width. Peaks and
processes are matched in turn with fitting those, as in k-means, but a spectrum gives each process
one peak at most, and keeps their order.
"""

import numpy as np

from eisdl.analysis.drt.grid import Counts
from eisdl.spectra import Floats

# The least and the most sd of a process, in decades of τ, of height and of width.
_LEAST_SD, _MOST_SD = np.array([0.2, 0.2, 0.1]), np.array([0.8, 1.0, 0.5])
# A peak further than this many sd from every process that is left belongs to a new one.
_FURTHEST = 4.0
_ROUNDS = 8


def processes(owner: Counts, tau_s: Floats, gamma_ohm: Floats, width_decades: Floats) -> Counts:
    """A number for each peak, from 1 for the fastest process. `owner`, then `tau_s`, ascend."""
    features = np.log10(np.c_[tau_s, np.abs(gamma_ohm), width_decades])
    numbers = np.full(len(owner), -1)
    # A loop is never the same process as an arc.
    for sign in 1, -1:
        while len(left := np.flatnonzero((numbers < 0) & (np.sign(gamma_ohm) == sign))):
            found = _cluster(owner[left], features[left])
            numbers[left] = np.where(found < 0, -1, found + numbers.max() + 1)
    numbers = np.unique(numbers, return_inverse=True)[1]
    mean_log_tau = np.bincount(numbers, features[:, 0]) / np.bincount(numbers)
    return 1 + mean_log_tau.argsort().argsort()[numbers]


def _cluster(owner: Counts, features: Floats) -> Counts:
    """Each peak's process, or −1. There are as many as the usual spectrum has peaks."""
    _, first, spectrum, counts = np.unique(
        owner, return_index=True, return_inverse=True, return_counts=True
    )
    rank = np.arange(len(owner)) - first[spectrum]
    count = int(np.quantile(counts, 0.5, method="higher"))
    numbers = np.where(counts[spectrum] == count, rank, -1)
    for _ in range(_ROUNDS):
        members = [features[numbers == number] for number in np.unique(numbers[numbers >= 0])]
        centre = np.array([np.median(own, axis=0) for own in members])
        sd = np.clip([own.std(axis=0) for own in members], _LEAST_SD, _MOST_SD)
        squares = (((features[:, None] - centre) / sd) ** 2).sum(axis=2)
        cost = np.full((len(first), counts.max(), len(members)), np.inf)
        # The nearest pair always counts, so that every pass places a peak.
        furthest = max(_FURTHEST**2, squares.min() + 1)
        tighter = 2 * np.log(sd / sd.max(axis=0)).sum(axis=1)
        cost[spectrum, rank] = squares + tighter - furthest
        numbers = _matched(cost)[spectrum, rank]
    return numbers


def _matched(cost: Floats) -> Counts:
    """(spectra, peaks) from (spectra, peaks, processes): the pairs in order of least total cost.

    It is a sequence alignment, in which a peak or a process may stay unmatched at no cost.
    """
    count, most, size = cost.shape
    least = np.zeros((count, most + 1, size + 1))
    for peak, slot in np.ndindex(most, size):
        skipped = np.minimum(least[:, peak, slot + 1], least[:, peak + 1, slot])
        least[:, peak + 1, slot + 1] = np.minimum(
            skipped, least[:, peak, slot] + cost[:, peak, slot]
        )
    numbers, peaks, slots = np.full((count, most), -1), np.full(count, most), np.full(count, size)
    while len(rows := np.flatnonzero((peaks > 0) & (slots > 0))):
        i, j = peaks[rows], slots[rows]
        skip_peak = least[rows, i, j] == least[rows, i - 1, j]
        skip_slot = ~skip_peak & (least[rows, i, j] == least[rows, i, j - 1])
        paired = ~skip_peak & ~skip_slot
        numbers[rows[paired], i[paired] - 1] = j[paired] - 1
        peaks[rows[~skip_slot]] -= 1
        slots[rows[~skip_peak]] -= 1
    return numbers
