"""The labels that a model reads beside the spectrum."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.models.physics.model import TEMPERATURE
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.target import Target, is_text, label_column

log = logging.getLogger(__name__)

MOST_WORDS = 100
LEAST_SPAN_C = 2.0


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


def input_names(option: object, target: str | None = None) -> list[str]:
    """The labels in `model.inputs`, each once."""
    names = [option] if isinstance(option, str) else option
    if not isinstance(names, list) or not all(type(name) is str for name in names):
        raise EisdlError(f"model.inputs is {option}, but must list labels, as in [soc].")
    for name in names:
        if target is not None and name in (target, "cell", "spectrum"):
            what = "the target" if name == target else "an id that no new cell shares"
            raise EisdlError(f"model.inputs names {name}, which is {what}. Take it out.")
    return list(dict.fromkeys(names))


def learn_thermometer(spectra: Spectra) -> Input | None:
    """The temperature as an input, if most spectra have it and it varies."""
    values = Input(TEMPERATURE, 0, 0).values(spectra)
    known = values[~np.isnan(values)]
    if len(known) <= len(spectra) / 2 or np.ptp(known) < LEAST_SPAN_C:
        return None
    return Input.learn(spectra, TEMPERATURE, least_margin=LEAST_SPAN_C)


def input_values(inputs: list[Input], spectra: Spectra) -> Floats:
    """(N, len(inputs))."""
    return np.array([one.values(spectra) for one in inputs]).reshape(-1, len(spectra)).T
