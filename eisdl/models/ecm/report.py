"""The summary and the report of an ECM training run."""

from collections.abc import Mapping, Sequence

import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.models.ecm.model import EcmModel
from eisdl.reports.browser import add_browser
from eisdl.reports.fits import add_bad_fits, add_overlays, add_parameters, add_verdicts
from eisdl.reports.learning_curve import learning_curve
from eisdl.reports.page import Page
from eisdl.spectra import Spectra


def training_summary(
    circuit: Circuit,
    source: str,
    split: str,
    by_cell: bool,
    metrics: Mapping[str, float],
    shares: pd.DataFrame,
) -> list[str]:
    caveat = "" if by_cell else ", which is no test on an unseen cell"
    lines = [
        f"{circuit} on {source}; {split}{caveat}.",
        f"Mean residual on {metrics['test_spectra']} test spectra: "
        f"{metrics['test_residual_pct']:.3g}% from the network alone, "
        f"{metrics['test_refined_residual_pct']:.3g}% refined, "
        f"{metrics['test_best_fit_residual_pct']:.3g}% for the best multi-start fit.",
        f"{metrics['test_anomaly_pct']:.0f}% of them are flagged as anomalies.",
    ]
    if "test_parameter_error_pct" in metrics:
        error_pct = metrics["test_parameter_error_pct"]
        lines.append(f"The network's own parameters are {error_pct:.2g}% from the true ones.")
    if spare := list(shares["part"][~shares["in use"]]):
        lines.append(f"Switched off: {', '.join(spare)}. Train again without, for a smaller model.")
    return lines


def training_page(
    source: str,
    summary: Sequence[str],
    metrics: Mapping[str, float],
    history: pd.DataFrame,
    shares: pd.DataFrame,
    model: EcmModel,
    test: Spectra,
    refined: pd.DataFrame,
) -> Page:
    page = Page(f"Circuit parameters: {source}")
    for line in summary:
        page.text(line)

    alone = model.predict(test, refine=False)
    page.heading("Fits of the test set")
    page.text("The parameters and residuals are those after refinement.")
    add_verdicts(page, refined)
    add_browser(page, test, refined, [model.circuit.text] * len(test), network=alone)
    add_bad_fits(page, refined)

    page.heading("Training")
    figure = learning_curve(history, yscale="log")
    page.figure(
        "loss",
        figure,
        "The loss on simulated spectra. That of training also counts a network's drafts.",
    )

    page.heading("Fits of the network alone")
    add_overlays(page, test, alone, model.circuit, f"Test set, {source}")
    page.heading("Parameters after refinement")
    add_parameters(page, refined, model.circuit, f"Test set, {source}")
    if len(shares):
        page.table(shares)

    page.heading("Metrics")
    page.text("Those that start with synthetic_ are on the generator's simulated spectra.")
    page.table(pd.DataFrame(metrics.items(), columns=["metric", "value"]))
    return page
