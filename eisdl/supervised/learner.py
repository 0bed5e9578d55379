"""The interface between the protocols and a way of learning."""

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from eisdl.errors import EisdlError
from eisdl.reports.page import Page
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.folds import folds
from eisdl.supervised.model import Scope, SocModel
from eisdl.supervised.novelty import Novelty
from eisdl.supervised.target import Estimate, Target

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lesson:
    """All that a learner may see. No test spectrum is in it.

    `spectra` span `scope.grid_hz` and keep every label but the target, whose numbers are
    `values`. `stage` fits Lightning modules. `spare` is the cell that an ensemble's member leaves
    out, with its values: the learner may validate on it.
    """

    spectra: Spectra
    values: Floats
    scope: Scope
    seed: int = 0
    stage: Any = None
    spare: tuple[Spectra, Floats] | None = None

    @classmethod
    def of(cls, spectra: Spectra, target: Target, seed: int = 0, stage: Any = None) -> "Lesson":
        """Learn the grid, the levels and the anomaly threshold from these labelled spectra."""
        grid_hz = spectra.common_grid_hz()
        spectra = spanning(spectra, grid_hz, "trained on")
        values = target.values(spectra)
        target = target.narrowed(values)
        held_rows = [split.held for split in folds(spectra, most=5).values()]
        z_ohm = spectra.on_grid(grid_hz)
        scope = Scope(target, grid_hz, Novelty.learn(z_ohm, held_rows))
        if (strange := scope.novelty.score(z_ohm) > 1).any():
            log.warning(
                "%d training spectra, such as %s, are far from all the others. Check them for a "
                "wrong unit, a wrong sign or a bad point.",
                strange.sum(),
                spectra.name(int(strange.argmax())),
            )
        return cls(scope.blind(spectra), values, scope, seed, stage)


@dataclass(frozen=True)
class Learned:
    """A model, with true values and estimates for spectra that it was validated on.

    `history` is the table from `stage.fit`, and `notes` are sentences for the report.
    """

    model: SocModel
    validation: tuple[Floats, Estimate] | None = None
    history: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()


class Learner(ABC):
    """The object that a model YAML's `model` section builds."""

    @abstractmethod
    def learn(self, lesson: Lesson) -> Learned:
        """Train a fresh model. A protocol may call this many times."""

    def explain(self, page: Page, model: Any, spectra: Spectra) -> None:  # noqa: B027
        """Add to the report, given a model from `learn` and spectra that it never saw."""


def spanning(spectra: Spectra, grid_hz: Floats, use: str) -> Spectra:
    """The spectra that span the grid, with a note on the others."""
    covered = spectra.covers(grid_hz)
    if covered.all():
        return spectra
    fault = (
        f"{(~covered).sum()} of {len(spectra)} spectra, such as "
        f"{spectra.name(int(np.argmin(covered)))}, do not span {grid_hz[0]:g} to "
        f"{grid_hz[-1]:g} Hz and cannot be {use}."
    )
    if not covered.any():
        raise EisdlError(f"{fault} Use spectra from one kind of sweep.")
    log.warning(fault)
    return spectra[covered]
