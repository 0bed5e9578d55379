"""The one container for impedance spectra."""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from eisdl.errors import EisdlError, require_type, unknown_choice
from eisdl.spectra.duplicates import duplicate_groups
from eisdl.spectra.grids import MOST_POINTS, commonest_sweep_hz, log_spaced_grid_hz
from eisdl.spectra.summary import summary_html

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from eisdl.spectra.dataset import SpectraDataset

log = logging.getLogger(__name__)

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

# Instruments round their frequencies, so a sweep that ends this close to a grid covers it.
GRID_TOLERANCE = 0.02
POINT_COLUMNS = ("frequency_hz", "z_real_ohm", "z_imag_ohm")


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
        try:
            z = np.atleast_2d(np.asarray(z_ohm, dtype=np.complex128))
            frequency = np.asarray(frequency_hz, dtype=np.float64)
            table = pd.DataFrame(index=range(len(z))) if labels is None else pd.DataFrame(labels)
        except (TypeError, ValueError) as error:
            raise EisdlError(
                "Give frequencies and impedances as arrays of numbers, and labels as a dict or "
                f"DataFrame with a value a spectrum ({error}). For a table, use eisdl.read."
            ) from error
        if z.ndim != 2 or z.size == 0 or frequency.shape not in (z.shape, z.shape[1:]):
            raise EisdlError(
                f"Frequencies of shape {frequency.shape} do not go with impedances of shape "
                f"{z.shape}. Give (points,) or (spectra, points) for each."
            )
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
        if not isinstance(parts, Sequence | Spectra) or not len(parts):
            raise EisdlError("Give a list of one or more Spectra to join.")
        for part in parts:
            require_type("A part to join", part, Spectra)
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

    def _repr_html_(self) -> str:
        return summary_html(self.frequency_hz, self.z_ohm, self.labels)

    @property
    def shape(self) -> tuple[int, ...]:
        """(N, F). With it, scikit-learn takes rows as it does from an array, by `[rows, ...]`."""
        return self.z_ohm.shape

    def __getitem__(self, rows: Any) -> "Spectra":
        """Select spectra by position, slice, list of positions or boolean mask."""
        if isinstance(rows, str):
            raise EisdlError(f"Spectra are selected by position. For a label: .labels[{rows!r}]")
        if isinstance(rows, tuple) and len(rows) == 2 and rows[1] is Ellipsis:
            rows = rows[0]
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

    def common_grid_hz(self, max_points: int = MOST_POINTS) -> Floats:
        """The ascending frequencies of the commonest sweep, in the band that 90% of them cover.

        If those are too many, the grid is log-spaced.
        """
        if self.shared_grid_hz is not None and self.z_ohm.shape[1] <= max_points:
            return np.unique(self.shared_grid_hz)
        even = log_spaced_grid_hz(self.frequency_hz, max_points)
        sweeps = self.frequency_hz[self.covers(even)]
        if self.shared_grid_hz is not None or not len(sweeps):
            return even
        grid_hz = np.unique(commonest_sweep_hz(sweeps).clip(even[0], even[-1]))
        return grid_hz if len(grid_hz) <= max_points else even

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

    def to_frame(self) -> pd.DataFrame:
        """The spectra table: a row a point, with the labels of its spectrum."""
        self.require_free_point_columns()
        table = self.labels.iloc[np.nonzero(self.mask)[0]].reset_index(drop=True)
        z = self.z_ohm[self.mask]
        points = dict(
            zip(POINT_COLUMNS, (self.frequency_hz[self.mask], z.real, z.imag), strict=True)
        )
        return pd.concat([table.pop("spectrum"), pd.DataFrame(points), table], axis=1)

    def plot(self, by: str | None = None) -> "Figure":
        """Nyquist and Bode plots, coloured by the label `by`.

        The default is the first of `soc`, `cycle`, `temperature_c` and `cell` that varies.
        """
        # Imported here, like torch below, so that only those who use it wait for it.
        from eisdl.spectra.overview import overview

        self.require_some("plot")
        if by is None:
            usual = [n for n in ("soc", "cycle", "temperature_c", "cell") if n in self.labels]
            by = next((name for name in usual if self.labels[name].nunique() > 1), "spectrum")
        return overview(self.frequency_hz, self.z_ohm, self._label(by))

    def to_dataset(self, label: str, grid_hz: ArrayLike | None = None) -> "SpectraDataset":
        """A torch `Dataset` of pairs: Z′ and Z″ in ohms as (2, points), and the label.

        By default the grid ascends over the band that every spectrum spans. Give test spectra
        the training dataset's `grid_hz`.
        """
        from eisdl.spectra.dataset import SpectraDataset

        self.require_some("make a dataset of")
        values = self._label(label)
        if (missing := values.isna().to_numpy()).any():
            example = self.name(int(missing.argmax()))
            raise EisdlError(
                f"{missing.sum()} of {len(self)} spectra, such as {example}, have no {label}. "
                f"Leave them out: spectra[spectra.labels[{label!r}].notna()]"
            )
        grid = self._spanned_grid_hz() if grid_hz is None else np.asarray(grid_hz, dtype=float)
        if grid.ndim != 1 or not len(grid) or not (grid > 0).all():
            raise EisdlError("grid_hz must be a list of positive frequencies.")
        return SpectraDataset(grid, self.on_grid(grid), values)

    def require_free_point_columns(self) -> None:
        if clash := [name for name in POINT_COLUMNS if name in self.labels]:
            raise EisdlError(f"A label is named {clash[0]}, as a column of points is. Rename it.")

    def _label(self, name: str) -> pd.Series:
        require_type("The label's name", name, str)
        if name not in self.labels:
            raise unknown_choice("label", name, list(map(str, self.labels)))
        return self.labels[name]

    def _spanned_grid_hz(self) -> Floats:
        grid_hz = self.common_grid_hz(max_points=self.shape[1])
        if (covered := self.covers(grid_hz)).all():
            return grid_hz
        low = np.nanmin(self.frequency_hz, axis=1).max()
        high = np.nanmax(self.frequency_hz, axis=1).min()
        narrowed = grid_hz[(grid_hz >= low) & (grid_hz <= high)]
        if len(narrowed) < 2:
            return grid_hz  # For on_grid to name a spectrum that falls short.
        log.warning(
            "%d short sweeps, such as %s, narrow the grid to %g to %g Hz.",
            *((~covered).sum(), self.name(int(covered.argmin())), narrowed[0], narrowed[-1]),
        )
        return narrowed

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
