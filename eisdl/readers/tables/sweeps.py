"""Parting a table's points into sweeps, from the order of the frequencies and from labels."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from eisdl.readers.points import Integers
from eisdl.spectra import Floats

# Measured frequencies jitter, so a smaller log step than this repeats a frequency.
_SAME = 2e-3


def split_sweeps(
    frequency_hz: Floats, groups: Integers, keys: Iterable[Integers]
) -> tuple[Integers, Integers] | None:
    """The order of the points and the start of each sweep in it, or None if they are jumbled.

    No sweep spans two `groups`. `keys` are the codes of other columns, which are tried in turn
    where the rows are not in sweep order, as in a table sorted by frequency.
    """
    log_f = np.log(frequency_hz)
    order, starts, tidy = _by_order(log_f, groups)
    if tidy:
        return order, starts
    tones = pd.factorize(frequency_hz)[0]
    for key in keys:
        if _count(combine(groups, tones)) == len(tones):
            break
        finer = combine(groups, key)
        distinct = np.bincount(finer[np.unique(combine(finer, tones), return_index=True)[1]])
        # A key must part the repeats of a frequency, and leave whole sweeps.
        if distinct.sum() > _count(combine(groups, tones)) and np.median(distinct) >= 3:
            groups = finer
    order, starts, tidy = _by_order(log_f, groups)
    if _count(combine(groups, tones)) == len(tones):
        return order, np.flatnonzero(np.diff(groups[order], prepend=-1))
    return (order, starts) if tidy or len(starts) <= max(len(order) / 6, _count(groups)) else None


def in_file_order(order: Integers, starts: Integers) -> tuple[Integers, Integers]:
    """Put the sweeps in the order of their first rows."""
    counts = np.diff(starts, append=len(order))
    by_row = np.argsort(np.repeat(order[starts], counts), kind="stable")
    counts = counts[np.argsort(order[starts])]
    return order[by_row], np.cumsum(counts) - counts


def whole_sweeps(frequency_hz: Floats, key: Integers) -> Integers | None:
    """Number the runs of equal `key` if each spans most of the band, as a set point's does."""
    edges = np.flatnonzero(np.diff(key, prepend=-1))
    log_f = np.log(frequency_hz)
    spans = np.maximum.reduceat(log_f, edges) - np.minimum.reduceat(log_f, edges)
    if spans.min() <= 0.6 * np.ptp(log_f):
        return None
    return np.repeat(np.arange(len(edges)), np.diff(edges, append=len(key)))


def combine(a: Integers, b: Integers) -> Integers:
    """Codes for the pairs of two codes, in order of first appearance."""
    return pd.factorize(a * (int(b.max()) + 2) + b + 1)[0]


def _count(codes: Integers) -> int:
    return int(codes.max()) + 1


def _by_order(log_f: Floats, groups: Integers) -> tuple[Integers, Integers, bool]:
    """Start a sweep wherever the frequency turns back."""
    order = np.argsort(groups, kind="stable")
    steps = np.diff(log_f[order])
    direction = np.where(np.abs(steps) < _SAME, 0, np.sign(steps))
    border = np.diff(groups[order]) != 0
    direction[border] = 2
    moves = np.flatnonzero(direction)
    # Only the first move of each run of equal moves can end a sweep.
    turns = np.flatnonzero((np.diff(direction[moves], prepend=0) != 0) | border[moves])
    lengths = np.diff(turns, append=len(moves))
    starts, heading = [0], 0
    runs = zip(
        moves[turns].tolist(), direction[moves[turns]].tolist(), lengths.tolist(), strict=True
    )
    for step, way, length in runs:
        if way == 2:
            starts.append(step + 1)
            heading = 0
        elif heading in (0, way):
            heading = way
        else:
            # A sweep down and then up measures the turning point twice, once for each.
            starts.append(step if length > 1 and direction[step - 1] == 0 else step + 1)
            heading = way if length > 1 else 0
    repeats = np.count_nonzero(steps[~border] == 0) > 0.4 * len(steps)
    sizes = np.diff(starts, append=len(order))
    long = np.median(sizes) >= 4 and sizes[0] >= 3
    alike = np.ptp(sizes) == 0 and sizes[0] > 1 and np.ptp(log_f[order[starts]]) < _SAME
    return order, np.array(starts), bool(not repeats and (long or alike))
