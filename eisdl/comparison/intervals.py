"""95% intervals in which the cell is the unit: spectra of one cell are not independent.

`errors` is always the mean absolute error in each cell, and `counts` each cell's spectra.
"""

import numpy as np
import pandas as pd
from scipy.special import betaincinv, stdtrit

from eisdl.spectra import Floats

# Of two equal models, one wins in all of four cells one time in eight.
FEWEST_CELLS = 5
_FEWEST_FOR_MAE = 3
_ALPHA = 0.05
_RESAMPLES = 2000
# A resample that repeats one cell has no spread, so its t is unbounded.
_MOST_WIDENING = 1.5


def mae_interval(errors: Floats, counts: Floats) -> tuple[float, float]:
    """The interval of one model's MAE, from (cells,) arrays. It is symmetric in the logarithm."""
    if len(errors) < _FEWEST_FOR_MAE:
        return np.nan, np.nan
    mae = np.average(errors, weights=counts)
    factor = np.exp(_margin(errors, counts, _ALPHA) / mae) if mae > 0 else 1.0
    return float(mae / factor), float(mae * factor)


def error_pct_interval(errors: Floats, counts: Floats) -> tuple[float, float]:
    """As `mae_interval`, for a percentage of wrong classes.

    It is Clopper and Pearson's, for as many independent answers as the cells' spread implies
    (Korn and Graubard), and at least one a cell. It always allows for a share of bad cells so
    small that none of these would be one.
    """
    if (cells := len(errors)) < _FEWEST_FOR_MAE:
        return np.nan, np.nan
    share, standard_error = map(float, _jackknife(errors / 100, counts))
    share, margin = min(share, 1.0), standard_error * stdtrit(cells - 1, 0.975) / 1.96
    count = np.clip(share * (1 - share) / max(margin**2, 1e-300), cells, counts.sum())
    wrong, right = share * count, (1 - share) * count
    low = betaincinv(wrong, right + 1, _ALPHA / 2) if wrong else 0.0
    high = betaincinv(wrong + 1, right, 1 - _ALPHA / 2) if right else 1.0
    return 100 * float(low), 100 * max(float(high), 1 - (_ALPHA / 2) ** (1 / cells))


def balancing_weights(classes: pd.Series) -> pd.Series:
    """For each spectrum. They average 1, and each class's sum is the same."""
    return len(classes) / classes.nunique() / classes.map(classes.value_counts())


def behind_intervals(errors: Floats, counts: Floats) -> tuple[Floats, Floats, Floats]:
    """Each model's MAE minus the lowest, and its low and high ends, from (models, cells) errors.

    The best model is picked after the fact, so any pair might have been the one compared. The 5%
    is therefore shared among all pairs (Bonferroni), and the intervals hold together.
    """
    models, cells = errors.shape
    mae = np.average(errors, axis=1, weights=counts)
    behind = mae - mae.min()
    margin = np.full(models, np.nan)
    if cells >= FEWEST_CELLS:
        pairs = max(models * (models - 1) // 2, 1)
        differences = errors - errors[mae.argmin()]
        alpha = _ALPHA / pairs
        margin = np.array([_margin(row, counts, alpha) if row.any() else 0 for row in differences])
    return behind, behind - margin, behind + margin


def _margin(values: Floats, counts: Floats, alpha: float) -> float:
    """Half the width of the mean's interval: Student's t × the jackknife standard error.

    Skewed values have heavier tails than Student's. So the width grows by the factor by which the
    longer tail of a studentised bootstrap of the cells exceeds Student's, at the 95% level.
    """
    cells = len(values)
    mean, standard_error = _jackknife(values, counts)
    drawn = np.random.default_rng(0).integers(cells, size=(_RESAMPLES, cells))
    means, standard_errors = _jackknife(values[drawn], counts[drawn])
    t = (means - mean) / np.maximum(standard_errors, 1e-12 * standard_error + 1e-200)
    longer_tail = np.abs(np.quantile(t, [_ALPHA / 2, 1 - _ALPHA / 2])).max()
    widening = longer_tail / stdtrit(cells - 1, 1 - _ALPHA / 2)
    student = stdtrit(cells - 1, 1 - alpha / 2)
    return float(student * np.clip(widening, 1, _MOST_WIDENING) * standard_error)


def _jackknife(values: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The weighted mean over the last axis, and its standard error from leaving out each cell."""
    sums = values * counts
    total, spectra = sums.sum(axis=-1, keepdims=True), counts.sum(axis=-1, keepdims=True)
    mean, without_each = total / spectra, (total - sums) / (spectra - counts)
    variance = (values.shape[-1] - 1) * ((without_each - mean) ** 2).mean(axis=-1)
    return mean[..., 0], np.sqrt(variance)
