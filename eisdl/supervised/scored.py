"""A model's answers for held-out spectra, beside their labels."""

from dataclasses import dataclass

import pandas as pd

from eisdl.spectra import Spectra
from eisdl.supervised.learner import answerable
from eisdl.supervised.metrics import compare
from eisdl.supervised.model import HAS_HISTORY, LabelModel
from eisdl.supervised.notes import each_note_once


@dataclass(frozen=True)
class Scored:
    """For the spectra with a label: the table that `predict` gives, and the one that `score` reads.

    `answers` is the former for all the spectra.
    """

    predictions: pd.DataFrame
    table: pd.DataFrame
    answers: pd.DataFrame

    @classmethod
    def of(cls, model: LabelModel, spectra: Spectra) -> "Scored":
        scope = model.scope
        spectra = answerable(spectra, scope, "scored")
        with each_note_once():
            estimate = model.checked_estimate(scope.blind(spectra))
            answers, known = model.table(spectra, estimate), scope.target.known(spectra)
        table = compare(scope.target, scope.target.values(spectra[known]), estimate[known])
        predictions = answers[known].reset_index(drop=True)
        carried = ["anomaly", *(name for name in model.further_names if name == "residual_pct")]
        table = table.join(predictions[carried])
        if HAS_HISTORY in model.further_names:
            table["alone"] = predictions[f"{scope.target.name}_alone"]
        return cls(predictions, table, answers)

    def marked(self, column: str, value: str) -> "Scored":
        """With one more column of answers. A label of that name gets the prefix `label_`."""
        predictions, answers = (
            table.rename(columns={column: f"label_{column}"}).assign(**{column: value})
            for table in (self.predictions, self.answers)
        )
        return Scored(predictions, self.table, answers)

    @classmethod
    def pooled(cls, parts: list["Scored"]) -> "Scored":
        tables = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(pd.concat(same, ignore_index=True) for same in tables))
