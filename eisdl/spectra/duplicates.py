"""Finding spectra that are copies of each other, though saved with different numbers of digits.

Two spectra are copies if every value agrees to within the rounding of the coarser one, which is
read off its digits. Values are compared and never rounded, so no pair straddles a boundary.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# Of |Z|. It covers single precision, also by way of a modulus and a phase.
_SLACK = 5e-7
_DIGITS = range(7, 1, -1)
# With fewer points, values are round by chance.
_MIN_POINTS = 4
_PROBES = 4
_CROWD = 64
_NEIGHBOURS = 4


def duplicate_groups(frequency_hz: Array, z_ohm: Array) -> NDArray[np.int64]:
    """(N,) group numbers in order of first appearance, for (N, F) arrays padded with NaN."""
    first = np.arange(len(z_ohm))
    if len(z_ohm) < 2:
        return first
    with np.errstate(all="ignore"):
        values, radii, counts = _probes(frequency_hz, z_ohm, _PROBES)
        rows, clusters = _overlapping(values, radii, counts)
        # Exact copies go first, so that a thousand of them cost no more than one.
        hashes = _hashes(frequency_hz, z_ohm, rows)
        _, kept, kinds = np.unique(hashes, return_index=True, return_inverse=True)
        exact = rows, rows[kept][kinds]
        rows, clusters = rows[np.sort(kept)], clusters[np.sort(kept)]
        crowd = np.bincount(clusters)[clusters] > _CROWD
        a, b = np.hstack(
            [
                np.empty((2, 0), dtype=np.intp),
                *_pairs(rows[~crowd], clusters[~crowd], values, radii),
                *(_nearest(frequency_hz, z_ohm, rows[crowd]) if crowd.any() else ()),
            ]
        )
        same = np.zeros(len(a), dtype=bool)
        for part in _chunks(len(a), z_ohm.shape[1]):
            same[part] = _agree(*(_ascending(frequency_hz, z_ohm, r[part]) for r in (a, b)))
    a, b = np.append(exact[0], a[same]), np.append(exact[1], b[same])
    while (first[a] != first[b]).any():
        np.minimum.at(first, np.maximum(first[a], first[b]), np.minimum(first[a], first[b]))
        while (first[first] != first).any():
            first = first[first]
    return (np.cumsum(first == np.arange(len(first))) - 1)[first]


def _chunks(n_rows: int, width: int) -> Iterator[slice]:
    step = max(100_000 // width, 1)
    return (slice(start, start + step) for start in range(0, n_rows, step))


def _ascending(frequency_hz: Array, z_ohm: Array, rows: Array) -> tuple[Array, Array]:
    order = np.argsort(frequency_hz[rows], axis=1, kind="stable")
    return frequency_hz[rows[:, None], order], z_ohm[rows[:, None], order]


def _probes(frequency_hz: Array, z_ohm: Array, count: int) -> tuple[Array, Array, Array]:
    """Z′ and Z″ at a few points across each band, how far off each may be, and the lengths."""
    values = np.empty((len(z_ohm), 2 * count))
    radii = np.empty(values.shape, dtype=np.float32)
    counts = np.empty(len(z_ohm), dtype=np.int64)
    shared = frequency_hz.strides[0] == 0
    for part in _chunks(len(z_ohm), count if shared else z_ohm.shape[1]):
        frequency = frequency_hz[:1] if shared else frequency_hz[part]
        counts[part] = n = np.count_nonzero(~np.isnan(frequency), axis=1)
        at = (np.maximum(n - 1, 0)[:, None] * np.linspace(0, 1, count)).astype(int)
        at = np.take_along_axis(np.argsort(frequency, axis=1, kind="stable"), at, 1)
        z = np.nan_to_num(np.take_along_axis(z_ohm[part], at, 1))
        values[part] = np.hstack([z.real, z.imag])
        # Just under half a unit, or neighbours with the same digits would touch.
        rounding = 0.9999 * _rounding(z) * (n >= _MIN_POINTS)[:, None]
        radii[part] = np.maximum(rounding, np.tile(_SLACK * np.abs(z), 2))
    return values, radii, counts


def _overlapping(values: Array, radii: Array, counts: Array) -> tuple[Array, Array]:
    """The rows that may have a copy, sorted into clusters that are parted by gaps."""
    rows, clusters = np.arange(len(values)), counts
    for column in range(values.shape[1]):
        value, radius = values[rows, column], radii[rows, column]
        ends = np.append(value - radius, value + radius)
        order = np.argsort(ends, kind="stable")
        order = order[np.argsort(np.tile(clusters, 2)[order], kind="stable")]
        opens = order < len(rows)
        depth = np.cumsum(np.where(opens, 1, -1))[opens]
        rows, clusters = rows[order[opens]], np.cumsum(depth == 1)
        crowded = np.bincount(clusters)[clusters] > 1
        rows, clusters = rows[crowded], clusters[crowded]
    return rows, clusters


def _hashes(frequency_hz: Array, z_ohm: Array, rows: Array) -> Array:
    out = np.empty(len(rows), dtype=np.uint64)
    for part in _chunks(len(rows), z_ohm.shape[1]):
        frequency, z = frequency_hz[rows[part]], z_ohm[rows[part]]
        mixed = np.zeros(z.shape, dtype=np.uint64)
        for values in (frequency, z.real, z.imag):
            mixed ^= (values.astype(np.float64) + 0.0).view(np.uint64)
            for _ in range(2):
                mixed *= np.uint64(0x9E3779B97F4A7C15)
                mixed ^= mixed >> np.uint64(29)
        # A sum, so that the order of the points does not matter.
        out[part] = mixed.sum(axis=1, where=~np.isnan(frequency))
    return out


def _pairs(rows: Array, clusters: Array, values: Array, radii: Array) -> Iterator[Array]:
    """(2, pairs) for all the pairs within each cluster whose probes agree."""
    for gap in range(1, np.bincount(clusters).max(initial=0)):
        together = clusters[gap:] == clusters[:-gap]
        a, b = rows[gap:][together], rows[:-gap][together]
        near = (np.abs(values[a] - values[b]) <= radii[a] + radii[b]).all(axis=1)
        yield np.array([a[near], b[near]])


def _nearest(frequency_hz: Array, z_ohm: Array, rows: Array) -> Iterator[Array]:
    """(2, pairs) for a crowd that no gap parts: each row, with the nearest within its rounding."""
    from scipy.spatial import KDTree

    values, radii, _ = _probes(frequency_hz[rows], z_ohm[rows], 4 * _PROBES)
    scale = np.median(radii, axis=0) + np.finfo(np.float32).tiny
    points = np.nan_to_num(values / scale, posinf=0, neginf=0)
    radius_level = np.ceil(np.log2(1.1 * np.nan_to_num(radii / scale).max(axis=1) + 1e-9) * 2)
    tree = KDTree(points)
    for level in np.unique(radius_level):
        asking = np.flatnonzero(radius_level == level)
        found = tree.query(
            points[asking], _NEIGHBOURS + 1, p=np.inf, distance_upper_bound=2 ** (level / 2)
        )[1]
        a, b = np.broadcast_arrays(asking[:, None], found)
        keep = (b < len(rows)) & (a != b)
        yield rows[np.array([a[keep], b[keep]])]


def _agree(a: tuple[Array, Array], b: tuple[Array, Array]) -> Array:
    (fa, za), (fb, zb) = ((np.nan_to_num(f), np.nan_to_num(z)) for f, z in (a, b))
    enough = (np.count_nonzero(fa, axis=1) >= _MIN_POINTS)[:, None]
    hertz = np.minimum(np.maximum(_half_unit(fa), _half_unit(fb)), 0.01 * fa) * enough
    ohms = np.maximum(_rounding(za), _rounding(zb)) * enough + np.tile(_SLACK * np.abs(za), 2)
    gap = np.abs(np.hstack([za.real - zb.real, za.imag - zb.imag]))
    return (np.abs(fa - fb) <= hertz + _SLACK * fa).all(axis=1) & (gap <= ohms).all(axis=1)


def _rounding(z: Array) -> Array:
    """(N, 2F): how far Z′ and Z″ may be off, if they or the modulus and phase were rounded."""
    modulus = np.abs(z)
    error = _half_unit(np.hstack([z.real, z.imag]))
    rows = np.flatnonzero(~error.any(axis=1))
    radial = _half_unit(modulus[rows])
    rows, radial = rows[radial.any(axis=1)], radial[radial.any(axis=1)]
    phase = np.angle(z[rows])
    angular = np.maximum(_half_unit(phase), np.radians(_half_unit(np.degrees(phase))))
    error[rows] = np.tile(np.hypot(radial, modulus[rows] * angular), 2)
    return np.minimum(error, np.tile(0.005 * modulus, 2))


def _half_unit(values: Array) -> Array:
    """Half the last digit's worth, in rows with 3 to 7 digits or a fixed number of decimals.

    Other rows get 0: those with more digits, and those with so few that they are exact.
    """
    size = np.abs(values)
    decade = np.where(size > 0, 10 ** np.floor(np.log10(size) + 1e-12), 0.0)
    out = np.zeros(values.shape)
    rows = np.arange(len(values))
    for digits in _DIGITS:
        own = decade[rows] * 10.0 ** (1 - digits)
        fixed = own.max(axis=1, keepdims=True)
        fits = _is_multiple(size[rows], own)
        rows, own, fixed = rows[fits], own[fits], fixed[fits]
        unit = np.where(_is_multiple(size[rows], fixed)[:, None], fixed, own)
        out[rows] = np.maximum(out[rows], unit / 2) * (digits > 2)
    return out


def _is_multiple(size: Array, unit: Array) -> Array:
    count = size / unit
    return np.count_nonzero(np.abs(count - np.rint(count)) > 1e-6, axis=1) == 0
