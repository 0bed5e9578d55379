"""Draw the manual's figures from the public datasets, which `eisdl data all` downloads."""

import argparse
import io
import json
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

import eisdl
from eisdl.comparison.report import draw_forest
from eisdl.comparison.runs import read_runs
from eisdl.comparison.tasks import tasks_of
from eisdl.reports.drt import draw_gamma, draw_map
from eisdl.writing.atomic import atomic_path

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "figures"
LABELS = {"soc": "SOC, %", "cycle": "Cycle", "temperature_c": "Temperature, °C"}
FIGURES: dict[str, Callable[[Figure], None]] = {}


def drawing(draw: Callable[[Figure], None]) -> Callable[[Figure], None]:
    FIGURES[draw.__name__] = draw
    return draw


@contextmanager
def trained(overrides: str, multirun: bool = False) -> Iterator[Path]:
    """The folder of a run or sweep, deleted afterwards."""
    with TemporaryDirectory() as scratch:
        place = f"hydra.{'sweep' if multirun else 'run'}.dir='{Path(scratch, 'run').as_posix()}'"
        yield eisdl.train([*overrides.split(), "logger=csv", place], multirun=multirun)


def where(spectra: eisdl.Spectra, query: str) -> eisdl.Spectra:
    return spectra[np.asarray(spectra.labels.eval(query))]


def colours(axes: Axes, values: pd.Series) -> Any:
    """A colour for each value of a label, with its bar beside `axes`."""
    scale = ScalarMappable(Normalize(values.min(), values.max()), colormaps["viridis"])
    axes.figure.colorbar(scale, ax=axes, label=LABELS[str(values.name)])
    return scale.to_rgba(values.to_numpy(float))


def nyquist(axes: Axes, z_ohm: Any, *style: str, **options: Any) -> None:
    axes.plot(1e3 * z_ohm.real, -1e3 * z_ohm.imag, *style, **options)
    axes.set(xlabel="Z′, mΩ", ylabel="−Z″, mΩ")
    axes.set_aspect("equal", adjustable="datalim")


def overlay(axes: Axes, spectra: eisdl.Spectra, fits: pd.DataFrame, text: str, by: str) -> None:
    """Measured points, and the line of each one's fitted circuit."""
    circuit = eisdl.Circuit(text)
    parameters = fits[list(circuit.parameter_names)].to_numpy()
    for row, colour in enumerate(colours(axes, spectra.labels[by])):
        frequency_hz, z_ohm = spectra.points(row)
        fine_hz = np.geomspace(frequency_hz.min(), frequency_hz.max(), 200)
        nyquist(axes, z_ohm, "o", color=colour, markersize=3)
        nyquist(axes, circuit.impedance(parameters[row], fine_hz), color=colour, linewidth=1)


@drawing
def readme(figure: Figure) -> None:
    spectra = where(eisdl.load_dataset("perugia"), "cell == '06' and cycle == 4")
    spectra = where(spectra, "soc in [10, 20, 50, 100]")
    with trained("model=ecm_unsupervised data=perugia") as run:
        fits = eisdl.load_model(run).predict(spectra, refine=False)
    overlay(figure.subplots(), spectra, fits, "energy2023", "soc")


@drawing
def data(figure: Figure) -> None:
    spectra = where(eisdl.load_dataset("lfp"), "cell == 'B11' and cycle == 1 and soc < 100")
    left, right = figure.subplots(1, 2)
    for row, colour in enumerate(colours(right, spectra.labels["soc"])):
        frequency_hz, z_ohm = spectra.points(row)
        nyquist(left, z_ohm, color=colour, linewidth=1)
        right.semilogx(frequency_hz, np.angle(z_ohm, deg=True), color=colour, linewidth=1)
    right.set(xlabel="Frequency, Hz", ylabel="Phase, °")


@drawing
def analysis(figure: Figure) -> None:
    table = eisdl.check(eisdl.load_dataset("panasonic"))
    axes = figure.subplots()
    for verdict, style in {"pass": "C0o", "noisy": "C1s", "fail": "C3x"}.items():
        rows = table[table["verdict"] == verdict]
        axes.semilogy(rows["temperature_c"], rows["residual_pct"], style, label=verdict, alpha=0.7)
    axes.set(xlabel=LABELS["temperature_c"], ylabel="RMS Lin-KK residual, %")
    axes.legend()


