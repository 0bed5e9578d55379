"""The labels that a model reads beside the spectrum."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.target import Target, is_text, label_column

log = logging.getLogger(__name__)

MOST_WORDS = 100


@dataclass(frozen=True)
class Input:
    """A number, trusted from `low` to `high`, or one of `words`, coded by its position."""

    name: str
    low: float
    high: float
    words: tuple[str, ...] = ()

    @classmethod
    def learn(cls, spectra: Spectra, name: str, least_margin: float = 0.0) -> Self:
        column = label_column(spectra, name).dropna()
        if is_text(column):
            words = tuple(sorted(set(column.astype(str))))
            if len(words) > MOST_WORDS:
                raise EisdlError(
                    f"The input {name} is text with {len(words)} values, but may have at most "
                    f"{MOST_WORDS}. Take it out of model.inputs."
                )
            return cls(name, 0, len(words) - 1, words)
        values = cls(name, 0, 0).values(spectra)
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        margin = max((high - low) / 8, least_margin)
        return cls(name, low - margin, high + margin)

    def values(self, spectra: Spectra) -> Floats:
        """(N,): NaN where missing, and −1 for a word that training never saw."""
        if self.name not in spectra.labels or spectra.labels[self.name].isna().all():
            return np.full(len(spectra), np.nan)
        return Target(self.name, np.empty(0), False, names=self.words).values(spectra)

    def outside(self, spectra: Spectra) -> NDArray[np.bool_]:
        values = self.values(spectra)
        return (values < self.low) | (values > self.high)

    def note(self, spectra: Spectra) -> None:
        if missing := int(np.isnan(self.values(spectra)).sum()):
            log.warning(
                "%d of %d spectra have no %s, so the model infers it and widens their intervals. "
                "Give that label for a closer answer.",
                *(missing, len(spectra), self.name),
            )
        if (outside := self.outside(spectra)).any():
            row = int(np.argmax(outside))
            log.warning(
                "Spectrum %s has %s %s, which is unlike any that the model was trained on (%d of "
                "%d spectra are outside). Their answers are unreliable.",
                *(spectra.name(row), self.name, spectra.labels[self.name].iloc[row]),
                *(outside.sum(), len(spectra)),
            )


def input_values(inputs: list[Input], spectra: Spectra) -> Floats:
    """(N, len(inputs))."""
    return np.array([one.values(spectra) for one in inputs]).reshape(-1, len(spectra)).T
