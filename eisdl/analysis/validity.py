"""Lin-KK verdicts, which tell a smooth misfit (drift, non-linearity, a wrong sign) from noise."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.analysis import linkk
from eisdl.errors import EisdlError
from eisdl.spectra import Complexes, Floats, Spectra

VERDICTS = ("pass", "noisy", "fail", "untested")
MIN_FREQUENCIES = 5
MAX_ELEMENTS = 200
# Past this RMS residual a spectrum is useless, whatever the cause.
_HOPELESS_PCT = 10.0
# A residual this small is no reason to add an element.
_RESIDUAL_FLOOR = 1e-5
_VALUES_PER_BATCH = 2_000_000

Counts = NDArray[np.int64]


@dataclass(frozen=True)
class LinKK:
    """The test's settings. With `elements=None`, each spectrum gets the number with least BIC."""

    elements: int | None = None
    inductance: bool = True
    capacitance: bool = True
    max_systematic_pct: float = 0.25
    max_residual_pct: float = 1.0

    def __post_init__(self) -> None:
        count = self.elements
        if count is not None and not (isinstance(count, Integral) and 1 <= count <= MAX_ELEMENTS):
            raise EisdlError(
                f"The number of RC elements is {count}, but must be from 1 to {MAX_ELEMENTS}."
            )
        for limit in (self.max_systematic_pct, self.max_residual_pct):
            if not 0 < limit < np.inf:
                raise EisdlError(f"A residual limit is {limit}%, but must be a positive number.")

    def table(self, spectra: Spectra) -> pd.DataFrame:
        """A row a spectrum, without labels: the verdict and the errors behind it."""
        parts = [self._judge(*batch) for batch in self._batches(spectra)]
        return pd.concat(parts, ignore_index=True)

    def residuals(self, frequency_hz: Floats, z_ohm: Complexes, elements: int) -> Complexes:
        # A fixed number gives the published test. The search reaches an octave past the sweep,
        # without which a valid arc that the sweep cuts off would fail.
        return linkk.residuals(
            frequency_hz,
            z_ohm,
            elements,
            inductance=self.inductance,
            capacitance=self.capacitance,
            margin=2.0 if self.elements is None else 1.0,
        )

    def _batches(self, spectra: Spectra) -> Iterator[tuple[Floats, Complexes]]:
        """Spectra with their points in ascending frequency, and one grid where they share it."""
        width = spectra.z_ohm.shape[1]
        step = max(_VALUES_PER_BATCH // (2 * width * (self.elements or min(width, 30))), 1)
        for start in range(0, len(spectra), step):
            frequency = spectra.frequency_hz[start : start + step]
            if (frequency == frequency[0]).all():
                frequency = frequency[:1]
            order = np.argsort(frequency, axis=1, kind="stable")
            z = np.take_along_axis(spectra.z_ohm[start : start + step], order, 1)
            yield np.take_along_axis(frequency, order, 1), z

    def _fit(self, frequency_hz: Floats, z: Complexes) -> tuple[Counts, Complexes]:
        """Each spectrum's number of elements (0 if it cannot be tested) and its residuals."""
        distinct = 1 + np.count_nonzero(np.diff(frequency_hz) > 0, axis=1)
        most = most_elements(frequency_hz) if self.elements is None else distinct
        most = np.where((distinct >= MIN_FREQUENCIES) & ~(z == 0).any(axis=1), most, 0)
        values = 2 * np.count_nonzero(~np.isnan(z), axis=1)
        chosen, best = np.zeros(len(z), dtype=np.int64), np.zeros_like(z)
        least = np.full(len(z), np.inf)
        for count in [self.elements] if self.elements else range(1, most.max() + 1):
            if not len(rows := np.flatnonzero(most >= count)):
                continue
            grid = frequency_hz if len(frequency_hz) == 1 else frequency_hz[rows]
            residual = self.residuals(grid, z[rows], count)
            n = values[rows]
            variance = (np.abs(residual) ** 2).sum(axis=1) / n + _RESIDUAL_FLOOR**2
            bic = n * np.log(variance) + count * np.log(n)
            better = bic < least[rows]
            rows = rows[better]
            chosen[rows], best[rows], least[rows] = count, residual[better], bic[better]
        return chosen, best

    def _judge(self, frequency_hz: Floats, z: Complexes) -> pd.DataFrame:
        elements, residual = self._fit(frequency_hz, z)
        points = np.maximum(np.count_nonzero(~np.isnan(z), axis=1), 1)
        errors = paper_errors(residual)
        rms_pct = 100 * errors["error_complex"] / np.sqrt(points)
        size_pct = 100 * np.maximum(np.abs(residual.real), np.abs(residual.imag))
        # Noise is independent from point to point, so the mean product of neighbouring
        # residuals estimates the square of the smooth part alone.
        shared = (residual[:, 1:] * residual[:, :-1].conj()).real.sum(axis=1)
        systematic_pct = 100 * np.sqrt(np.maximum(shared, 0) / points)
        # For pure noise, shared / total has an sd of 1 / sqrt(2 × points) about a negative mean.
        beyond_chance = shared * np.sqrt(2 * points) > 1.5 * errors["error_complex"] ** 2
        failed = beyond_chance & (systematic_pct > self.max_systematic_pct)
        verdict = np.select(
            [
                elements == 0,
                failed | (rms_pct > _HOPELESS_PCT),
                size_pct.max(axis=1) > self.max_residual_pct,
            ],
            ["untested", "fail", "noisy"],
            "pass",
        )
        worst = size_pct.argmax(axis=1)[:, None]
        figures = {
            "residual_pct": rms_pct,
            "systematic_pct": systematic_pct,
            "max_residual_pct": size_pct.max(axis=1),
            "worst_frequency_hz": np.take_along_axis(frequency_hz, worst, 1)[:, 0],
            **errors,
        }
        tested = {name: np.where(elements > 0, value, np.nan) for name, value in figures.items()}
        return pd.DataFrame({"verdict": verdict, "elements": elements, **tested})


def most_elements(frequency_hz: Floats) -> Counts:
    """The end of the search for ascending (N, F) grids: 3 a decade, and no more than the points.

    More would start to follow drift as well.
    """
    span = np.fmax.reduce(frequency_hz, axis=1) / frequency_hz[:, 0]
    distinct = 1 + np.count_nonzero(np.diff(frequency_hz) > 0, axis=1)
    return np.fmin(3 * np.log10(span) + 3, np.minimum(distinct, MAX_ELEMENTS)).astype(np.int64)


def paper_errors(residual: Complexes) -> dict[str, Floats]:
    """Equations 1 to 3 of Mustafa et al. (2024): root sums of squares over frequency."""
    return {
        "error_real": np.linalg.norm(residual.real, axis=-1),
        "error_imag": np.linalg.norm(residual.imag, axis=-1),
        "error_complex": np.linalg.norm(residual, axis=-1),
    }
