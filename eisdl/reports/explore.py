"""The exploratory report: how spectra vary with a label and from cell to cell."""

import logging
import os

import numpy as np
import pandas as pd

from eisdl.analysis.features import NORMALISATIONS, PAPER_SETS, CircuitFit, Features, normalised
from eisdl.analysis.mca import FEWEST_SPECTRA, mca
from eisdl.analysis.projections import frequency_information, lda_plane, pca_plane
from eisdl.errors import EisdlError, require_type
from eisdl.reports import explore_figures as figures
from eisdl.reports.explore_figures import View
from eisdl.reports.page import Page
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

log = logging.getLogger(__name__)

MOST_SPECTRA = 3000
_FEWEST_TO_RELATE = 4
_MOST_HEATMAPS = 6


def explore(
    spectra: Spectra,
    report: PathLike,
    *,
    target: str | None = None,
    circuit: str = "energy2023",
    normalise: str = "zscore",
    title: str = "Impedance spectra",
) -> dict[str, pd.DataFrame]:
    """Write the HTML `report`, and return those of its tables that the labels allow.

    They are `frequencies`, `mca` (a row a cell) and `mca_summary`. `target` is a numeric label,
    by default `soc` where there is one. `circuit` gives the circuit-parameter feature set, and
    `normalise` (none, minmax or zscore) is the scaling before PCA.
    """
    require_type("spectra", spectra, Spectra)
    require_type("report", report, os.PathLike)
    if normalise not in NORMALISATIONS:
        raise EisdlError(f"normalise is {normalise}, but must be {', '.join(NORMALISATIONS)}.")
    fit = CircuitFit(circuit)
    spectra.require_some("explore")
    page = Page(title)
    view = _view(spectra, target, page)

    page.heading("Nyquist and Bode plots")
    page.figure("spectra", figures.overview(view), "The spectra, on the band that they share.")
    if view.cells.nunique() > 1:
        page.figure("cells", figures.by_cell(view), "A panel a cell, on common axes.")

    tables: dict[str, pd.DataFrame] = {}
    if len(view.z_ohm) < _FEWEST_TO_RELATE:
        _note(page, f"The statistics need at least {_FEWEST_TO_RELATE} spectra, and are left out.")
    else:
        _projections(page, view, Features(view.grid_hz, view.z_ohm, fit), normalise)
        tables |= _mca(page, view)
        tables |= _correlations(page, view)
    page.write(report)
    return tables


def _view(spectra: Spectra, target: str | None, page: Page) -> View:
    """The spectra that can be compared, with a note on any that are left out."""
    name = target or "soc"
    values = _values(spectra, name, required=target is not None)
    if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        _note(page, f"No {name} label varies, so the analyses of it are left out. Name a target.")
        name, values = "", np.zeros(len(spectra))
    grid_hz = spectra.common_grid_hz()
    usable = np.ones(len(spectra), dtype=bool)
    for good, fault in (
        (spectra.covers(grid_hz), f"do not span {grid_hz[0]:g} to {grid_hz[-1]:g} Hz"),
        (~np.isnan(values), f"have no {name}"),
    ):
        if not good.all():
            example = spectra.name(int(np.argmin(good)))
            _note(page, f"{(~good).sum()} spectra, such as {example}, {fault} and are left out.")
        usable &= good
    rows = np.flatnonzero(usable)
    spectra[rows].require_some("explore")
    if len(rows) > MOST_SPECTRA:
        _note(page, f"This report uses a random {MOST_SPECTRA:,} of the {len(rows):,} spectra.")
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_SPECTRA, replace=False))
    spectra = spectra[rows]
    cells = spectra.labels.get("cell", pd.Series("all", spectra.labels.index)).fillna("unnamed")
    page.text(
        f"Spectra: {len(rows):,}. Cells: {cells.nunique()}. Frequencies: {len(grid_hz)}, from "
        f"{grid_hz[0]:g} to {grid_hz[-1]:g} Hz. Every figure here is in-sample: to score a model "
        "on unseen cells, use eisdl train."
    )
    temperature = spectra.labels.get("temperature_c", pd.Series(np.nan, spectra.labels.index))
    temperature = pd.to_numeric(temperature, errors="coerce").round()
    return View(grid_hz, spectra.on_grid(grid_hz), cells, name, values[rows], temperature)


