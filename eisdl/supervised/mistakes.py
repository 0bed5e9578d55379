"""Recognising a wrong sign, swapped parts, a wrong unit and a reversed order of frequencies.

`Novelty` asks whether a spectrum is far from the training spectra, and must leave room for new
cells. A phase of +1° where −1° is usual lies well within that room. So this is a likelihood-ratio
test instead: would the spectrum be nearer to them if the mistake were undone?
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from eisdl.analysis.whitening import whitener
from eisdl.spectra import Complexes, Floats

# Below this share of the usual |Z|, the sign of a part says little.
KNEE = 0.002
# The least standard deviation of the signed logarithms, in any direction.
FLOOR = 0.002
# Where a mistake looks like a sound spectrum, this share of held-out ones may be suspected of it.
FALSE_ALARMS = 0.02
# Undoing a mistake must gain more than float32's rounding.
LEAST_MARGIN = 1.01
# A doubted spectrum's probabilities keep this share, and are otherwise even.
DOUBTED_SHARE = 0.01


@dataclass(frozen=True)
class Mistake:
    """It is undone by multiplying Z, or its conjugate, by `factor`, and perhaps reversing it."""

    name: str
    factor: complex = 1
    conjugates: bool = False
    reverses: bool = False

    def undone(self, z_ohm: Complexes) -> Complexes:
        z_ohm = self.factor * (z_ohm.conj() if self.conjugates else z_ohm)
        return z_ohm[:, ::-1] if self.reverses else z_ohm

    def made(self, z_ohm: Complexes) -> Complexes:
        z_ohm = (z_ohm[:, ::-1] if self.reverses else z_ohm) / self.factor
        return z_ohm.conj() if self.conjugates else z_ohm


# Saved models hold a margin for each, in this order.
MISTAKES = (
    Mistake("the wrong sign of Z″", conjugates=True),
    Mistake("the wrong sign of Z′", -1, conjugates=True),
    Mistake("the wrong sign of both Z′ and Z″", -1),
    Mistake("Z′ and Z″ swapped", 1j, conjugates=True),
    Mistake("Z′ and −Z″ swapped", -1j, conjugates=True),
    Mistake("values 1,000 times too large, as in milliohms", 1e-3),
    Mistake("values 1,000 times too small", 1e3),
    Mistake("the frequencies in reverse order", reverses=True),
    Mistake("both a reverse order and the wrong sign of Z″", conjugates=True, reverses=True),
)


@dataclass(frozen=True, eq=False)
class MistakeTest:
    """A Gaussian of the signed logarithms asinh(Z′ / `knee_ohm`) and asinh(Z″ / `knee_ohm`).

    On that scale a small Z″ of one sign lies far from its mirror image. The gain of undoing a
    mistake is (D + d²) / (D + d² when undone), for the Mahalanobis distance d in D dimensions. It
    rises with the likelihood ratio of a Student's t, whose heavy tails suit a new cell. A mistake
    is suspected where its gain is above its entry in `margins`.
    """

    knee_ohm: Floats
    mean: Floats
    whitener: Floats
    margins: Floats

    @classmethod
    def learn(cls, z_ohm: Complexes, held_rows: list[NDArray[np.int64]]) -> Self:
        """The margins come from sound spectra, each judged by the rows outside its fold."""
        gains = [
            cls._gaussian(np.delete(z_ohm, rows, axis=0))._gains(z_ohm[rows])
            for rows in held_rows
            if 0 < len(rows) < len(z_ohm)
        ]
        usual = np.quantile(np.vstack(gains or [np.ones(len(MISTAKES))]), 1 - FALSE_ALARMS, axis=0)
        return replace(cls._gaussian(z_ohm), margins=LEAST_MARGIN * usual.clip(min=1))

    @classmethod
    def _gaussian(cls, z_ohm: Complexes) -> Self:
        knee_ohm = np.array(KNEE * np.median(np.abs(z_ohm)))
        logs = _signed_logs(z_ohm, knee_ohm)
        whitening = whitener(np.cov(logs, rowvar=False, bias=True), FLOOR**2)
        return cls(knee_ohm, logs.mean(axis=0), whitening, np.ones(len(MISTAKES)))

    def suspected(self, z_ohm: Complexes) -> NDArray[np.bool_]:
        """(N, MISTAKES), true for at most one a row: the likeliest."""
        gains = self._gains(z_ohm)
        possible = gains > self.margins
        likeliest = np.where(possible, gains, 0).argmax(axis=1)
        return possible & (likeliest[:, None] == np.arange(len(MISTAKES)))

    def _gains(self, z_ohm: Complexes) -> Floats:
        """(N, MISTAKES)"""
        undone = np.column_stack([self._misfit(one.undone(z_ohm)) for one in MISTAKES])
        return self._misfit(z_ohm)[:, None] / undone

    def _misfit(self, z_ohm: Complexes) -> Floats:
        whitened = (_signed_logs(z_ohm, self.knee_ohm) - self.mean) @ self.whitener
        return len(self.mean) + (whitened**2).sum(axis=1)


def _signed_logs(z_ohm: Complexes, knee_ohm: Floats) -> Floats:
    return np.arcsinh(np.hstack([z_ohm.real, z_ohm.imag]) / knee_ohm)
