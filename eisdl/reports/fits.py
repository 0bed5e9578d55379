"""Plots of fitted circuits, from the table that `fit` or an ECM model's `predict` returns."""

import os

import numpy as np
import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.errors import require_type
from eisdl.fitting.curves import circuits_of
from eisdl.fitting.tally import Tally, flagged
from eisdl.reports.browser import add_browser, unit_name
from eisdl.reports.page import Page, new_figure, plain
from eisdl.spectra import Spectra
from eisdl.spectra.plots import bode, nyquist, ohm_unit
from eisdl.writing.atomic import PathLike

_MOST_POINTS = 3000
_MOST_PANELS = 24


def plot_fits(
    spectra: Spectra, fits: pd.DataFrame, path: PathLike, circuit: str | Circuit | None = None
) -> None:
    """Write an HTML report on `fits`. A table with a `circuit` column needs no `circuit`."""
    require_type("spectra", spectra, Spectra)
    require_type("fits", fits, pd.DataFrame)
    require_type("path", path, os.PathLike)
    spectra.require_some("plot")
    circuits = circuits_of(spectra, fits, circuit)
    page = Page("Circuit fits")
    residual = fits["residual_pct"].dropna()
    page.text(
        f"{fits['converged'].sum():,} of {len(fits):,} fits converged. "
        + (f"The median residual is {residual.median():.3g}%." if len(residual) else "")
    )
    add_verdicts(page, fits)
    if names := sorted({*" ".join(fits.get("ambiguous", pd.Series()).dropna()).split()}):
        page.text(
            f"{', '.join(names)} change in another circuit that these spectra do not rule out. "
            "Their error bars hold only if this circuit is the right one."
        )
    if (count := len(set(circuits))) > 1:
        page.text(
            f"They use {count} different circuits. A parameter of one name need not mean the same "
            "in each, so read its trend with care."
        )
    add_browser(page, spectra, fits, circuits)
    add_bad_fits(page, fits)
    page.heading("Table")
    page.table(fits)
    page.write(path)


def add_verdicts(page: Page, fits: pd.DataFrame) -> None:
    """Count the misfits and the Lin-KK failures. `add_bad_fits` lists them all."""
    if flagged(fits):
        for line in Tally().add(fits).lines() or ["No fit is a misfit, and none fails Lin-KK."]:
            page.text(line)


def add_bad_fits(page: Page, fits: pd.DataFrame) -> None:
    titles = {"misfit": "Misfits, worst first", "lin_kk": "Spectra that fail Lin-KK"}
    shown = ("spectrum", "cell", "cycle", "soc", "temperature_c", "residual_pct", *titles)
    for flag, marked in flagged(fits).items():
        if marked.any():
            page.heading(titles[flag])
            own = fits.loc[marked, [name for name in shown if name in fits]]
            page.table(own.sort_values("residual_pct", ascending=False), in_box=True)


def add_overlays(
    page: Page, spectra: Spectra, fits: pd.DataFrame, circuit: Circuit, caption: str
) -> None:
    """The best, median and worst fit, as a still figure."""
    residual = fits["residual_pct"].to_numpy()
    order = np.argsort(residual)[: np.isfinite(residual).sum()]
    if not len(order):
        page.text("No spectrum could be fitted.")
        return
    picks = {order[len(order) // 2]: "Median", order[-1]: "Worst", order[0]: "Best"}
    rows = sorted(picks, key=residual.__getitem__)
    figure = new_figure(11, 3.1 * len(rows))
    for row, axes in zip(rows, figure.subplots(len(rows), 3, squeeze=False), strict=True):
        frequency, z = spectra.points(row)
        dense = np.geomspace(frequency.min(), frequency.max(), 300)
        curve = circuit.impedance(fits[circuit.parameter_names].iloc[row].to_numpy(float), dense)
        unit = ohm_unit(z)
        dots = {"marker": "o", "ls": "", "ms": 4, "mfc": "none", "label": "data"}
        for x, y, style in ((frequency, z, dots), (dense, curve, {"label": "fit"})):
            nyquist(axes[0], y, unit, **style)
            bode(axes[1], axes[2], x, y, unit, **style)
        rank = f"{picks[row]}: " if len(order) > 1 else ""
        title = f"{rank}{plain(spectra.name(row)[-40:])}, residual {residual[row]:.3g}%"
        axes[1].set_title(title, fontsize=10)
    figure.axes[0].legend()
    page.figure("fits", figure, f"{caption}: Nyquist plot, modulus and phase.")


def add_parameters(page: Page, fits: pd.DataFrame, circuit: Circuit, caption: str) -> None:
    """Each parameter against SOC, or else against cycle or position, as a still figure."""
    fits = fits.iloc[:: -(-len(fits) // _MOST_POINTS)]
    numbers = fits.select_dtypes("number")
    axis = next((x for x in ("soc", "cycle") if x in numbers and numbers[x].nunique() > 1), None)
    x = np.arange(1, len(fits) + 1) if axis is None else fits[axis].to_numpy(float)
    x_label = {"soc": "SOC (%)", "cycle": "Cycle", None: "Spectrum"}[axis]
    cells = fits["cell"].fillna("") if "cell" in fits else pd.Series("", fits.index)
    groups = cells.unique() if cells.nunique() <= 10 else [None]
    doubted = fits["unidentifiable"].str.split()
    pooled = fits.get("pooled", pd.Series("", fits.index)).str.split()

    names = circuit.parameter_names[:_MOST_PANELS]
    lines = -(-len(names) // 4)
    figure = new_figure(11, 2.4 * lines)
    for index, name in enumerate(names):
        ax, y = figure.add_subplot(lines, 4, index + 1), fits[name].to_numpy(float)
        weak = np.array([name in listed for listed in doubted])
        lent = np.array([name in listed for listed in pooled]) & ~weak
        for colour, cell in enumerate(groups):
            own = np.ones(len(x), bool) if cell is None else (cells == cell).to_numpy()
            firm = own & ~weak & ~lent
            ax.plot(x[firm], y[firm], ".", color=f"C{colour}", alpha=0.7)
            ax.plot(x[own & lent], y[own & lent], "o", color=f"C{colour}", mfc="none", ms=4)
            ax.plot(x[own & weak], y[own & weak], "x", color=f"C{colour}", alpha=0.4, ms=4)
        unit = circuit.units[index]
        shown = f" ({unit_name(unit)})" if unit_name(unit) else ""
        ax.set(xlabel=x_label, title=name + shown)
        positive = y[y > 0]
        if len(positive) and unit != "exponent" and positive.max() > 30 * positive.min():
            ax.set_yscale("log")
    if len(groups) > 1:
        labels = [f"cell {plain(str(cell)[:20])}" for cell in groups]
        figure.legend(figure.axes[0].lines[::3], labels, loc="outside upper center", ncols=5)
    ring = ", and a ring one that rests mainly on the batch" if "pooled" in fits else ""
    page.figure(
        "parameters", figure, f"{caption}. A cross marks one that is not identifiable{ring}."
    )
