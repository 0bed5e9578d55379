"""What a baseline adds to the report."""

from collections.abc import Sequence

import pandas as pd

from eisdl.models.baselines.model import BaselineModel
from eisdl.reports.page import Page


def add_search(page: Page, ranking: pd.DataFrame) -> None:
    if len(ranking) > 1:
        page.heading("The search, by cross-validation within the training spectra")
        page.table(ranking, max_rows=20)


def add_selection(page: Page, model: BaselineModel, features: Sequence[str]) -> None:
    page.heading("Selected features")
    places = [*(f"At {value:.3g} °C" for value in model.temperatures_c), "On all spectra"]
    for where, pipeline in zip(places, model.pipelines, strict=True):
        kept = [features[column] for column in pipeline.columns]
        page.text(f"{where}, {len(kept)} of {len(features)}: {', '.join(kept)}.")
