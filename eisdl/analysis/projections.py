"""PCA and LDA planes, and how much each frequency says about a label."""

import warnings

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import mutual_info_regression

from eisdl.analysis.features import PARTS, normalised, pearson
from eisdl.spectra import Complexes, Floats

_MOST_CLASSES = 25


def pca_plane(x: Floats) -> tuple[Floats, Floats]:
    """(N, 2) scores on the first two principal axes, and each axis's share of the variance."""
    left, sizes, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
    shares = sizes**2 / ((sizes**2).sum() or 1.0)
    return _two_columns(left * sizes), _two_columns(shares[None])[0]


def lda_plane(x: Floats, values: Floats) -> Floats | None:
    """(N, 2) scores on the axes that best part the label's values, or None if none repeats.

    A label with many values is cut into ten classes of equal size.
    """
    levels, classes = np.unique(values, return_inverse=True)
    if len(levels) > _MOST_CLASSES:
        classes = np.searchsorted(np.quantile(values, np.linspace(0.1, 0.9, 9)), values)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _two_columns(LinearDiscriminantAnalysis().fit_transform(x, classes))
    except (ValueError, IndexError):
        return None


def frequency_information(grid_hz: Floats, z_ohm: Complexes, values: Floats) -> pd.DataFrame:
    """A row for each part of Z at each frequency, the most informative first.

    `information_bits` is the mutual information with the label, from a nearest-neighbour
    estimate. Unlike `pearson_r`, it also sees a dependence that is not monotonic.
    """
    tables = []
    for part in ("real", "imag", "modulus", "phase"):
        x = normalised(PARTS[part](z_ohm))
        nats = mutual_info_regression(x, values, n_neighbors=min(3, len(x) - 1), random_state=0)
        columns = {"information_bits": nats / np.log(2), "pearson_r": pearson(x, values)}
        tables.append(pd.DataFrame({"frequency_hz": grid_hz, "part": part, **columns}))
    table = pd.concat(tables)
    return table.sort_values("information_bits", ascending=False, kind="stable", ignore_index=True)


def _two_columns(x: Floats) -> Floats:
    return np.hstack([x[:, :2], np.zeros((len(x), 2))])[:, :2]
