"""The DRT, as users call it."""

import logging
import os

import numpy as np
import pandas as pd

from eisdl.analysis.drt.peaks import MIN_SHARE, check_share
from eisdl.analysis.drt.solver import solver_estimate
from eisdl.analysis.drt.table import METHODS, STATUSES, drt_table, first_rows, map_labels
from eisdl.errors import EisdlError, require_choice, require_type
from eisdl.fitting.points import chosen_points
from eisdl.models.drt.model import drt_model
from eisdl.saving.model import Model
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

log = logging.getLogger(__name__)

_UNDETERMINED = {
    "r_ohmic_ohm": "the sweep ends too far from the real axis. Measure higher frequencies",
    "r_polarisation_ohm": "the sweep ends before Z returns to the real axis, as with diffusion. "
    "r_polarisation_low_ohm is a lower limit",
}


def drt(
    spectra: Spectra,
    *,
    method: str = "network",
    model: Model | PathLike | None = None,
    report: PathLike | None = None,
    by: str | None = None,
    window_hz: tuple[float, float] | None = None,
    drop_outliers: bool = False,
    min_share: float = MIN_SHARE,
) -> pd.DataFrame:
    """The distribution of relaxation times: Z = R∞ + jωL + ∫ γ / (1 + jωτ) d ln τ.

    The table has a row for each spectrum and time constant, with `gamma_ohm` per unit of ln τ and
    its 90% band. `status` marks a spectrum that fails Lin-KK or gets no γ. `method` is `network`
    or `solver`, and `model` is a run of `model=drt` to use in place of the shipped network.
    `report` names an HTML file to write, with a map of γ against the label `by`, and the
    peaks that have `min_share`. `window_hz` and `drop_outliers` are as for `fit`.

    `r_ohmic_ohm` and `r_polarisation_ohm` are empty where the band does not determine them.
    """
    require_type("spectra", spectra, Spectra)
    require_type("report", report, os.PathLike, optional=True)
    require_choice("The DRT's method", method, METHODS)
    check_share(min_share)
    if method == "solver" and model is not None:
        raise EisdlError("The solver takes no model. Leave out the model, or the method.")
    if by is not None and report is None:
        raise EisdlError(f"The map against {by} goes in the report. Name a report to write.")
    labels = map_labels(spectra, by)
    estimate = solver_estimate if method == "solver" else drt_model(model).estimate
    spectra.require_some("find the DRT of")
    spectra, dropped = chosen_points(spectra, window_hz, drop_outliers)
    table, owner = drt_table(spectra, estimate, dropped)
    each = table.iloc[first_rows(owner)]
    status = each["status"].to_numpy()
    for name, cause in STATUSES.items():
        if cause and len(rows := np.flatnonzero(status == name)):
            more = f" So are {len(rows) - 1:,} more." if len(rows) > 1 else ""
            log.warning("%s is marked %s: %s.%s", spectra.name(rows[0]), name, cause, more)
    if count := (each["r_ohmic_low_ohm"].isna() & each["residual_pct"].notna()).sum():
        log.warning(
            "%d of %d spectra are no sum of leads, peaks and a tail (see parts_residual_pct). "
            "Their resistances are left empty, and those of their peaks are unreliable.",
            *(count, len(each)),
        )
    if count := (each["parts_misfit"] & each["r_ohmic_low_ohm"].notna()).sum():
        log.warning(
            "The peaks of %d of %d spectra are marked misfit: they fit far worse than the noise "
            "allows (see parts_residual_pct). Leave them out of trends.",
            *(count, len(each)),
        )
    for name, cause in _UNDETERMINED.items():
        if count := (each[name].isna() & each["r_ohmic_low_ohm"].notna()).sum():
            log.warning("%s is left empty for %d of %d spectra: %s.", name, count, len(each), cause)
    if report is not None:
        # Imported here, because matplotlib takes longer to load than the DRT takes to find.
        from eisdl.reports.drt import add_drt
        from eisdl.reports.page import Page

        page = Page("Distribution of relaxation times")
        add_drt(page, spectra, table, owner, labels, min_share)
        page.write(report)
    return table
