"""Parting a table's points into sweeps, from the order of the frequencies and from labels."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from eisdl.readers.points import Integers
from eisdl.spectra import Floats

# Measured frequencies jitter, so a smaller log step than this repeats a frequency.
_SAME = 2e-3
# A step goes down (-1), nowhere (0), up (1), or into the next group.
_NEXT_GROUP = 2


class SweepRows(NamedTuple):
    # The order of the points that puts each sweep together, and where each starts in that order.
    order: Integers
    starts: Integers


def split_sweeps(
    frequency_hz: Floats, groups: Integers, keys: Iterable[Integers]
) -> SweepRows | None:
    """The sweeps, or None if the points are jumbled.

    No sweep spans two `groups`. `keys` are the codes of other columns, which are tried in turn
    where the rows are not in sweep order, as in a table sorted by frequency.
    """
    log_f = np.log(frequency_hz)
    order, starts, tidy = _split_at_turns(log_f, groups)
    if tidy:
        return SweepRows(order, starts)
    frequencies = pd.factorize(frequency_hz)[0]
    for key in keys:
        n_distinct = _count(combine(groups, frequencies))
        if n_distinct == len(frequencies):
            break
        finer = combine(groups, key)
        _, first_rows = np.unique(combine(finer, frequencies), return_index=True)
        per_group = np.bincount(finer[first_rows])
        # A key must part the repeats of a frequency, and leave whole sweeps.
        if per_group.sum() > n_distinct and np.median(per_group) >= 3:
            groups = finer
    order, starts, tidy = _split_at_turns(log_f, groups)
    if _count(combine(groups, frequencies)) == len(frequencies):
        return SweepRows(order, np.flatnonzero(np.diff(groups[order], prepend=-1)))
    few_turns = len(starts) <= max(len(order) / 6, _count(groups))
    return SweepRows(order, starts) if tidy or few_turns else None


def in_file_order(order: Integers, starts: Integers) -> SweepRows:
    """Put the sweeps in the order of their first rows."""
    counts = np.diff(starts, append=len(order))
    by_row = np.argsort(np.repeat(order[starts], counts), kind="stable")
    counts = counts[np.argsort(order[starts])]
    return SweepRows(order[by_row], np.cumsum(counts) - counts)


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


def _split_at_turns(log_f: Floats, groups: Integers) -> tuple[Integers, Integers, bool]:
    """Start a sweep wherever the frequency turns back. The flag says if those look like sweeps."""
    order = np.argsort(groups, kind="stable")
    steps = np.diff(log_f[order])
    direction = np.where(np.abs(steps) < _SAME, 0, np.sign(steps))
    border = np.diff(groups[order]) != 0
    direction[border] = _NEXT_GROUP
    moves = np.flatnonzero(direction)
    # Only the first move of each run of equal moves can end a sweep.
    turns = np.flatnonzero((np.diff(direction[moves], prepend=0) != 0) | border[moves])
    lengths = np.diff(turns, append=len(moves))
    starts, sweep_way = [0], 0
    runs = zip(
        moves[turns].tolist(), direction[moves[turns]].tolist(), lengths.tolist(), strict=True
    )
    for step, way, length in runs:
        if way == _NEXT_GROUP:
            starts.append(step + 1)
            sweep_way = 0
        elif sweep_way in (0, way):
            sweep_way = way
        else:
            # A sweep down and then up measures the turning point twice, once for each.
            starts.append(step if length > 1 and direction[step - 1] == 0 else step + 1)
            sweep_way = way if length > 1 else 0
    repeats = np.count_nonzero(steps[~border] == 0) > 0.4 * len(steps)
    sizes = np.diff(starts, append=len(order))
    long = np.median(sizes) >= 4 and sizes[0] >= 3
    alike = np.ptp(sizes) == 0 and sizes[0] > 1 and np.ptp(log_f[order[starts]]) < _SAME
    return order, np.array(starts), bool(not repeats and (long or alike))
