"""What `state_tiny` adds to the report: the error against frequencies and measuring time."""

from contextlib import suppress

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from eisdl.errors import EisdlError
from eisdl.models.tiny.choice import Columns, Menu
from eisdl.models.tiny.model import StateTiny, temperatures
from eisdl.models.tiny.teacher import Noise
from eisdl.reports.page import Page, new_figure, plain
from eisdl.spectra import Spectra
from eisdl.supervised.band import measured

COUNTS = (1, 2, 3, 4, 6, 8)
# A set that is held to a measuring time has at most this many frequencies, to keep this quick.
MOST_TIMED = 4
# The time limits are this many powers of ten, below that of the whole sweep.
TIMES = 5
DRAWS = 5
MOST_SPECTRA = 500
STYLES = {"Chosen": "C0o-", "Log-spaced": "C1s--", "Random": "C2^:"}


def add_trade_off(
    page: Page, model: StateTiny, spectra: Spectra, noise: Noise, band_hz: list[float] | None
) -> None:
    page.heading("Frequencies and measuring time")
    table = trade_off(model, spectra, noise, band_hz)
    if table.empty:
        page.text("No test spectrum has the whole sweep, so no other frequencies can be compared.")
        return
    target = model.scope.target
    figure = new_figure()
    _draw(figure, table, "Wrong class (%)" if target.discrete else f"MAE of {plain(target.name)}")
    quick = "linear discriminant analysis" if target.discrete else "kernel regression"
    caption = (
        f"Every point is the same quick model, {quick}, and not the saved network. It learns and "
        "chooses on the training cells, and is scored on the test cells (of the first fold, if "
        f"there are several), with any chip noise added to both. Random is the mean of {DRAWS} "
        f"draws. Each frequency takes {model.periods:g} periods."
    )
    page.figure("trade_off", figure, caption)
    page.table(table.drop(columns="Limit (s)"))


def trade_off(
    model: StateTiny, spectra: Spectra, noise: Noise, band_hz: list[float] | None = None
) -> pd.DataFrame:
    """A row for each count, each time limit, the model's own set and the whole sweep."""
    study, rng = model.study, np.random.default_rng(0)
    assert study is not None
    grid_hz = study.grid_hz
    rows = np.flatnonzero(measured(spectra, grid_hz).all(axis=1))
    if not len(rows):
        return pd.DataFrame()
    spectra = spectra[rng.permutation(rows)[:MOST_SPECTRA]]
    z_ohm = noise.added(spectra.on_grid(grid_hz, extrapolate=True), rng)
    test = z_ohm, temperatures(model.thermometer, spectra), study.target.values(spectra)
    each_s = model.periods / grid_hz

    def row(name: str, columns: Columns) -> dict[str, object]:
        return {
            "Set": name,
            "Points": len(columns),
            "Chosen frequencies (Hz)": ", ".join(f"{grid_hz[i]:.3g}" for i in columns),
            "Time (s)": each_s[list(columns)].sum(),
            "Chosen": study.error(columns, *test),
        }

    def compared(name: str, count: int, seconds: float | None) -> dict[str, object]:
        menu = Menu.of(grid_hz, model.periods, count, seconds, band_hz)
        draws = [study.error(menu.random(rng), *test) for _ in range(DRAWS)]
        controls = {"Log-spaced": study.error(menu.log_spaced(), *test), "Random": np.mean(draws)}
        return row(name, menu.greedy(study.cost)) | controls | {"Limit (s)": seconds}

    table = []
    for count in COUNTS:
        # The grid or the band may have too few.
        with suppress(EisdlError):
            table.append(compared("Any time", count, None))
    count, top = min(len(model.scope.grid_hz), MOST_TIMED), np.floor(np.log10(each_s.sum()))
    for seconds in 10 ** np.arange(top - TIMES, top):
        with suppress(EisdlError):
            table.append(compared(f"Within {seconds:g} s", count, seconds))
    own = tuple(np.searchsorted(grid_hz, model.scope.grid_hz).tolist())
    whole = {"Points": len(grid_hz), "Time (s)": each_s.sum(), "Chosen frequencies (Hz)": "all"}
    table += [row("This model's", own), row("Whole sweep", study.sweep) | whole]
    return pd.DataFrame(table).astype({"Limit (s)": float})


def _draw(figure: Figure, table: pd.DataFrame, error: str) -> None:
    """`table` is from `trade_off`."""
    by_count, by_time = figure.subplots(1, 2, sharey=True)
    own, whole = table.iloc[-2], table.iloc[-1]
    counted, timed = table[table["Set"] == "Any time"], table[table["Limit (s)"].notna()]
    for ax, rows, x, own_x in (
        (by_count, counted, "Points", own["Points"]),
        (by_time, timed, "Limit (s)", own["Time (s)"]),
    ):
        for name, style in STYLES.items():
            ax.plot(rows[x], rows[name], style, label=name, markersize=4)
        ax.plot(own_x, own["Chosen"], "k*", markersize=11, label="This model's frequencies")
        label = f"Whole sweep: {whole['Points']} points, {whole['Time (s)']:,.0f} s"
        ax.axhline(whole["Chosen"], color="0.5", linewidth=1, label=label)
    by_count.set(xlabel="Frequencies", ylabel=error)
    points = f" for {timed['Points'].iloc[0]} frequencies" if len(timed) else ""
    by_time.set(xlabel=f"Measuring time allowed{points} (s)", xscale="log")
    by_count.legend(fontsize="small")
