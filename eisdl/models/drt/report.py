"""What a run of `model=drt` prints, and its report."""

from collections.abc import Mapping

import pandas as pd

from eisdl.analysis.drt.table import drt_table, map_labels
from eisdl.models.drt.model import DrtModel
from eisdl.reports.drt import add_drt
from eisdl.reports.learning_curve import learning_curve
from eisdl.reports.page import Page
from eisdl.spectra import Spectra


def training_summary(source: str, split: str | None, metrics: Mapping[str, float]) -> list[str]:
    residual = f"Median residual on {source}: {metrics['test_median_residual_pct']:.3f}%."
    lines = ["DRT network, trained on simulated spectra alone.", residual]
    if split:
        lines[0] = f"DRT network, trained on {source} with the physics loss; {split}."
        lines.append(
            f"χ² a value at hidden points of the held-out spectra: "
            f"{metrics['test_hidden_misfit_before']:.3f} before, "
            f"{metrics['test_hidden_misfit']:.3f} after."
        )
    return [
        *lines,
        f"Median error of γ on simulated spectra: {metrics['synthetic_test_median_error_pct']:.1f}%"
        f", against the solver's {metrics['synthetic_test_solver_median_error_pct']:.1f}%. "
        f"The 90% band covers {metrics['synthetic_test_coverage_pct']:.1f}%.",
    ]


def training_page(
    summary: list[str], history: pd.DataFrame, model: DrtModel, spectra: Spectra
) -> Page:
    page = Page("DRT network")
    for line in summary:
        page.text(line)
    page.figure("loss", learning_curve(history), "The loss. Validation is on simulated spectra.")
    table, owner = drt_table(spectra, model.estimate)
    add_drt(page, spectra, table, owner, map_labels(spectra))
    return page
