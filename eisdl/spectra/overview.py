"""One figure of many spectra: Nyquist and Bode plots, coloured by a label."""

import io
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from eisdl.spectra.plots import bode, nyquist, ohm_unit

MOST_CURVES = 500
MOST_IN_LEGEND = 20
_NO_LABEL = (0.6, 0.6, 0.6, 1.0)


class _InlineFigure(Figure):
    """A notebook shows a cell's value and then each open figure, so this one closes once shown."""

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display

        png = io.BytesIO()
        self.savefig(png, format="png")
        display(Image(png.getvalue()))
        plt.close(self)


def overview(
    frequency_hz: NDArray[np.float64], z_ohm: NDArray[np.complex128], label: pd.Series
) -> Figure:
    """A pyplot figure of (N, F) spectra, with a value of `label` each."""
    kind = _InlineFigure if "inline" in mpl.get_backend() else Figure
    figure = plt.figure(figsize=(10, 4.5), layout="constrained", FigureClass=kind)
    axes = figure.subplot_mosaic([["nyquist", "modulus"], ["nyquist", "phase"]])
    rows = np.arange(len(label))
    if len(rows) > MOST_CURVES:
        # At random, since a fixed step could fall in with the steps of a label.
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_CURVES, replace=False))
        figure.suptitle(f"{MOST_CURVES} of {len(label):,} spectra")
    is_number = label.dtype.kind in "iuf" and label.nunique() > 1
    colours = (_with_colour_bar if is_number else _with_legend)(figure, label.iloc[rows])
    for ax in axes.values():
        ax.set_prop_cycle(color=colours)

    order = np.argsort(frequency_hz[rows], axis=1)
    frequency_hz = np.take_along_axis(frequency_hz[rows], order, axis=1)
    z_ohm = np.take_along_axis(z_ohm[rows], order, axis=1)
    unit = ohm_unit(z_ohm)
    style: dict[str, Any] = {"linewidth": 0.8, "marker": ".", "markersize": 2.5}
    nyquist(axes["nyquist"], z_ohm, unit, **style)
    bode(axes["modulus"], axes["phase"], frequency_hz, z_ohm, unit, **style)
    axes["modulus"].set_xlabel("")
    return figure


def _with_colour_bar(figure: Figure, label: pd.Series) -> list[Any]:
    values = np.ma.masked_invalid(label.to_numpy(dtype=float, na_value=np.nan))
    scale = ScalarMappable(Normalize(), mpl.colormaps["viridis"].with_extremes(bad=_NO_LABEL))
    colours = list(scale.to_rgba(values))
    figure.colorbar(scale, ax=figure.axes, label=_plain(label.name))
    return colours


def _with_legend(figure: Figure, label: pd.Series) -> list[Any]:
    codes, names = pd.factorize(label.astype(str).where(label.notna()))
    palette = mpl.colormaps["tab10" if len(names) <= 10 else "tab20"]
    if 0 < len(names) <= MOST_IN_LEGEND:
        lines = [Line2D([], [], color=palette(code)) for code in range(len(names))]
        title = _plain(label.name)
        figure.legend(lines, list(map(_plain, names)), title=title, loc="outside right upper")
    return [palette(code % palette.N) if code >= 0 else _NO_LABEL for code in codes.tolist()]


def _plain(text: object) -> str:
    """Short, and with no dollar sign for matplotlib to take as mathematics."""
    words = str(text)
    return (words if len(words) <= 30 else f"…{words[-29:]}").replace("$", r"\$")
