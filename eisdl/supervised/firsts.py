"""Finding a spectrum's first check-up: its cell's earliest spectrum under the same conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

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
        rows = self._earliest(spectra, pool)
        now, then = _cycles(spectra), _cycles(pool)[rows]
        later = ~(now <= then) if self.apart else now > then
        return np.where(later & ~_is_same(spectra, pool, rows), rows, -1)

    def is_first(self, spectra: Spectra, pool: Spectra) -> NDArray[np.bool_]:
        """(N,), true where a spectrum belongs to the first check-up itself."""
        rows = self._earliest(spectra, pool)
        same_cycle = _cycles(spectra) == _cycles(pool)[rows]
        return (rows >= 0) & (same_cycle | _is_same(spectra, pool, rows))

    def given(self, spectra: Spectra, pool: Spectra) -> NDArray[np.bool_]:
        """(N,), true at the check-ups whose label the model is given, which no test may score."""
        return self.is_first(spectra, pool) & self.labelled

    def starts(self, pool: Spectra, rows: Rows) -> Floats:
        """(N,) the labels of these firsts, or 0 if the model is not given them."""
        return self._labels(pool)[rows] if self.labelled else np.zeros(len(rows))

    def _earliest(self, spectra: Spectra, pool: Spectra) -> Rows:
        """The row of each one's first, or −1. That may be the spectrum itself."""
        found = np.full(len(spectra), -1)
        if "cell" not in spectra.labels or "cell" not in pool.labels:
            return found
        both = pd.concat([spectra.labels, pool.labels], ignore_index=True)
        cell, values = one_spelling(both["cell"]), self._in_tolerances(both)
        own, known = values[: len(spectra)], values[len(spectra) :]
        cycles = np.nan_to_num(_cycles(pool), nan=1e18)
        for_each = self._candidates(pool, cell[len(spectra) :].to_numpy(), known)
        for name, rows in cell[: len(spectra)].groupby(cell[: len(spectra)]).indices.items():
            if (offered := for_each.get(name)) is not None:
                now, then = own[rows, None], known[offered]
                # A condition that one side lacks is passed over only if there is no choice.
                is_free = (np.isnan(now) & np.isnan(then)) | (len(offered) == 1)
                gaps = np.abs(now - then)
                gaps = np.where(np.isnan(gaps), np.where(is_free, 0, np.inf), gaps).max(axis=2)
                cycle = np.where(gaps <= 1, cycles[offered], np.inf)
                nearest = np.where(cycle == cycle.min(axis=1, keepdims=True), gaps, np.inf)
                found[rows] = np.where((gaps <= 1).any(axis=1), offered[nearest.argmin(axis=1)], -1)
        return found

    def _candidates(self, pool: Spectra, cells: np.ndarray, conditions: Floats) -> dict[Any, Rows]:
        """By cell, the earliest row under each condition. Among repeats, the least |Z| is taken."""
        table = pd.DataFrame({"cell": cells, "cycle": _cycles(pool), "size": _sizes(pool)})
        table = table.assign(label=self._labels(pool)).sort_values(["cycle", "size"])
        if self.labelled:
            # A label from later in a cell's life is no first one, under whatever conditions.
            start = table.groupby("cell")["cycle"].transform("min")
            early = table["label"].where((table["cycle"] == start) | start.isna())
            first_label = early.groupby(table["cell"]).transform("first")
            table = table[np.isfinite(early) | (table["label"] == first_label)]
            table = table[np.isfinite(table["label"])]
        kinds = pd.DataFrame(conditions.round(1)).assign(cell=cells).loc[table.index]
        return {
            name: rows.index.to_numpy() for name, rows in kinds.drop_duplicates().groupby("cell")
        }

    def _in_tolerances(self, labels: pd.DataFrame) -> Floats:
        """(N, conditions + 1), in which two rows match if no column differs by more than 1."""
        columns = [np.zeros(len(labels))]
        for name in self.conditions:
            column = labels.get(name, pd.Series(np.nan, labels.index))
            if column.dtype.kind not in "iuf":
                columns.append(np.where(column.isna(), np.nan, 2.0 * pd.factorize(column)[0]))
            elif name in TOLERANCES:
                columns.append(column.to_numpy(float) / TOLERANCES[name])
            else:
                columns.append(100 * np.arcsinh(1e6 * column.to_numpy(float)))
        return np.column_stack(columns)

    def _labels(self, pool: Spectra) -> Floats:
        return _numbers(pool, self.target)

    def _refuse_a_countdown(self, spectra: Spectra) -> None:
        rows = self.firsts(spectra, spectra)
        labels, cycles, later = self._labels(spectra), _cycles(spectra), rows >= 0
        changes, passed = (labels - labels[rows])[later], (cycles - cycles[rows])[later]
        slope, top = np.nanmedian(changes / passed), np.nanmax(np.abs(labels))
        in_step = np.abs(changes - slope * passed) <= 1e-6 * top
        # Where `cycle` numbers uneven check-ups, a countdown is the same in every cell.
        cells = pd.Series(spectra.labels["cell"].to_numpy()[later])
        compared = cells.groupby(passed).transform("nunique").to_numpy() > 1
        alike = compared & (pd.Series(changes).groupby(passed).transform("std") <= 1e-6 * top)
        follows = max(in_step.mean(), alike.mean()) > 0.5
        if follows and (not changes.any() or (slope < 0 and np.nanmin(labels) <= 0.5 * top)):
            raise EisdlError(
                f"A cell's first {self.target} gives its later ones away, as they only count the "
                "cycles from it, or never change. Nobody knows such a label at a first check-up. "
                "Use task.history=first."
            )


def _sizes(spectra: Spectra) -> Floats:
    return np.nansum(np.abs(spectra.z_ohm), axis=1)


def _is_same(spectra: Spectra, pool: Spectra, rows: Rows) -> NDArray[np.bool_]:
    """Whether each spectrum is that row of the pool, which may have come through another file."""
    return np.isclose(_sizes(spectra), _sizes(pool)[rows], rtol=1e-9, atol=0)


def _cycles(spectra: Spectra) -> Floats:
    return _numbers(spectra, "cycle")


def _numbers(spectra: Spectra, name: str) -> Floats:
    column = spectra.labels.get(name, pd.Series(np.nan, spectra.labels.index))
    return pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