@drawing
def circuits(figure: Figure) -> None:
    spectra = where(eisdl.load_dataset("zhang"), "cell == '35C01'")[::10]
    fits = eisdl.fit(spectra, "two_arc")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    overlay(left, spectra[::12], fits[::12], "two_arc", "cycle")
    for name in ("R0", "R1", "R2"):
        value, error = 1e3 * fits[name], 1e3 * fits[f"{name}_stderr"]
        right.errorbar(fits["cycle"], value, error, fmt=".", linewidth=1, label=name)
    right.set(xlabel=LABELS["cycle"], ylabel="Resistance, mΩ")
    right.legend()


@drawing
def report(figure: Figure) -> None:
    from playwright.sync_api import sync_playwright

    if (chromium := shutil.which("chromium")) is None:
        raise eisdl.EisdlError("The report's screenshot needs chromium on PATH.")
    spectra = where(eisdl.load_dataset("zhang"), "cell in ['25C05', '35C01', '35C02']")[::8]
    with TemporaryDirectory() as scratch, sync_playwright() as driver:
        path = Path(scratch, "fits.html")
        eisdl.plot_fits(spectra, eisdl.fit(spectra, "two_arc"), path, "two_arc")
        browser = driver.chromium.launch(executable_path=chromium)
        page = browser.new_page(viewport={"width": 1100, "height": 1200})
        page.goto(path.as_uri())
        page.select_option("#sort", label="residual, worst first")
        page.select_option("#quantity", "R2")
        image = Image.open(io.BytesIO(page.locator("#browser").screenshot()))
    figure.set_size_inches(image.width / 100, image.height / 100)
    figure.figimage(np.asarray(image))


@drawing
def models(figure: Figure) -> None:
    with trained("model=discriminant data=lfp split.test_cells=[B10,B11]") as run:
        table = pd.read_csv(run / "predictions.csv")
    for axes, (cell, rows) in zip(figure.subplots(1, 2), table.groupby("cell"), strict=True):
        axes.plot([0, 100], [0, 100], color="0.7", linewidth=1, label="truth")
        axes.vlines(rows["soc"], rows["soc_low"], rows["soc_high"], "C1", label="90% interval")
        axes.plot(rows["soc"], rows["soc_pred"], "C0.", label="estimate")
        axes.set(title=f"Cell {cell}", xlabel="True SOC, %", ylabel="Predicted SOC, %")
    axes.legend()


@drawing
def state(figure: Figure) -> None:
    folds = "task.protocol=k_fold split.folds=3 task.refit=false"
    with trained(f"model=state data=zhang target=soh {folds}") as run:
        table = pd.read_csv(run / "predictions.csv")
    cells = table[table["fold"] == table["fold"].iloc[0]].groupby("cell")
    for axes, (cell, rows) in zip(figure.subplots(1, 4, sharey=True), cells, strict=True):
        ends = rows["soh_low"], rows["soh_high"]
        axes.fill_between(rows["cycle"], *ends, color="C1", alpha=0.3, label="90% interval")
        axes.plot(rows["cycle"], rows["soh_pred"], "C0.", markersize=3, label="estimate")
        axes.plot(rows["cycle"], rows["soh"], "k", linewidth=1, label="truth")
        axes.set(title=f"Cell {cell}", xlabel="Cycle")
    figure.axes[0].set_ylabel("SOH, %")
    axes.legend()


@drawing
def sweeps(figure: Figure) -> None:
    grid = "model=discriminant data=perugia model.shrinkage=1e-3,0.1,10 model.variation=0,1"
    with trained(grid, multirun=True) as sweep:
        table = pd.read_csv(sweep / "sweep.csv").sort_values("model.shrinkage")
    axes = figure.subplots()
    for variation, jobs in table.groupby("model.variation"):
        axes.semilogx(jobs["model.shrinkage"], jobs["val_mae"], "o-", label=str(variation))
    axes.set(xlabel="model.shrinkage", ylabel="Validation MAE, SOC points")
    axes.legend(title="model.variation")


@drawing
def compare(figure: Figure) -> None:
    grid = "experiment=leaderboard benchmark=lfp_soc model=extra_trees,linear,dummy"
    with trained(grid, multirun=True) as sweep:
        runs, _ = read_runs([sweep])
    draw_forest(figure, tasks_of(runs)[0])


