"""The one container for impedance spectra."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from eisdl.duplicates import duplicate_groups
from eisdl.errors import EisdlError

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

# Instruments round their frequencies, so a sweep that ends this close to a grid covers it.
GRID_TOLERANCE = 0.02


@dataclass(frozen=True, eq=False)
class Spectra:
    """N spectra of up to F points each, in hertz and ohms, with Z″ negative where capacitive.

    `frequency_hz` and `z_ohm` are (N, F). Points keep their measured order, and a shorter
    spectrum is padded on the right with NaN. `labels` has N rows: the text id `spectrum`, then
    any of `cell` (text), `cycle`, `soc` (percent), `temperature_c` and the user's own columns.
    Build one with `from_arrays`, which checks its input, or with `eisdl.read`.
    """

    frequency_hz: Floats
    z_ohm: Complexes
    labels: pd.DataFrame

    @classmethod
    def from_arrays(
        cls, frequency_hz: ArrayLike, z_ohm: ArrayLike, labels: Any = None
    ) -> "Spectra":
        """Take (F,) or (N, F) arrays, and a DataFrame or dict of labels with a row a spectrum."""
        z = np.atleast_2d(np.asarray(z_ohm, dtype=np.complex128))
        frequency = np.asarray(frequency_hz, dtype=np.float64)
        if z.ndim != 2 or z.size == 0 or frequency.shape not in (z.shape, z.shape[1:]):
            raise EisdlError(
                f"Frequencies of shape {frequency.shape} do not go with impedances of shape "
                f"{z.shape}. Give (points,) or (spectra, points) for each."
            )
        table = pd.DataFrame(index=range(len(z))) if labels is None else pd.DataFrame(labels)
        if len(table) != len(z):
            raise EisdlError(f"There are {len(z)} spectra, but {len(table)} rows of labels.")
        table = table.reset_index(drop=True)
        ids = table.pop("spectrum") if "spectrum" in table else pd.Series(range(len(z)))
        table.insert(0, "spectrum", ids.astype(str))
        if "cell" in table:
            table["cell"] = table["cell"].astype(str).where(table["cell"].notna())
        spectra = cls(np.broadcast_to(frequency, z.shape), z, table)
        spectra._check_points()
        gaps = spectra.mask[:, 1:] > spectra.mask[:, :-1]
        return spectra.window() if gaps.any() else spectra

    @classmethod
    def concat(cls, parts: Sequence["Spectra"]) -> "Spectra":
        if len(parts) == 1:
            return parts[0]
        width = max(part.z_ohm.shape[1] for part in parts)

        def stack(arrays: list[NDArray[Any]]) -> NDArray[Any]:
            out = np.full((sum(map(len, arrays)), width), np.nan, dtype=arrays[0].dtype)
            row = 0
            for array in arrays:
                out[row : row + len(array), : array.shape[1]] = array
                row += len(array)
            return out

        return cls(
            stack([part.frequency_hz for part in parts]),
            stack([part.z_ohm for part in parts]),
            pd.concat([part.labels for part in parts], ignore_index=True),
        )

    def __len__(self) -> int:
        return len(self.z_ohm)

    def __repr__(self) -> str:
        return f"Spectra({len(self)} of up to {self.z_ohm.shape[1]} points, {list(self.labels)})"

    def __getitem__(self, rows: Any) -> "Spectra":
        """Select spectra by position, slice, list of positions or boolean mask."""
        if isinstance(rows, slice):
            index: Any = rows
        else:
            index = np.atleast_1d(np.asarray(rows))
            index = index if index.size else index.astype(int)
        labels = self.labels.iloc[index].reset_index(drop=True)
        return Spectra(self.frequency_hz[index], self.z_ohm[index], labels)

    @cached_property
    def mask(self) -> NDArray[np.bool_]:
        """(N, F), true at measured points."""
        return ~np.isnan(self.frequency_hz)

    @cached_property
    def n_points(self) -> NDArray[np.int64]:
        return np.count_nonzero(self.mask, axis=1)

    @cached_property
    def shared_grid_hz(self) -> Floats | None:
        """The frequencies, if every spectrum has the same ones in the same order."""
        frequency = self.frequency_hz
        if len(self) and (frequency.strides[0] == 0 or (frequency == frequency[0]).all()):
            return None if np.isnan(frequency[0]).any() else frequency[0]
        return None

    def name(self, row: int) -> str:
        return str(self.labels["spectrum"].iloc[row])

    def require_some(self, purpose: str) -> None:
        if not len(self):
            raise EisdlError(f"There are no spectra to {purpose}.")

    def with_results(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        """The labels, then `columns`. A label named like a result gets the prefix `label_`."""
        labels: dict[str, Any] = {}
        for name, values in self.labels.items():
            while name in columns or name in labels:
                name = f"label_{name}"
            labels[name] = values.array.copy()
        return pd.DataFrame({**labels, **columns}, copy=False)

    def points(self, row: int) -> tuple[Floats, Complexes]:
        """One spectrum's frequencies and impedances, without padding."""
        keep = ~np.isnan(self.frequency_hz[row])
        return self.frequency_hz[row, keep], self.z_ohm[row, keep]

    def window(self, low_hz: float = 0.0, high_hz: float = np.inf) -> "Spectra":
        """Keep the points from `low_hz` to `high_hz`. A spectrum may be left with none."""
        return self.where((self.frequency_hz >= low_hz) & (self.frequency_hz <= high_hz))

    def where(self, keep: NDArray[np.bool_]) -> "Spectra":
        """Keep the points at which `keep` (N, F) is true."""
        order = np.argsort(~keep, axis=1, kind="stable")[:, : max(keep.sum(axis=1).max(), 1)]
        frequency = np.take_along_axis(np.where(keep, self.frequency_hz, np.nan), order, 1)
        z = np.take_along_axis(np.where(keep, self.z_ohm, np.nan), order, 1)
        return Spectra(frequency, z, self.labels)

    def within(self, grid_hz: Floats) -> "Spectra":
        """The points inside a grid's band."""
        low, high = grid_hz.min() * (1 - GRID_TOLERANCE), grid_hz.max() * (1 + GRID_TOLERANCE)
        shared = self.shared_grid_hz
        inside = shared is not None and low <= shared.min() and shared.max() <= high
        return self if inside else self.window(low, high)

    def common_grid_hz(self, max_points: int = 128) -> Floats:
        """An ascending grid for a network: the band that at least 90% of the spectra cover.

        Spectra that share their frequencies keep them; otherwise the grid is log-spaced.
        """
        if self.shared_grid_hz is not None and self.z_ohm.shape[1] <= max_points:
            return np.unique(self.shared_grid_hz)
        low = np.quantile(np.nanmin(self.frequency_hz, axis=1), 0.95, method="higher")
        high = np.quantile(np.nanmax(self.frequency_hz, axis=1), 0.05, method="lower")
        if low >= high:
            raise EisdlError(
                "These spectra share no frequency band, and a network needs one. "
                "Train on spectra from one kind of sweep."
            )
        inside = ((self.frequency_hz >= low) & (self.frequency_hz <= high)).sum(axis=1)
        return np.geomspace(low, high, int(np.clip(np.median(inside), 2, max_points)))

    def covers(self, grid_hz: Floats) -> NDArray[np.bool_]:
        """(N,), true where a spectrum spans the whole grid."""
        frequency = self.frequency_hz if self.shared_grid_hz is None else self.frequency_hz[:1]
        low = np.nanmin(frequency, axis=1) <= grid_hz.min() * (1 + GRID_TOLERANCE)
        high = np.nanmax(frequency, axis=1) >= grid_hz.max() * (1 - GRID_TOLERANCE)
        return np.broadcast_to(low & high, len(self)).copy()

    def on_grid(self, grid_hz: Floats, *, extrapolate: bool = False) -> Complexes:
        """(N, len(grid)) impedances, linear in log frequency; repeated frequencies are averaged.

        A spectrum that does not span the grid is an error. With `extrapolate` its end values are
        held instead, and the caller must tell the user, from `covers`.
        """
        if not extrapolate and not (covered := self.covers(grid_hz)).all():
            row = int(np.argmin(covered))
            own = self.points(row)[0]
            raise EisdlError(
                f"Spectrum {self.name(row)} spans {own.min():g} to {own.max():g} Hz, but "
                f"{grid_hz.min():g} to {grid_hz.max():g} Hz is needed "
                f"({(~covered).sum()} of {len(self)} spectra fall short). Measure the whole band."
            )
        shared = self.shared_grid_hz
        if shared is not None:
            same = np.array_equal(shared, grid_hz)
            return self.z_ohm if same else _interpolate(shared, self.z_ohm, grid_hz)
        out = np.empty((len(self), len(grid_hz)), dtype=np.complex128)
        kinds = _row_kinds(np.nan_to_num(self.frequency_hz))
        order = np.argsort(kinds, kind="stable")
        for rows in np.split(order, np.cumsum(np.bincount(kinds))[:-1]):
            if len(rows):
                keep = self.mask[rows[0]]
                own = self.frequency_hz[rows[0], keep]
                out[rows] = _interpolate(own, self.z_ohm[rows][:, keep], grid_hz)
        return out

    def duplicate_groups(self) -> NDArray[np.int64]:
        """(N,) group numbers: spectra with the same points, in any order, share one.

        So does a copy that was saved with fewer digits.
        """
        return duplicate_groups(self.frequency_hz, self.z_ohm)

    def _check_points(self) -> None:
        frequency = self.frequency_hz
        padding = np.isnan(frequency) & np.isnan(self.z_ohm)
        good = (frequency > 0) & np.isfinite(frequency) & np.isfinite(self.z_ohm)
        bad = ~(good | padding) | padding.all(axis=1, keepdims=True)
        if bad.any():
            row, point = np.unravel_index(np.argmax(bad), bad.shape)
            raise EisdlError(
                f"Spectrum {self.name(int(row))}, point {point + 1}: the impedance is "
                f"{self.z_ohm[row, point]} Ω at {frequency[row, point]} Hz, but both must be "
                "finite and the frequency positive. Correct or remove that point."
            )


