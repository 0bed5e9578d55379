"""The Kramers-Kronig check, as users call it."""

import logging
import os

import pandas as pd

from eisdl.errors import require_type
from eisdl.fitting.misfit import end_artefact
from eisdl.fitting.points import chosen_points
from eisdl.fitting.validity import LinKK
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

log = logging.getLogger(__name__)


def check(
    spectra: Spectra,
    *,
    elements: int | None = None,
    inductance: bool = True,
    capacitance: bool = True,
    max_systematic_pct: float = 0.25,
    max_residual_pct: float = 1.0,
    window_hz: tuple[float, float] | None = None,
    report: PathLike | None = None,
) -> pd.DataFrame:
    """Lin-KK: a row a spectrum with its labels, its `verdict` and the errors behind it.

    `elements` fixes the number of RC elements, which is otherwise chosen for each spectrum.
    `inductance` and `capacitance` are the series terms. A spectrum gets `fail` if the smooth part
    of its residuals is above `max_systematic_pct`, else `noisy` if a residual is above
    `max_residual_pct`, else `pass`. `window_hz` limits the test to those frequencies. `report`
    names an HTML file to write, with the plots.
    """
    require_type("spectra", spectra, Spectra)
    require_type("report", report, os.PathLike, optional=True)
    test = LinKK(elements, inductance, capacitance, max_systematic_pct, max_residual_pct)
    spectra.require_some("check")
    spectra, _ = chosen_points(spectra, window_hz, drop_outliers=False)
    table = test.table(spectra)
    fails = table["verdict"].eq("fail").to_numpy()
    if fails.mean() >= 0.5 and test == LinKK() and (note := end_artefact(spectra, fails)):
        log.warning("%s", note)
    if report is not None:
        # Imported here, because matplotlib takes longer to load than most checks take to run.
        from eisdl.reports.check_page import check_page

        check_page(spectra, table, test).write(report)
    return spectra.with_results(dict(table))
