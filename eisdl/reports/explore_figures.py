"""The figures of the exploratory report."""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy import stats

from eisdl.analysis.features import hertz, normalised, pearson
from eisdl.analysis.mca import Mca
from eisdl.reports.page import new_figure, plain
from eisdl.spectra import Complexes, Floats
from eisdl.spectra.plots import bode, nyquist, ohm_unit

_MOST_CURVES = 240
_MOST_CELLS = 12
_MARKERS = "os^vD<>PX*ph"


@dataclass(frozen=True)
class View:
    """(N, F) spectra on one grid, and (N,) labels. With no `target`, colours tell cells apart."""

    grid_hz: Floats
    z_ohm: Complexes
    cells: pd.Series
    target: str
    values: Floats
    temperature_c: pd.Series

    @property
    def shades(self) -> Floats:
        return self.values if self.target else pd.factorize(self.cells)[0].astype(float)

    @property
    def palette(self) -> ScalarMappable:
        return ScalarMappable(Normalize(self.shades.min(), self.shades.max()), "viridis")

    def rows_by_cell(self) -> dict[str, np.ndarray]:
        return self.cells.groupby(self.cells.to_numpy(), sort=False).indices

    def add_scale(self, figure: Figure) -> Figure:
        if self.target:
            figure.colorbar(self.palette, ax=figure.axes, label=plain(self.target), aspect=30)
        return figure


def overview(view: View) -> Figure:
    figure, unit = new_figure(11, 3.6), ohm_unit(view.z_ohm)
    left, middle, right = figure.subplots(1, 3)
    colours = view.palette.to_rgba(view.shades)
    for row in _some(np.arange(len(colours)), _MOST_CURVES):
        nyquist(left, view.z_ohm[row], unit, color=colours[row], linewidth=0.7)
        bode(middle, right, view.grid_hz, view.z_ohm[row], unit, color=colours[row], linewidth=0.7)
    return view.add_scale(figure)


def by_cell(view: View) -> Figure:
    cells = view.rows_by_cell()
    figure, axes = _panels(min(len(cells), _MOST_CELLS))
    (size, unit), colours = ohm_unit(view.z_ohm), view.palette.to_rgba(view.shades)
    for ax, (cell, rows) in zip(axes, cells.items(), strict=False):
        for row in _some(rows, 40):
            z = view.z_ohm[row] / size
            ax.plot(z.real, -z.imag, color=colours[row], linewidth=0.7)
        ax.set_title(_short(cell), fontsize="medium")
    figure.supxlabel(f"Z′ ({unit})", fontsize="medium")
    figure.supylabel(f"−Z″ ({unit})", fontsize="medium")
    if len(cells) > _MOST_CELLS:
        figure.suptitle(f"The first {_MOST_CELLS} of {len(cells)} cells")
    return view.add_scale(figure)


def planes(view: View, pca: Floats, shares: Floats, lda: Floats | None) -> Figure:
    figure = new_figure(10, 3.4)
    axes = figure.subplots(1, 1 if lda is None else 2, squeeze=False)[0]
    colours, cells = view.palette.to_rgba(view.shades), view.rows_by_cell()
    if len(cells) > _MOST_CELLS:
        cells = {"all": np.arange(len(pca))}
    for ax, plane in zip(axes, [pca] if lda is None else [pca, lda], strict=True):
        for marker, rows in zip(cycle(_MARKERS), cells.values()):
            ax.scatter(*plane[rows].T, s=14, c=colours[rows], marker=marker, linewidths=0)
        ax.set(xlabel="LD 1", ylabel="LD 2")
    axes[0].set(xlabel=f"PC 1 ({shares[0]:.0%})", ylabel=f"PC 2 ({shares[1]:.0%})")
    if len(cells) > 1:
        names = [_short(cell) for cell in cells]
        figure.legend(axes[0].collections, names, loc="outside left upper", fontsize="small")
    return view.add_scale(figure)


def mca_components(view: View, result: Mca) -> Figure:
    cell, components = next(iter(result.components.items()))
    figure, axes = _panels(min(components.shape[1], 8))
    for index, ax in enumerate(axes):
        ax.plot(result.values[cell], components[:, index], ".", markersize=4)
        means = pd.Series(components[:, index]).groupby(result.values[cell]).mean()
        ax.plot(means.index, means, color="black", linewidth=1)
        ax.set_title(f"Component {index + 1}", fontsize="medium")
    figure.supxlabel(plain(view.target), fontsize="medium")
    return figure


def mca_fits(view: View, result: Mca) -> Figure:
    figure, axes = _panels(min(len(result.fits), _MOST_CELLS))
    for ax, fit in zip(axes, result.fits.itertuples(), strict=False):
        values = result.values[fit.cell]
        ends = np.array([values.min(), values.max()])
        ax.plot(values, result.components[fit.cell][:, 0], ".", markersize=4)
        ax.plot(ends, fit.intercept + fit.slope * ends, color="black", linewidth=1)
        ax.set_title(f"{_short(fit.cell)}: r = {fit.r:.3f}", fontsize="medium")
    figure.supxlabel(plain(view.target), fontsize="medium")
    return figure