def residual_pct(z_fit: Complexes, z: Complexes) -> Floats:
    """100 × the RMS over the last axis of |Z_fit − Z| / |Z|, ignoring NaN padding in `z`."""
    measured = ~np.isnan(z)
    with np.errstate(all="ignore"):
        squares = np.where(measured, np.abs((z_fit - z) / z) ** 2, 0.0)
        return 100 * np.sqrt(squares.sum(axis=-1) / measured.sum(axis=-1))


def natural_key(name: object) -> tuple[list[str], str]:
    """Sorts names of files, cells and cycles so that cycle_2 comes before cycle_10."""
    parts = re.split(r"(\d+)", str(name))
    return [part.zfill(20) if part.isdigit() else part for part in parts], str(name)


def _row_kinds(array: NDArray[Any]) -> NDArray[np.int64]:
    """Number the distinct rows of a 2-D array, in order of first appearance."""
    seen: dict[bytes, int] = {}
    kinds = (seen.setdefault(row.tobytes(), len(seen)) for row in array)
    return np.fromiter(kinds, dtype=np.int64, count=len(array))


def _interpolate(frequency_hz: Floats, z: Complexes, grid_hz: Floats) -> Complexes:
    order = np.argsort(frequency_hz, kind="stable")
    knots, first, repeats = np.unique(frequency_hz[order], return_index=True, return_counts=True)
    z = z[:, order]
    if len(knots) < len(order):
        z = np.add.reduceat(z, first, axis=1)
        z /= repeats
    position = np.interp(np.log(grid_hz), np.log(knots), np.arange(len(knots)))
    left = position.astype(int)
    share = position - left
    if not share.any():
        return z[:, left]
    return z[:, left] * (1 - share) + z[:, np.minimum(left + 1, len(knots) - 1)] * share
