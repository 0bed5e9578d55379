"""Maximum covariance analysis of spectra against one label (Buchicchio et al., 2023, §6.2)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from eisdl.analysis.features import normalised
from eisdl.spectra import Complexes, Floats

FEWEST_SPECTRA = 8


@dataclass(frozen=True)
class Mca:
    """`fits` has a row a cell. By cell, `components` is (n, k) and `values` the (n,) labels.

    `errors` are the label less its estimate from the first component, through the cells' weighted
    mean line. They are in-sample, as in the paper; `fits.loo_rmse` leaves each spectrum out.
    """

    fits: pd.DataFrame
    components: dict[str, Floats]
    values: dict[str, Floats]
    slope: float
    intercept: float
    errors: Floats

    @property
    def sigma(self) -> float:
        return float(self.errors.std(ddof=1))

    @property
    def ks_p(self) -> float:
        """Kolmogorov-Smirnov, against the Gaussian fitted to the errors, which flatters it."""
        return float(stats.kstest(normalised(self.errors[:, None])[:, 0], "norm").pvalue)


def mca(z_ohm: Complexes, values: Floats, cells: pd.Series) -> Mca | None:
    """Analyse each cell that has enough spectra and three label values; None if none has."""
    fits, components, labels = [], {}, {}
    for cell, rows in cells.groupby(cells.to_numpy()).indices.items():
        y = values[rows]
        if len(rows) < FEWEST_SPECTRA or len(np.unique(y)) < 3:
            continue
        scores = _principal_scores(np.hstack([z_ohm[rows].real, z_ohm[rows].imag]))
        covariance = scores.T @ (y - y.mean())
        if not np.abs(covariance).max(initial=0) > 1e-9 * y.std():
            continue
        directions = np.linalg.svd(covariance[:, None])[0]
        own = scores @ directions * np.sign(directions[:, 0] @ covariance)
        line = stats.linregress(y, own[:, 0])
        # The scores are orthogonal, so leaving a spectrum out has a closed form.
        leverage = 1 / len(y) + (scores**2).sum(axis=1) / (len(y) - 1)
        misses = (y - y.mean() - scores @ covariance / (len(y) - 1)) / (1 - leverage).clip(1e-12)
        components[str(cell)], labels[str(cell)] = own, y
        fits.append(
            {
                "cell": str(cell),
                "spectra": len(y),
                "components": scores.shape[1],
                "r": line.rvalue,
                "r_by_chance": np.sqrt(scores.shape[1] / (len(y) - 1)),
                "slope": line.slope,
                "slope_stderr": line.stderr,
                "intercept": line.intercept,
                "intercept_stderr": line.intercept_stderr,
                "loo_rmse": np.sqrt(np.mean(misses**2)),
            }
        )
    if not fits:
        return None
    table = pd.DataFrame(fits)
    slope, intercept = (
        float(np.average(table[name], weights=table[f"{name}_stderr"].clip(lower=1e-100) ** -2))
        for name in ("slope", "intercept")
    )
    errors = [labels[cell] - (own[:, 0] - intercept) / slope for cell, own in components.items()]
    return Mca(table, components, labels, slope, intercept, np.concatenate(errors))


def _principal_scores(x: Floats) -> Floats:
    """Principal components with unit variance, at most one for every two spectra.

    With as many components as spectra, any label would correlate perfectly.
    """
    left, sizes, _ = np.linalg.svd(normalised(x), full_matrices=False)
    count = min(int(np.count_nonzero(sizes > 1e-8 * max(sizes[0], 1))), len(x) // 2)
    return left[:, :count] * np.sqrt(len(x) - 1)