def mca_errors(view: View, result: Mca) -> Figure:
    figure, errors = new_figure(9, 3.2), result.errors
    left, right = figure.subplots(1, 2)
    sigma = max(result.sigma, 1e-9)
    span = errors.mean() + sigma * np.linspace(-4, 4, 101)
    left.hist(
        errors,
        bins=np.linspace(min(span[0], errors.min()), max(span[-1], errors.max()), 30),
        density=True,
    )
    left.plot(span, stats.norm.pdf(span, errors.mean(), sigma), color="black")
    left.set(xlabel=f"Error in {plain(view.target)}", ylabel="Density")
    quantiles, ordered = stats.probplot(errors, fit=False)
    right.plot(quantiles, ordered, ".", markersize=4)
    right.plot(quantiles, errors.mean() + sigma * quantiles, color="black", linewidth=1)
    right.set(xlabel="Gaussian quantile", ylabel="Error quantile")
    return figure


def heatmaps(view: View, panels: dict[str, np.ndarray]) -> Figure:
    across = min(len(panels), 3)
    down = -(-len(panels) // across)
    figure = new_figure(3.6 * across + 1.6, 3.6 * down + 0.6)
    ticks = np.unique(np.linspace(0, max(len(view.grid_hz) - 3, 0), 6).round().astype(int))
    marks = {tick: hertz(view.grid_hz[tick]) for tick in ticks.tolist()}
    columns = np.abs(view.z_ohm)
    if view.target:
        columns = np.column_stack([columns, view.values])
        marks[len(view.grid_hz)] = _short(view.target)
    for place, (title, rows) in enumerate(panels.items(), 1):
        ax, x = figure.add_subplot(down, across, place), normalised(columns[rows])
        image = ax.imshow(x.T @ x / len(x), vmin=-1, vmax=1, cmap="RdBu_r")
        ax.set_xticks(list(marks), marks.values(), rotation=90, fontsize="small")
        ax.set_yticks(list(marks), marks.values(), fontsize="small")
        ax.set_title(title, fontsize="medium")
    figure.colorbar(image, ax=figure.axes, label="Pearson r", aspect=30)
    return figure


def pair_grid(view: View) -> Figure:
    size, unit = ohm_unit(view.z_ohm)
    modulus = np.abs(view.z_ohm) / size
    best = np.sort(np.argsort(-np.abs(pearson(modulus, view.values)))[:4])
    columns = [*modulus[:, best].T, view.values]
    names = [*(f"{hertz(view.grid_hz[index])} ({unit})" for index in best), _short(view.target)]
    figure, colours = Figure(figsize=(9, 8)), view.palette.to_rgba(view.shades)
    figure.subplots_adjust(0.09, 0.07, 0.99, 0.99, 0.08, 0.08)
    for (row, column), ax in np.ndenumerate(figure.subplots(len(names), len(names), sharex="col")):
        x, y = columns[column], columns[row]
        if row == column:
            ax.stairs(
                *np.histogram(x.astype(np.float32).astype(float), 20), fill=True, color="grey"
            )
            ax.set_yticks([])
        else:
            ax.scatter(x, y, s=5, c=colours, linewidths=0)
            slope = pearson(x[:, None], y)[0] * y.std() / (x.std() or 1.0)
            ends = np.array([x.min(), x.max()])
            ax.plot(ends, y.mean() + slope * (ends - x.mean()), color="black", linewidth=0.8)
        ax.set(xlabel=names[column], ylabel=names[row])
        ax.label_outer()
    return figure


def information(table: pd.DataFrame) -> Figure:
    figure = new_figure(10, 3.4)
    left, right = figure.subplots(1, 2)
    for part, rows in table.sort_values("frequency_hz").groupby("part"):
        left.semilogx(rows["frequency_hz"], rows["information_bits"], ".-", label=part)
        right.semilogx(rows["frequency_hz"], rows["pearson_r"], ".-")
    left.set(xlabel="Frequency (Hz)", ylabel="Mutual information (bits)")
    right.set(xlabel="Frequency (Hz)", ylabel="Pearson r", ylim=(-1, 1))
    left.legend(fontsize="small")
    return figure


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    across = min(count, 4)
    down = -(-count // across)
    figure = new_figure(2.4 * across + 1, 2.2 * down + 0.5)
    axes = list(figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).flat)
    for ax in axes[count:]:
        ax.remove()
    return figure, axes[:count]


def _some(rows: np.ndarray, most: int) -> np.ndarray:
    """A seeded sample, since every nth row could pick the same label each time."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


def _short(label: object) -> str:
    return plain(str(label)[-20:])
