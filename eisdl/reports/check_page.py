"""The HTML report of the Kramers-Kronig check."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eisdl.fitting.linkk import MIN_FREQUENCIES, most_elements
from eisdl.fitting.validity import VERDICTS, LinKK, paper_errors
from eisdl.reports.page import Page, new_figure, plain
from eisdl.spectra import Spectra
from eisdl.spectra.plots import nyquist, ohm_unit

_DETAILED = 8
_MAX_DOTS = 5000
_COLOURS = {"pass": "tab:green", "noisy": "tab:orange", "fail": "tab:red"}


def check_page(spectra: Spectra, table: pd.DataFrame, test: LinKK) -> Page:
    """`table` is `test.table(spectra)`."""
    page = Page("Kramers-Kronig check")
    counts = table["verdict"].value_counts()
    meanings = [
        f"no smooth misfit, and every residual within {test.max_residual_pct:g}%",
        f"no smooth misfit, but a residual above {test.max_residual_pct:g}%",
        f"a smooth misfit above {test.max_systematic_pct:g}% (drift, too large a signal, a "
        "wrong sign or too few elements), or no fit at all",
        f"fewer frequencies than {max(MIN_FREQUENCIES, test.elements or 0)}, or a zero impedance",
    ]
    tally = [counts.get(verdict, 0) for verdict in VERDICTS]
    page.table(pd.DataFrame({"verdict": VERDICTS, "spectra": tally, "meaning": meanings}))

    severity = table["verdict"].map({"fail": 0, "noisy": 1, "pass": 2, "untested": 3})
    worst_first = np.lexsort((-table["residual_pct"], severity))
    tested = [row for row in worst_first if table["elements"].iat[row]]
    if len(tested) > 1:
        shown = table.iloc[tested[:: -(-len(tested) // _MAX_DOTS)]]
        page.figure("overview", _overview(shown, test), "A dot a spectrum, and the limits.")
    if tested:
        page.heading("Residuals" if len(tested) <= _DETAILED else "The worst, and a typical one")
    if len(tested) > _DETAILED:
        tested = [*tested[: _DETAILED - 1], tested[(len(tested) + _DETAILED - 1) // 2]]
    for place, row in enumerate(tested, 1):
        elements, verdict = int(table["elements"].iat[row]), table["verdict"].iat[row]
        caption = f"{spectra.name(row)}: {verdict}, with {elements} RC elements."
        page.figure(f"spectrum-{place}", _detail(spectra, row, elements, test), caption)

    page.heading("All spectra, worst first")
    page.table(pd.concat([spectra.labels["spectrum"], table], axis=1).iloc[worst_first])
    return page


def _overview(table: pd.DataFrame, test: LinKK) -> Figure:
    figure = new_figure(7, 3.6)
    ax = figure.subplots()
    for verdict, group in table.groupby("verdict"):
        points = group["max_residual_pct"], group["systematic_pct"]
        ax.scatter(*points, s=10, color=_COLOURS[str(verdict)], label=verdict)
    ax.axvline(test.max_residual_pct, color="grey", linestyle=":")
    ax.axhline(test.max_systematic_pct, color="grey", linestyle=":")
    ax.set_xscale("symlog", linthresh=0.1)
    ax.set_yscale("symlog", linthresh=0.1)
    ax.set(xlabel="Largest residual (%)", ylabel="Smooth misfit (%)")
    ax.set_xlim(0, 2 * max(table["max_residual_pct"].max(), test.max_residual_pct))
    ax.set_ylim(-0.01, 2 * max(table["systematic_pct"].max(), test.max_systematic_pct))
    ax.legend()
    return figure


def _detail(spectra: Spectra, row: int, elements: int, test: LinKK) -> Figure:
    frequency_hz, z = spectra.points(row)
    order = np.argsort(frequency_hz)
    frequency_hz, z = frequency_hz[order], z[order]
    last = max(int(most_elements(frequency_hz[None])[0]), elements)
    curves = np.vstack([test.residuals(frequency_hz[None], z[None], n + 1) for n in range(last)])
    residual = curves[elements - 1]

    figure = new_figure(11, 3.2)
    left, middle, right = figure.subplots(1, 3)
    nyquist(left, z, ohm_unit(z), marker="o", markersize=3, linestyle="", label="measured")
    nyquist(left, z - residual * np.abs(z), ohm_unit(z), color="black", linewidth=1, label="fit")
    left.set_title(plain(spectra.name(row)[-40:]), fontsize="medium")
    middle.semilogx(frequency_hz, 100 * residual.real, ".-", label="real")
    middle.semilogx(frequency_hz, 100 * residual.imag, ".-", label="imaginary")
    middle.axhline(0, color="grey", linewidth=0.5)
    middle.set(xlabel="Frequency (Hz)", ylabel="Residual (% of |Z|)")
    for label, error in zip(
        ("real", "imaginary", "complex"), paper_errors(curves).values(), strict=True
    ):
        right.semilogy(np.arange(1, last + 1), np.maximum(error, 1e-9), ".-", label=label)
    right.axvline(elements, color="grey", linestyle=":")
    right.xaxis.set_major_locator(MaxNLocator(integer=True))
    right.set(xlabel="RC elements", ylabel="Relative error")
    for ax in (left, middle, right):
        ax.legend(fontsize="small")
    return figure
