"""The width of a 90% interval, from the errors on held-out cells. Every label model asks here.

A cell's spectra share its quirks, so it is the cells that are counted. The conformal quantile is
the 90th percentile of the held-out scores, times t(n) √(1 + 1/n) / z for n cells: the factor by
which a normal prediction interval grows when it is estimated from n values. Errors are measured
from zero, so Student's t keeps n degrees of freedom. It is 1.65 for 3 cells, 1.34 for 5 and 1.16
for 10.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from eisdl.spectra import Floats, Spectra
from eisdl.spectra.cells import one_spelling
from eisdl.training.splits import Rows

COVERAGE = 0.9
# Past this many cells, several are left out together to check the coverage.
MOST_CHECKS = 20
# A few training cells may agree by chance. Without a floor the interval then shrinks to a point,
# and on a new cell misses even the class that the model chose.
LEAST_PROBABILITY = 0.15


@dataclass(frozen=True)
class ConformalQuantile:
    """`saved` is the model's. `validation` (N,) is set for each held row by the other cells alone,
    so that the validation coverage is measured, and can fail."""

    saved: float
    validation: Floats


@dataclass(frozen=True)
class HeldOut:
    """`unit` (N,) numbers from 0 the independent `noun`, such as cells, of the held-out rows.

    `labels` are those rows' own.
    """

    unit: Rows
    noun: str = "cells"
    labels: Any = None

    @classmethod
    def of(cls, spectra: Spectra, held: Rows, group_by: str = "cell") -> Self:
        """The units that `folds` holds out: groups, else cells, else one cell's spectra."""
        own = spectra.labels.iloc[held]
        for label in (group_by, "cell"):
            ids = spectra.labels.get(label)
            ids = one_spelling(ids) if ids is not None and label == "cell" else ids
            if ids is not None and ids.nunique() > 1:
                unit = pd.factorize(ids.iloc[held])[0]
                return cls(unit, "cells" if label == "cell" else f"{label} groups", own)
        return cls(np.arange(len(held)), "spectra", own)

    @property
    def count(self) -> int:
        return int(self.unit.max()) + 1

    @property
    def student_factor(self) -> float:
        level, count = (1 + COVERAGE) / 2, self.count
        return float(stdtrit(count, level) * math.sqrt(1 + 1 / count) / ndtri(level))

    @property
    def basis(self) -> str:
        """The end of a sentence on the intervals, for the run's summary."""
        basis = (
            f"rest on the errors of {self.count} held-out training {self.noun}, and are widened "
            f"by a factor of {self.student_factor:.2f} to allow for that number."
        )
        if self.noun == "spectra":
            return f"{basis} They say nothing about another cell."
        return basis

    def mean_of_others(self, values: Floats) -> Floats:
        """(N,) for each row, the mean over the other units' rows, if there are any."""
        if self.count == 1:
            return np.full(len(values), values.mean())
        own, sizes = np.bincount(self.unit, values), np.bincount(self.unit)
        return ((values.sum() - own) / (len(values) - sizes))[self.unit]

    def conformal_quantile(self, scores: Floats, coverage: float = COVERAGE) -> ConformalQuantile:
        """From (N,) absolute errors, each over any scale that the model gives its own answer."""
        # No cell weighs more than a typical one, however often it was measured.
        sizes = np.bincount(self.unit)
        weights = np.minimum(np.median(sizes) / sizes, 1)[self.unit]

        def quantile(rows: np.ndarray) -> float:
            found = np.quantile(
                scores[rows], coverage, weights=weights[rows], method="inverted_cdf"
            )
            return self.student_factor * float(found)

        saved, part = quantile(np.arange(len(scores))), self.unit % MOST_CHECKS
        if self.count == 1:
            return ConformalQuantile(saved, np.full(len(scores), saved))
        others = np.array([quantile(part != index) for index in range(part.max() + 1)])
        return ConformalQuantile(saved, others[part])

    def probability_quantile(
        self, probabilities: Floats, truth: Floats, share: float
    ) -> ConformalQuantile:
        """The r for an interval between a distribution's quantiles at 0.5 ± r.

        `probabilities` and `truth` are (N, levels). The answers come from models that saw only
        `share` of the data. The final model sees it all and misses less often, by about √share, so
        they are allowed to miss that much more.
        """
        # The inverse of the networks' `quantiles`: each level's probability is even over its bin.
        levels = np.arange(truth.shape[1])
        passed = ((truth @ levels)[:, None] - levels + 0.5).clip(0, 1)
        # As normal scores, which Student's factor can stretch.
        scores = np.abs(ndtri((probabilities * passed).sum(axis=1).clip(1e-15, 1 - 1e-15)))
        normal = self.conformal_quantile(scores, 1 - (1 - COVERAGE) / math.sqrt(share))
        return ConformalQuantile(
            max(float(ndtr(normal.saved)) - 0.5, LEAST_PROBABILITY),
            np.maximum(ndtr(normal.validation) - 0.5, LEAST_PROBABILITY),
        )
