"""The temperature, and the other labels that a model reads beside the spectrum."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.target import Target, is_text
from eisdl.training.choosing import label_column

log = logging.getLogger(__name__)

TEMPERATURE = "temperature_c"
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
    def learn(cls, spectra: Spectra, name: str) -> Self:
        column = label_column(spectra, name).dropna()
        if is_text(column):
            words = tuple(sorted(set(column.astype(str))))
            if len(words) > MOST_WORDS:
                raise EisdlError(
                    f"The input {name} is text with {len(words)} values, but may have at most "
                    f"{MOST_WORDS}. Take it out of model.inputs."
                )
            return cls(name, 0, len(words) - 1, words)
        return cls.around(name, cls(name, 0, 0).values(spectra))

    @classmethod
    def around(cls, name: str, values: Floats) -> Self:
        """A number that is trusted a little past the range of these values."""
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        margin = max((high - low) / 8, LEAST_SPAN_C if name == TEMPERATURE else 0.0)
        return cls(name, low - margin, high + margin)

    def values(self, spectra: Spectra) -> Floats:
        """(N,): NaN where missing, and −1 for a word that training never saw."""
        if self.name not in spectra.labels or spectra.labels[self.name].isna().all():
            return np.full(len(spectra), np.nan)
        return Target(self.name, np.empty(0), False, names=self.words).values(spectra)

    def outside(self, spectra: Spectra) -> NDArray[np.bool_]:
        values = temperatures_of(spectra) if self.is_temperature else self.values(spectra)
        return (values < self.low) | (values > self.high)

    @property
    def is_temperature(self) -> bool:
        return self.name == TEMPERATURE and not self.words

    def note_missing(self, spectra: Spectra) -> None:
        if missing := int(np.isnan(self.values(spectra)).sum()):
            log.warning(
                "%d of %d spectra have no %s, so their intervals are wider. Give that label for a "
                "closer answer.",
                *(missing, len(spectra), self.name),
            )

    def note_outside(self, spectra: Spectra) -> None:
        if (outside := self.outside(spectra)).any():
            row = int(np.argmax(outside))
            known = "" if self.words else f" (it is trusted from {self.low:g} to {self.high:g})"
            log.warning(
                "Spectrum %s has %s %s, which is unlike any that the model was trained on%s. The "
                "answers for %d of %d spectra are unreliable, and flagged as anomalies.",
                *(spectra.name(row), self.name, spectra.labels[self.name].iloc[row], known),
                *(outside.sum(), len(spectra)),
            )


def temperatures_of(spectra: Spectra) -> Floats:
    """(N,), NaN where it is missing or no number."""
    if TEMPERATURE not in spectra.labels:
        return np.full(len(spectra), np.nan)
    values = pd.to_numeric(spectra.labels[TEMPERATURE], errors="coerce")
    values = values.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def known_temperatures(spectra: Spectra) -> Input | None:
    """The range that these training spectra stand for, if at least half of them state it."""
    values = temperatures_of(spectra)
    return Input.around(TEMPERATURE, values) if np.isnan(values).mean() <= 0.5 else None


def learn_thermometer(spectra: Spectra) -> Input | None:
    """The temperature as an input, if it is known and varies."""
    values, known = Input(TEMPERATURE, 0, 0).values(spectra), known_temperatures(spectra)
    return known if known and np.ptp(values[~np.isnan(values)]) >= LEAST_SPAN_C else None


def learn_inputs(
    spectra: Spectra, names: str | list[str], target: str, thermometer: Input | None
) -> list[Input]:
    """Any `thermometer`, and then the labels that `model.inputs` names, each once."""
    inputs = {TEMPERATURE: thermometer} if thermometer else {}
    for name in [names] if isinstance(names, str) else names:
        if name in (target, "cell", "spectrum"):
            what = "the target" if name == target else "an id that no new cell shares"
            raise EisdlError(f"model.inputs names {name}, which is {what}. Take it out.")
        inputs.setdefault(name, Input.learn(spectra, name))
    return list(inputs.values())


def input_values(inputs: list[Input], spectra: Spectra) -> Floats:
    """(N, len(inputs))."""
    return np.array([one.values(spectra) for one in inputs]).reshape(-1, len(spectra)).T
