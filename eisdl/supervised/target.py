"""The label that a model predicts, and the form of its answer."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.spectra import Floats, Spectra
from eisdl.training.choosing import label_column

log = logging.getLogger(__name__)

# Labels with more distinct values than this count as continuous, unless the user says otherwise.
MOST_LEVELS = 25
MOST_CLASSES = 200
KNOTS = 21


@dataclass(frozen=True)
class Estimate:
    """Answers for N spectra, in the label's unit.

    `probabilities` is (N, classes), over `Target.classes`. `low` and `high` bound a 90% interval.
    """

    value: Floats
    probabilities: Floats | None = None
    low: Floats | None = None
    high: Floats | None = None

    def __getitem__(self, rows: NDArray[Any]) -> "Estimate":
        given = {key: np.asarray(x)[rows] for key, x in vars(self).items() if x is not None}
        return Estimate(**given)


@dataclass(frozen=True, eq=False)
class Target:
    """A label column, as the training spectra showed it.

    `levels` ascend: the distinct values of a discrete label, or even knots over the range of a
    continuous one. `class_width` groups values into classes, each named by its upper end.
    A text label is coded by position in `names`.
    """

    name: str
    levels: Floats
    discrete: bool
    class_width: float | None = None
    names: tuple[str, ...] = ()

    @classmethod
    def learn(
        cls,
        spectra: Spectra,
        name: str = "soc",
        *,
        discrete: bool | None = None,
        class_width: float | None = None,
    ) -> Self:
        column = label_column(spectra, name).dropna()
        names: tuple[str, ...] = ()
        if name != "soc" and is_text(column):
            names, discrete = tuple(sorted(set(column.astype(str)))), True
            _note_numbers_as_words(name, names)
            _note_spellings(name, names)
        if class_width is not None and (names or not 0 < class_width < np.inf):
            raise EisdlError(
                f"class_width is {class_width}, but must be a positive number, and {name} numeric."
            )
        values = cls(name, np.empty(0), True, names=names).values(spectra)
        known = ~np.isnan(values)
        if discrete is None:
            discrete = _looks_discrete(values[known], spectra.labels[known].get("cell"))
        return cls(name, np.empty(0), discrete, class_width, names).narrowed(values[known])

    def narrowed(self, values: Floats) -> Self:
        """The same kind of target, with the levels of these values alone."""
        levels = np.unique(values)
        if len(levels) < 2:
            raise EisdlError(
                f"The training spectra have fewer than two values of {self.name}, so there is "
                "nothing to learn. Add spectra at other values, or choose another target."
            )
        knots = np.linspace(levels[0], levels[-1], KNOTS)
        target = replace(self, levels=levels if self.discrete else knots)
        if self.discrete and len(levels) > MOST_CLASSES:
            raise EisdlError(
                f"{self.name} has {len(levels)} distinct values, but at most {MOST_CLASSES} can "
                "be classes. Use a numeric label, and leave task.discrete unset."
            )
        if self.class_width and not 0 < np.ptp(self.class_of(levels)) / self.class_width < 199.5:
            raise EisdlError(
                f"class_width is {self.class_width:g}, but must cut {self.name} ({levels[0]:g} to "
                f"{levels[-1]:g}) into 2 to {MOST_CLASSES} classes."
            )
        return target

    def known(self, spectra: Spectra) -> NDArray[np.bool_]:
        """(N,), true where a spectrum has this label."""
        return spectra.labels[self.name].notna().to_numpy()

    def alone(self, spectra: Spectra, targets: Sequence["Target"]) -> Spectra:
        """The spectra that have this label, without the other targets, which no model may read."""
        others = [other.name for other in targets if other.name != self.name]
        own = Spectra(spectra.frequency_hz, spectra.z_ohm, spectra.labels.drop(columns=others))
        return own[self.known(spectra)]

    def values(self, spectra: Spectra) -> Floats:
        """(N,) labels as numbers: NaN where missing, and −1 for text that training never saw."""
        column = label_column(spectra, self.name)
        if self.names:
            codes = pd.Index(self.names).get_indexer(column.astype(str))
            return np.where(column.isna(), np.nan, codes)
        values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        if (bad := column.notna().to_numpy() & ~np.isfinite(values)).any():
            row = int(np.argmax(bad))
            raise EisdlError(
                f'Spectrum {spectra.name(row)}: {self.name} is "{column.iloc[row]}", but must be '
                "a finite number. Correct it, or leave it empty."
            )
        # Labels that were computed, such as 100 × 0.3, must fall on the same level as typed ones.
        distinct, index = np.unique(values, return_inverse=True)
        return np.array([float(f"{value:.12g}") for value in distinct])[index]

    @property
    def classes(self) -> Floats:
        """Ascending class values; empty for a continuous label with no `class_width`."""
        if self.discrete:
            return np.unique(self.class_of(self.levels))
        if self.class_width is None:
            return np.empty(0)
        first, last = np.round(self.class_of(self.levels[[0, -1]]) / self.class_width)
        return self.class_of(np.arange(first, last + 1) * self.class_width)

    def class_of(self, values: Floats) -> Floats:
        """The class of each true value: itself, rounded up to a multiple of any `class_width`."""
        if self.class_width is None:
            return values
        return np.round(np.ceil(values / self.class_width - 1e-9) * self.class_width, 12) + 0.0

    def weights(self, values: Floats) -> Floats:
        """(N, levels) rows that sum to 1 and average to each value: one-hot on a level."""
        position = np.interp(values, self.levels, np.arange(len(self.levels)))
        return np.maximum(1 - np.abs(position[:, None] - np.arange(len(self.levels))), 0)

    @property
    def membership(self) -> Floats:
        """(levels, classes): multiply probabilities over levels by this to get class ones."""
        if self.discrete or self.class_width is None:
            return (self.class_of(self.levels)[:, None] == self.classes).astype(float)
        # A knot stands for the values around it, which may lie in two classes.
        fine = np.linspace(self.levels[0], self.levels[-1], 4001)
        shares = self.weights(fine).T @ (self.class_of(fine)[:, None] == self.classes)
        return shares / shares.sum(axis=1, keepdims=True)

    def estimate(self, level_probabilities: Floats) -> Estimate:
        """The expected value and class probabilities, from (N, levels) probabilities."""
        classes = level_probabilities @ self.membership if len(self.classes) else None
        return Estimate(level_probabilities @ self.levels, classes)

    def ranking(self, estimate: Estimate) -> Floats:
        """(N, 2) best and second-best classes: by probability, or else nearest to the value."""
        if estimate.probabilities is not None:
            cost = -estimate.probabilities
        else:
            value = estimate.value[:, None]
            if self.discrete:
                gaps, owner = np.abs(value - self.levels), self.class_of(self.levels)
                cost = np.stack([gaps[:, owner == c].min(axis=1) for c in self.classes], axis=1)
            else:
                cost = np.abs(value - self.classes + (self.class_width or 0) / 2)
        return self.classes[np.argsort(cost, axis=1, kind="stable")[:, :2]]

    def shown(self, classes: Floats) -> NDArray[Any]:
        """Classes as the user wrote them."""
        return np.array([*self.names, "other"])[classes.astype(int)] if self.names else classes

    def settings(self) -> dict[str, Any]:
        return {**vars(self), "levels": self.levels.tolist(), "names": list(self.names)}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        levels = np.array(settings["levels"], dtype=float)
        return cls(**{**settings, "levels": levels, "names": tuple(settings["names"])})


def _note_numbers_as_words(name: str, words: tuple[str, ...]) -> None:
    """Such as "2.5 Ah". A few of them, such as 1C and 2C, are more likely meant as classes."""
    with_unit = [re.fullmatch(r"[-−]?\d[\d.,]*(\D*)", word) for word in words]
    units = {found[1].strip() for found in with_unit if found}
    if all(with_unit) and len(units) == 1 and (len(words) > 5 or units == {"%"}):
        log.warning(
            '%s has %d values such as "%s", which are learned as classes with no order. To learn '
            "a number, leave out the unit, or read the table with eisdl.read.",
            *(name, len(words), words[0]),
        )


def _note_spellings(name: str, words: tuple[str, ...]) -> None:
    first: dict[str, str] = {}
    for word in words:
        if (other := first.setdefault(word.strip().casefold(), word)) != word:
            log.warning('%s has both "%s" and "%s", which are two classes.', name, other, word)


def is_text(column: pd.Series) -> bool:
    """Mostly words, or ids such as 007. A stray word among numbers is an error instead."""
    if column.dtype.kind in "biuf":
        return False
    distinct = pd.Series(column.astype(str).unique())
    words = pd.to_numeric(distinct, errors="coerce").isna()
    return bool(words.mean() >= 0.5 or distinct.str.fullmatch(r"0\d+").any())


def classes_of(spectra: Spectra, names: Sequence[str]) -> pd.Series | None:
    """The first of these labels that is words or true and false, whose classes a split balances."""
    for name in names:
        known = spectra.labels[name].dropna().infer_objects()
        if name != "soc" and (known.dtype.kind == "b" or is_text(known)):
            return spectra.labels[name]
    return None


def _looks_discrete(values: Floats, cells: pd.Series | None) -> bool:
    """Set points, such as SOC steps, are few and recur. A measured capacity is a cell's own."""
    distinct = np.unique(values)
    if len(distinct) > MOST_LEVELS:
        return False
    if cells is not None and cells.nunique() > 1:
        return bool((cells.groupby(values).nunique() > 1).mean() > 0.5)
    return bool(2 * len(distinct) <= len(values) or (distinct == distinct.round()).all())