def _values(spectra: Spectra, name: str, *, required: bool) -> np.ndarray:
    labels = spectra.labels
    if name not in labels:
        if required:
            known = ", ".join(map(str, labels.columns[1:])) or "none"
            raise EisdlError(f"The spectra have no {name} label. They have: {known}.")
        return np.full(len(spectra), np.nan)
    values = pd.to_numeric(labels[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (bad := labels[name].notna().to_numpy() & ~np.isfinite(values)).any():
        row = int(np.argmax(bad))
        raise EisdlError(
            f'Spectrum {spectra.name(row)}: {name} is "{labels[name].iloc[row]}", but the target '
            "must be a number. Correct it, or name another target."
        )
    return values


def _projections(page: Page, view: View, features: Features, normalise: str) -> None:
    page.heading("PCA and LDA")
    page.text(
        f"The features are scaled by {normalise} before PCA; LDA does not depend on the scaling. "
        f"The circuit is {features.fit.circuit}. Markers tell cells apart."
    )
    for name in PAPER_SETS:
        try:
            x = features[name]
        except EisdlError as error:
            _note(page, f"The {name} features are left out. {error}")
            continue
        lda = lda_plane(normalised(x), view.values) if view.target else None
        figure = figures.planes(view, *pca_plane(normalised(x, normalise)), lda)
        page.figure(f"planes-{name}", figure, f"Feature set {name}: {x.shape[1]} features.")


def _mca(page: Page, view: View) -> dict[str, pd.DataFrame]:
    if not view.target:
        return {}
    page.heading("Maximum covariance analysis")
    result = mca(view.z_ohm, view.values, view.cells)
    if result is None and view.cells.nunique() > 1:
        page.text("No cell can be analysed alone, so the cells are pooled.")
        result = mca(view.z_ohm, view.values, pd.Series("all", view.cells.index))
    if result is None:
        _note(page, f"MCA needs {FEWEST_SPECTRA} differing spectra at three values of the target.")
        return {}
    page.text(
        f"For each cell, the blend of principal components that follows {view.target} best. "
        "r_by_chance is the r that a label unrelated to the spectra would reach, and loo_rmse is "
        "the error on a spectrum that is left out."
    )
    summary = pd.DataFrame(
        [{key: getattr(result, key) for key in ("slope", "intercept", "sigma", "ks_p")}]
    )
    page.table(result.fits)
    page.text(
        "The weighted mean line, the standard deviation of its errors, and the p-value of a "
        "Kolmogorov-Smirnov test of them against their own fitted Gaussian:"
    )
    page.table(summary)
    caption = f"The first components of cell {next(iter(result.components))}, and their means."
    page.figure("mca-components", figures.mca_components(view, result), caption)
    page.figure("mca-fits", figures.mca_fits(view, result), "Each cell's first component and line.")
    page.figure("mca-errors", figures.mca_errors(view, result), "The errors, and a Gaussian.")
    return {"mca": result.fits, "mca_summary": summary}


def _correlations(page: Page, view: View) -> dict[str, pd.DataFrame]:
    page.heading("Correlations")
    panels = {"All spectra": np.arange(len(view.z_ohm))}
    groups = view.temperature_c.groupby(view.temperature_c.to_numpy()).indices
    large = all(len(rows) >= _FEWEST_TO_RELATE for rows in groups.values())
    if large and 1 < len(groups) <= _MOST_HEATMAPS and view.target != "temperature_c":
        panels = {f"{degrees:g} °C": rows for degrees, rows in groups.items()}
    caption = "Pearson's r between |Z| at each pair of frequencies"
    caption += f", and with {view.target} in the last row and column." if view.target else "."
    page.figure("heatmap", figures.heatmaps(view, panels), caption)
    if not view.target:
        return {}
    table = frequency_information(view.grid_hz, view.z_ohm, view.values)
    caption = f"The four frequencies at which |Z| correlates best with {view.target}."
    page.figure("pairs", figures.pair_grid(view), caption)
    page.heading(f"Frequencies that say most about {view.target}")
    page.figure("frequencies", figures.information(table), "Each frequency on its own.")
    page.table(table.head(15))
    return {"frequencies": table}


def _note(page: Page, text: str) -> None:
    log.warning("%s", text)
    page.text(text)
