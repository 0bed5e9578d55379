"""Telling which peaks of a batch are one process.

A process is a normal distribution over its peaks' log τ, log height and log width. Peaks and
processes are matched in turn with fitting those, as in k-means, but a spectrum gives each process
one peak at most, and keeps their order.
"""

import numpy as np

from eisdl.analysis.drt.grid import Counts
from eisdl.spectra import Floats

# The least and the most sd of a process, in decades of τ, of height and of width.
_LEAST_SD, _MOST_SD = np.array([0.2, 0.2, 0.1]), np.array([0.5, 1.0, 0.5])
# A peak further than this many sd from every process that is left belongs to a new one.
_FURTHEST = 5.0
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
    _, first, spectrum, counts = np.unique(owner, True, True, True)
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
        near = squares <= max(_FURTHEST**2, squares.min())
        cost[spectrum, rank] = np.where(near, squares + 2 * np.log(sd).sum(axis=1), np.inf)
        numbers = _matched(cost)[spectrum, rank]
    return numbers


def _matched(cost: Floats) -> Counts:
    """(spectra, peaks) from (spectra, peaks, processes): the cheapest pairs first, in order."""
    count, most, size = cost.shape
    numbers = np.full((count, most), -1)
    peaks, slots = np.arange(most)[:, None], np.arange(size)
    for _ in range(min(most, size)):
        rows = np.flatnonzero(np.isfinite(cost).any(axis=(1, 2)))
        peak, slot = np.divmod(cost[rows].reshape(len(rows), most * size).argmin(axis=1), size)
        numbers[rows, peak] = slot
        in_order = (peaks - peak[:, None, None]) * (slots - slot[:, None, None]) > 0
        cost[rows] = np.where(in_order, cost[rows], np.inf)
    return numbers