@drawing
def deploy(figure: Figure) -> None:
    import onnxruntime

    with trained("model=discriminant data=perugia") as run:
        eisdl.export_onnx(eisdl.load_model(run), run / "soc.onnx")
        session = onnxruntime.InferenceSession((run / "soc.onnx").read_bytes())
    spectra = where(eisdl.load_dataset("perugia"), "cell == '06'")
    spectra = spectra[np.lexsort((-spectra.labels["soc"], spectra.labels["cycle"]))]
    grid_hz = np.array(json.loads(session.get_modelmeta().custom_metadata_map["frequency_hz"]))
    z_ohm = spectra.on_grid(grid_hz).astype(np.complex64)
    inputs = {"z_real_ohm": z_ohm.real, "z_imag_ohm": z_ohm.imag}
    soc, low, high = session.run(["soc_pred", "soc_low", "soc_high"], inputs)
    axes, order = figure.subplots(), np.arange(len(spectra))
    axes.step(order, spectra.labels["soc"], where="mid", color="0.7", linewidth=1, label="truth")
    axes.vlines(order, low, high, "C1", label="90% interval")
    axes.plot(order, soc, "C0.", label="ONNX estimate")
    axes.set(xlabel="Spectrum, through six discharges", ylabel=LABELS["soc"])
    figure.legend(loc="outside upper center", ncols=3, frameon=False)


@drawing
def chip(figure: Figure) -> None:
    with trained("model=state_tiny data=nrel target=soh task.refit=false") as run:
        image = Image.open(next(run.rglob("trade_off.png"))).convert("RGB")
    figure.set_size_inches(image.width / 100, image.height / 100)
    figure.figimage(np.asarray(image))


@drawing
def recipe(figure: Figure) -> None:
    with trained("model=network data=perugia augment=circuit+noise trainer.max_epochs=1") as run:
        image = Image.open(run / "figures/augmentation.png").convert("RGB")
    figure.set_size_inches(image.width / 100, image.height / 100)
    figure.figimage(np.asarray(image))


@drawing
def history(figure: Figure) -> None:
    options = "model=state data=zhang target=soh task.history=first_labelled task.refit=false"
    with trained(f"{options} task.protocol=k_fold split.folds=3") as run:
        table = pd.read_csv(run / "predictions.csv")
    figure.set_figheight(5.5)
    grid = figure.subplots(3, 4, sharey=True)
    for axes, (cell, own) in zip(grid.flat, table.groupby("cell"), strict=True):
        axes.plot(own["cycle"], own["soh_alone"], "C1", linewidth=1, label="One spectrum")
        axes.plot(own["cycle"], own["soh_pred"], "C0", linewidth=1, label="With the first check-up")
        axes.plot(own["cycle"], own["soh"], "k", linewidth=1, label="Measured")
        axes.set_title(str(cell), fontsize="medium")
    figure.supxlabel("Check-up", fontsize="medium")
    figure.supylabel("SOH, %", fontsize="medium")
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)


@drawing
def datasets(figure: Figure) -> None:
    panels = {
        "perugia": ("cell == '06' and cycle == 4", "soc"),
        "lfp": ("cell == 'B02' and cycle == 1 and soc < 100", "soc"),
        "panasonic": ("soc == 50", "temperature_c"),
        "zhang": ("cell == '25C01' and cycle % 25 == 1", "cycle"),
    }
    figure.set_figheight(5)
    for axes, (name, (query, by)) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        spectra = where(eisdl.load_dataset(name), query)
        for row, colour in enumerate(colours(axes, spectra.labels[by])):
            nyquist(axes, spectra.points(row)[1], color=colour, linewidth=1)
        axes.set_title(name)


@drawing
def drt(figure: Figure) -> None:
    spectra = where(eisdl.load_dataset("zhang"), "cell == '25C01'")
    table = eisdl.drt(spectra).query("in_band and status == 'ok'")
    left, right = figure.subplots(1, 2)
    for cycle in (1, 120, 240):
        draw_gamma(left, table[table["cycle"] == cycle], (1e-3, "mΩ"), label=f"Cycle {cycle}")
    left.legend()
    draw_map(right, table, table["cycle"].to_numpy(), "cycle")


def save(figure: Figure, path: Path) -> None:
    """Write a PNG with a palette, which keeps the file small."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    with atomic_path(path) as scratch:
        image = Image.open(buffer).convert("RGB")
        image.quantize(256, Image.Quantize.MAXCOVERAGE).save(scratch, optimize=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"default: {' '.join(FIGURES)}")
    names = parser.parse_args().names or list(FIGURES)
    if unknown := [name for name in names if name not in FIGURES]:
        parser.error(f"there is no figure {unknown[0]!r}. Choose from {', '.join(FIGURES)}.")
    try:
        for name in names:
            figure = Figure(figsize=(8, 3.2), layout="constrained")
            FIGURES[name](figure)
            save(figure, FOLDER / f"{name}.png")
            print(f"Wrote {FOLDER / name}.png")
    except eisdl.EisdlError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
