"""Lin-KK verdicts, which tell a smooth misfit (drift, non-linearity, a wrong sign) from noise."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.fitting.linkk import MAX_ELEMENTS, LinKKFit
from eisdl.spectra import Complexes, Floats, Spectra

VERDICTS = ("pass", "noisy", "fail", "untested")
# Past this RMS residual a spectrum is useless, whatever the cause.
_HOPELESS_PCT = 10.0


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
        parts = [self._judge(*batch) for batch in self.batches(spectra)]
        return pd.concat(parts, ignore_index=True)

    def _judge(self, frequency_hz: Floats, z: Complexes) -> pd.DataFrame:
        elements, residual = self.fit(frequency_hz, z)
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


class Validity(NamedTuple):
    """(N,) each. `verdict` indexes `VERDICTS`. `floor_pct` is the residual of the Lin-KK fit, about
    the least that any circuit leaves; it is NaN for a spectrum that cannot be tested.
    """

    verdict: NDArray[np.int8]
    floor_pct: Floats

    @property
    def fails(self) -> NDArray[np.bool_]:
        return self.verdict == VERDICTS.index("fail")


def validity(spectra: Spectra) -> Validity:
    """What `eisdl check` finds with its default settings."""
    table = LinKK().table(spectra)
    verdict = pd.Index(VERDICTS).get_indexer(pd.Index(table["verdict"]))
    return Validity(verdict.astype(np.int8), table["residual_pct"].to_numpy())


def paper_errors(residual: Complexes) -> dict[str, Floats]:
    """Equations 1 to 3 of Mustafa et al. (2024): root sums of squares over frequency."""
    return {
        "error_real": np.linalg.norm(residual.real, axis=-1),
        "error_imag": np.linalg.norm(residual.imag, axis=-1),
        "error_complex": np.linalg.norm(residual, axis=-1),
    }
