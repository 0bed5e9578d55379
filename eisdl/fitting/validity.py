"""Lin-KK verdicts, which tell a smooth misfit (drift, non-linearity, a wrong sign) from noise."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.fitting.kernel.layout import SERIES_TERMS
from eisdl.fitting.linkk import MAX_ELEMENTS, Counts, LinKKFit, sum_of_squares
from eisdl.spectra import Complexes, Floats, Spectra

VERDICTS = ("pass", "noisy", "fail", "untested")
# Past this RMS residual a spectrum is useless, whatever the cause.
_HOPELESS_PCT = 10.0


class Validity(NamedTuple):
    """What the test found, (N,) each. `verdict` indexes `VERDICTS`.

    `floor_pct` is the residual of the Lin-KK fit, about the least that any circuit leaves. It is
    NaN for a spectrum that cannot be tested. `degrees_of_freedom` are that fit's.
    """

    verdict: NDArray[np.int8]
    floor_pct: Floats
    points: Counts
    degrees_of_freedom: Counts

    @property
    def fails(self) -> NDArray[np.bool_]:
        return self.verdict == VERDICTS.index("fail")

    def take(self, rows: np.ndarray | slice) -> "Validity":
        return Validity._make(array[rows] for array in self)

    @classmethod
    def concat(cls, parts: Sequence["Validity"]) -> "Validity":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class LinKK(LinKKFit):
    """The fit's settings, and the limits of the test."""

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
        parts = [self._table(*batch) for batch in self.batches(spectra)]
        return pd.concat(parts, ignore_index=True)

    def judge(self, frequency_hz: Floats, elements: Counts, residual: Complexes) -> Validity:
        """The verdicts on what `fit` gave for one of `batches`."""
        points = np.count_nonzero(~np.isnan(frequency_hz), axis=1).clip(1)
        points = np.broadcast_to(points, len(residual))
        squares, systematic = sum_of_squares(residual), _systematic_squares(residual)
        rms_pct = 100 * np.sqrt(squares / points)
        # For pure noise, their ratio has an sd of 1 / sqrt(2 × points) about a negative mean.
        beyond_chance = systematic * np.sqrt(2 * points) > 1.5 * squares
        failed = beyond_chance & (100 * np.sqrt(systematic / points) > self.max_systematic_pct)
        large = np.abs(residual.view(np.float64)) > self.max_residual_pct / 100
        verdict = np.select(
            [elements == 0, failed | (rms_pct > _HOPELESS_PCT), large.any(axis=1)],
            [VERDICTS.index(name) for name in ("untested", "fail", "noisy")],
            VERDICTS.index("pass"),
        )
        floor_pct = np.where(elements > 0, rms_pct, np.nan)
        degrees_of_freedom = 2 * points - elements - SERIES_TERMS
        return Validity(verdict.astype(np.int8), floor_pct, points, degrees_of_freedom)

    def _table(self, frequency_hz: Floats, z: Complexes) -> pd.DataFrame:
        elements, residual = self.fit(frequency_hz, z)
        found = self.judge(frequency_hz, elements, residual)
        size_pct = 100 * np.maximum(np.abs(residual.real), np.abs(residual.imag))
        worst = size_pct.argmax(axis=1)[:, None]
        figures = {
            "residual_pct": found.floor_pct,
            "systematic_pct": 100 * np.sqrt(_systematic_squares(residual) / found.points),
            "max_residual_pct": size_pct.max(axis=1),
            "worst_frequency_hz": np.take_along_axis(frequency_hz, worst, 1)[:, 0],
            **paper_errors(residual),
        }
        tested = {name: np.where(elements > 0, value, np.nan) for name, value in figures.items()}
        verdict = np.array(VERDICTS)[found.verdict]
        return pd.DataFrame({"verdict": verdict, "elements": elements, **tested})


def validity(spectra: Spectra) -> Validity:
    """What `eisdl check` finds with its default settings."""
    test = LinKK()
    with np.errstate(all="ignore"):
        parts = [test.judge(grid, *test.fit(grid, z)) for grid, z in test.batches(spectra)]
    return Validity.concat(parts)


def _systematic_squares(residual: Complexes) -> Floats:
    """The sum of products of neighbouring residuals.

    Noise is independent from point to point, so this estimates the squares of the smooth part.
    """
    parts = residual.view(np.float64)  # real and imaginary in turn, so a neighbour is two away
    return np.maximum(np.einsum("nf,nf->n", parts[:, 2:], parts[:, :-2]), 0)


def paper_errors(residual: Complexes) -> dict[str, Floats]:
    """Equations 1 to 3 of Mustafa et al. (2024): root sums of squares over frequency."""
    return {
        "error_real": np.linalg.norm(residual.real, axis=-1),
        "error_imag": np.linalg.norm(residual.imag, axis=-1),
        "error_complex": np.linalg.norm(residual, axis=-1),
    }
