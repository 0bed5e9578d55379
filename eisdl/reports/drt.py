"""The DRT report: a map against a label, γ with its band, the rebuilt spectrum, and the peaks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eisdl.analysis.drt.grid import PER_DECADE, STEP, Counts, tau_s
from eisdl.analysis.drt.peaks import MIN_SHARE, drt_peaks
from eisdl.analysis.drt.table import STATUSES, first_rows, numbers
from eisdl.reports.page import Page, new_figure, plain
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.spectra.plots import nyquist, ohm_unit

_AXES = {"soc": "SOC (%)", "cycle": "Cycle", "temperature_c": "Temperature (°C)"}
_DETAILED = 8
_MOST_MAP_ROWS = 60
_MOST_POINTS = 3000
# A process gets a trend if this share of the spectra show it.
_COMMON, _MOST_PROCESSES = 0.15, 5
_TREND_COLUMNS = ("tau_s", "resistance_ohm", "resistance_stderr_ohm")


def add_drt(
    page: Page,
    spectra: Spectra,
    table: pd.DataFrame,
    owner: Counts,
    labels: list[str],
    min_share: float = MIN_SHARE,
) -> None:
    """`table` and `owner` are from `drt_table`. Each of `labels` gets a map."""
    each = table.iloc[first_rows(owner)].reset_index(drop=True)
    tally = [(each["status"] == name).sum() for name in STATUSES]
    page.table(
        pd.DataFrame({"status": [*STATUSES], "spectra": tally, "since": [*STATUSES.values()]})
    )
    answered = np.flatnonzero(each["residual_pct"].notna())
    sound = (table["status"] == "ok").to_numpy() & table["in_band"].to_numpy()
    for place, name in enumerate(labels, 1):
        values = numbers(spectra.labels[name]).to_numpy()[owner]
        if len(np.unique(values[(kept := sound & ~np.isnan(values))])) > 1:
            figure = new_figure(7, 3.6)
            draw_map(figure.subplots(), table[kept], values[kept], name)
            caption = f"The mean γ in the measured band against {name}, of the spectra that are ok."
            page.figure(f"map-{place}", figure, caption)

    peaks = drt_peaks(table, min_share=min_share)
    for place, name in enumerate(labels, 1):
        if figure_of_trends := _trends(spectra, each, peaks, name):
            caption = (
                f"The ohmic resistance and each common process against {name}, with one standard "
                "error on the peaks. A line joins a cell's spectra under like conditions. "
                "A cross marks a misfit: the peaks fit that spectrum poorly."
            )
            page.figure(f"trends-{place}", figure_of_trends, caption)

    if len(answered) > _DETAILED:
        page.heading(f"{_DETAILED - 1} of the spectra, and the worst fit")
        worst = each["residual_pct"].idxmax()
        key = numbers(spectra.labels[labels[0]]).to_numpy() if labels else np.arange(len(each))
        others = answered[answered != worst]
        others = others[np.argsort(key[others], kind="stable")]
        answered = np.r_[others[np.linspace(0, len(others) - 1, _DETAILED - 1).astype(int)], worst]
    for place, row in enumerate(answered, 1):
        own = table[owner == row]
        caption = "{spectrum}: {status}, by the {method}, with a residual of {residual_pct:.3g}%."
        figure = _detail(*spectra.points(int(row)), own)
        page.figure(f"spectrum-{place}", figure, caption.format_map(each.iloc[row]))
    page.heading("Peaks")
    page.table(peaks)


def draw_gamma(ax: Axes, own: pd.DataFrame, unit: tuple[float, str], **style: object) -> None:
    """One spectrum's γ and band, within the measured band."""
    shown = own[own["in_band"]]
    gamma, low, high = (shown[f"gamma{end}_ohm"] / unit[0] for end in ("", "_low", "_high"))
    [line] = ax.plot(shown["tau_s"], gamma, **style)  # type: ignore[arg-type]
    ax.fill_between(shown["tau_s"], low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.set(xscale="log", xlabel="τ (s)", ylabel=f"γ ({unit[1]})")


def draw_map(ax: Axes, table: pd.DataFrame, values: Floats, name: str) -> None:
    """The mean γ at each τ and each of `values`, which has a number for each row of `table`."""
    if len(np.unique(values)) > _MOST_MAP_ROWS:
        step = np.ptp(values) / (_MOST_MAP_ROWS - 1)
        values = values.min() + step * np.round((values - values.min()) / step)
    nodes = np.round(PER_DECADE * np.log10(table["tau_s"].to_numpy())).astype(int)
    size, unit = ohm_unit(table["gamma_ohm"].to_numpy())
    means = (table["gamma_ohm"] / size).groupby([values, nodes]).mean().unstack()
    means = means.reindex(columns=range(nodes.min(), nodes.max() + 1))
    levels = means.index.to_numpy(float)
    middles = (levels[1:] + levels[:-1]) / 2
    edges = np.r_[2 * levels[0] - middles[0], middles, 2 * levels[-1] - middles[-1]]
    # A tail would otherwise take all the colours.
    top = np.nanquantile(means.abs(), 0.97)
    tau = tau_s(np.arange(nodes.min(), nodes.max() + 2) - 0.5)
    mesh = ax.pcolormesh(tau, edges, means, cmap="RdBu_r", vmin=-top, vmax=top)
    ax.figure.colorbar(mesh, ax=ax, label=f"γ ({unit})", extend="both")
    ax.set(xscale="log", xlabel="τ (s)", ylabel=_AXES.get(name, plain(name)))


def rebuilt(own: pd.DataFrame, frequency_hz: Floats) -> Complexes:
    """R∞ + jωL + ∫ γ / (1 + jωτ) d ln τ, from one spectrum's rows."""
    s = 2j * np.pi * frequency_hz
    arcs = own["gamma_ohm"].to_numpy() / (1 + s[:, None] * own["tau_s"].to_numpy())
    return own["r_inf_ohm"].iat[0] + s * own["inductance_h"].iat[0] + np.trapezoid(arcs, dx=STEP)


def _trends(spectra: Spectra, each: pd.DataFrame, peaks: pd.DataFrame, name: str) -> Figure | None:
    """Resistances above, and time constants below, of the spectra that are ok."""
    others = [x for x in ("cell", *_AXES) if x in spectra.labels and x != name]
    conditions = spectra.labels[others].assign(_one=0)
    points = pd.DataFrame(
        {
            "spectrum": each["spectrum"],
            "x": numbers(spectra.labels[name]),
            "line": conditions.groupby([*conditions], dropna=False).ngroup(),
            "colour": pd.factorize(conditions.iloc[:, 0])[0] % 10,
            "ohmic": each["r_ohmic_ohm"],
        }
    )[each["status"] == "ok"].drop_duplicates("spectrum")
    if points["x"].nunique() < 2:
        return None
    points = points.sort_values("x").iloc[:: -(-len(points) // _MOST_POINTS)]
    shown = peaks[["spectrum", "process", "misfit", *_TREND_COLUMNS]]
    found = points.merge(shown.dropna(), on="spectrum")
    counts = found["process"].value_counts().head(_MOST_PROCESSES)
    common = sorted(counts.index[counts >= _COMMON * len(points)])
    figure = new_figure(2.6 * (1 + len(common)) + 0.6, 5)
    axes = figure.subplots(2, 1 + len(common), sharex=True, squeeze=False)
    _draw_lines(axes[0, 0], points, "ohmic")
    axes[0, 0].set(title="Ohmic", ylabel="Resistance (Ω)", xlabel=_AXES.get(name, plain(name)))
    axes[0, 0].tick_params(labelbottom=True)
    axes[1, 0].set_visible(False)
    for (above, below), process in zip(axes.T[1:], common, strict=True):
        own = found[found["process"] == process]
        errors = own["resistance_stderr_ohm"]
        _draw_lines(above, own, "resistance_ohm")
        poor = own[own["misfit"]]
        above.plot(poor["x"], poor["resistance_ohm"], "kx", ms=4, mew=0.6)
        above.set_autoscale_on(False)
        above.errorbar(own["x"], own["resistance_ohm"], errors, ls="", c="0.8", lw=0.6, zorder=0)
        above.set(title=f"Process {process}")
        _draw_lines(below, own, "tau_s")
        below.set(yscale="log", ylabel="τ (s)", xlabel=_AXES.get(name, plain(name)))
    return figure


def _draw_lines(ax: Axes, points: pd.DataFrame, column: str) -> None:
    joined = points.groupby("line").filter(lambda line: len(line) > 1)
    for _, line in joined.groupby("line"):
        ax.plot(line["x"], line[column], color=f"C{line['colour'].iat[0]}", lw=0.6, alpha=0.6)
    ax.scatter(points["x"], points[column], s=5, c=[f"C{colour}" for colour in points["colour"]])
    ax.autoscale_view()


def _detail(frequency_hz: Floats, z: Complexes, own: pd.DataFrame) -> Figure:
    figure, unit, order = new_figure(11, 3.2), ohm_unit(z), np.argsort(frequency_hz)
    left, middle, right = figure.subplots(1, 3)
    draw_gamma(left, own, unit, label="γ and its 90% band")
    tops = own[own["peak_resistance_ohm"].notna()]
    left.plot(tops["tau_s"], tops["gamma_ohm"] / unit[0], "kv", ms=4, label="significant peak")
    fine = rebuilt(own, np.geomspace(frequency_hz.min(), frequency_hz.max(), 300))
    nyquist(middle, z, unit, marker="o", markersize=3, linestyle="", label="measured")
    nyquist(middle, fine, unit, color="black", linewidth=1, label="rebuilt")
    residual = (100 * (z - rebuilt(own, frequency_hz)) / np.abs(z))[order]
    right.semilogx(frequency_hz[order], residual.real, ".-", label="real")
    right.semilogx(frequency_hz[order], residual.imag, ".-", label="imaginary")
    right.axhline(0, color="grey", linewidth=0.5)
    right.set(xlabel="Frequency (Hz)", ylabel="Residual (% of |Z|)")
    for ax in (left, middle, right):
        ax.legend(fontsize="small")
    return figure
