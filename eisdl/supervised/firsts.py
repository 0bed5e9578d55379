"""Finding a spectrum's first check-up: its cell's earliest spectrum under the same conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.errors import EisdlError
from eisdl.spectra import Floats, Spectra
from eisdl.spectra.cells import one_spelling
from eisdl.training.choosing import label_column
from eisdl.training.splits import Rows

# How far apart two conditions may be and still match. Any other number must agree to 1%.
TOLERANCES = {"temperature_c": 2.5, "soc": 2.5}


@dataclass(frozen=True)
class History:
    """`conditions` are labels in which a first must match. If `labelled`, it must have `target`.

    If the first check-ups come `apart`, in a table of their own, neither side needs a cycle.
    """

    target: str
    labelled: bool
    conditions: tuple[str, ...] = ()
    apart: bool = False

    @classmethod
    def learn(cls, spectra: Spectra, target: str, labelled: bool, read: Sequence[str]) -> Self:
        """Of the labels that the model reads, one such as a cell's age never recurs to match."""
        for name in ("cell", "cycle"):
            label_column(spectra, name)
        history = cls(target, labelled)
        if not (most := (history.firsts(spectra, spectra) >= 0).sum()):
            raise EisdlError(
                "task.history needs cells with several check-ups, in the order of the number "
                f"`cycle`{f', of which the first has its {target}' * labelled}. These have none."
            )
        for name in read:
            trial = replace(history, conditions=(*history.conditions, name))
            if name in spectra.labels and (trial.firsts(spectra, spectra) >= 0).sum() >= most / 2:
                history = trial
        if labelled:
            history._refuse_a_countdown(spectra)
        return history

    def firsts(self, spectra: Spectra, pool: Spectra) -> Rows:
        """(N,) each one's row in `pool`, or −1 if it has no earlier check-up there."""
        rows, later = self._earliest(spectra, pool)
        return np.where(later, rows, -1)

    def is_first(self, spectra: Spectra, pool: Spectra) -> NDArray[np.bool_]:
        """(N,), true where a spectrum belongs to the first check-up itself."""
        rows, later = self._earliest(spectra, pool)
        return (rows >= 0) & (_cycles(spectra) == _cycles(pool)[rows]) & ~later

    def given(self, spectra: Spectra, pool: Spectra) -> NDArray[np.bool_]:
        """(N,), true at the check-ups whose label the model is given, which no test may score."""
        return self.is_first(spectra, pool) & self.labelled

    def starts(self, pool: Spectra, rows: Rows) -> Floats:
        """(N,) the labels of these firsts, or 0 if the model is not given them."""
        return self._labels(pool)[rows] if self.labelled else np.zeros(len(rows))

    def _earliest(self, spectra: Spectra, pool: Spectra) -> tuple[Rows, NDArray[np.bool_]]:
        """The row of each one's first, or −1, and whether that is an earlier check-up."""
        found = np.full(len(spectra), -1)
        if "cell" not in spectra.labels or "cell" not in pool.labels:
            return found, found >= 0
        both = pd.concat([spectra.labels, pool.labels], ignore_index=True)
        cell, cycles = one_spelling(both["cell"]), _cycles(pool)
        values = self._in_tolerances(both)
        own, known = values[: len(spectra)], values[len(spectra) :]
        candidates = pd.DataFrame(known.round(1)).assign(cell=cell[len(spectra) :].to_numpy())
        # Of the spectra under one condition, only the earliest can be a first.
        candidates = candidates.iloc[np.argsort(cycles, kind="stable")].drop_duplicates()
        by_cell = {name: group.index.to_numpy() for name, group in candidates.groupby("cell")}
        for name, rows in cell[: len(spectra)].groupby(cell[: len(spectra)]).indices.items():
            if (offered := by_cell.get(name)) is not None:
                gaps = np.abs(own[rows, None] - known[offered]).max(axis=2)
                cycle = np.where(gaps <= 1, np.nan_to_num(cycles[offered], nan=1e18), np.inf)
                nearest = np.where(cycle == cycle.min(axis=1, keepdims=True), gaps, np.inf)
                found[rows] = np.where((gaps <= 1).any(axis=1), offered[nearest.argmin(axis=1)], -1)
        if self.labelled:
            found[np.isnan(self._labels(pool)[found])] = -1
        now, then = _cycles(spectra), cycles[found]
        return found, (found >= 0) & (~(now <= then) if self.apart else now > then)

    def _in_tolerances(self, labels: pd.DataFrame) -> Floats:
        """(N, conditions + 1), in which two rows match if no column differs by more than 1."""
        columns = [np.zeros(len(labels))]
        for name in self.conditions:
            column = labels.get(name, pd.Series(np.nan, labels.index))
            if column.dtype.kind not in "iuf":
                columns.append(2.0 * pd.factorize(column)[0])
            elif name in TOLERANCES:
                columns.append(column.to_numpy(float) / TOLERANCES[name])
            else:
                columns.append(100 * np.arcsinh(1e6 * column.to_numpy(float)))
        # A missing value matches only another.
        return np.nan_to_num(np.column_stack(columns), nan=1e9)

    def _labels(self, pool: Spectra) -> Floats:
        return _numbers(pool, self.target)

    def _refuse_a_countdown(self, spectra: Spectra) -> None:
        rows = self.firsts(spectra, spectra)
        labels, cycles, later = self._labels(spectra), _cycles(spectra), rows >= 0
        changes, passed = (labels - labels[rows])[later], (cycles - cycles[rows])[later]
        slope, top = np.median(changes / passed), np.nanmax(np.abs(labels))
        follows = np.mean(np.abs(changes - slope * passed) <= 1e-6 * top) > 0.5
        if follows and (not changes.any() or (slope < 0 and np.nanmin(labels) <= 0.5 * top)):
            raise EisdlError(
                f"A cell's first {self.target} gives its later ones away, as they only count the "
                "cycles from it, or never change. Nobody knows such a label at a first check-up. "
                "Use task.history=first."
            )


def _cycles(spectra: Spectra) -> Floats:
    return _numbers(spectra, "cycle")


def _numbers(spectra: Spectra, name: str) -> Floats:
    column = spectra.labels.get(name, pd.Series(np.nan, spectra.labels.index))
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
