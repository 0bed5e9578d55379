"""Adapting a saved model of a label to a new cell."""

import copy
import logging
from dataclasses import replace
from typing import Any

import numpy as np

from eisdl.errors import EisdlError, require_type
from eisdl.saving.model import Model
from eisdl.saving.seen import Seen
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.model import LabelModel
from eisdl.supervised.several import SeveralLabels
from eisdl.supervised.target import Target

log = logging.getLogger(__name__)

# The share of a new cell's departure to take away. The rest belongs to that one discharge.
LASTING = 0.5


def calibrate(model: Model, spectra: Spectra, *, seed: int = 0) -> Any:
    """A copy of `model`, adapted to labelled spectra of a new cell, such as one discharge."""
    require_type("model", model, Model)
    require_type("spectra", spectra, Spectra)
    if isinstance(model, SeveralLabels):
        return _calibrate_each(model, spectra, seed)
    if not isinstance(model, LabelModel):
        raise EisdlError(
            f"Only a model of a label can be calibrated, and this one is {model.kind}."
        )
    if not 0 <= seed < 2**32:
        raise EisdlError(f"The seed is {seed}, but must be from 0 to {2**32 - 1}.")
    spectra.require_some("calibrate on")
    scope = model.scope
    values = scope.target.values(spectra)
    _check_labels(scope.target, spectra, values)
    z_ohm = spectra.on_grid(scope.grid_hz)
    if "cell" in spectra.labels and (cells := spectra.labels["cell"].nunique()) > 1:
        log.warning("These spectra come from %d cells, and calibration treats them as one.", cells)
    if (unusual := scope.novelty.score(z_ohm) > 1).any():
        log.warning(
            "%d of %d spectra are unlike the training data. Check their unit and sign; for "
            "another kind of cell, train a new model.",
            unusual.sum(),
            len(spectra),
        )
    adapted = copy.copy(model.calibrated(scope.blind(spectra), values, seed))
    adapted.scope = replace(adapted.scope, novelty=scope.novelty.admitting(z_ohm))
    adapted.seen = model.seen and model.seen | Seen.of(spectra)
    return adapted


def _calibrate_each(model: SeveralLabels, spectra: Spectra, seed: int) -> Model:
    """Each label that some of the spectra have."""
    models: dict[str, Any] = dict(model.models)
    given = [name for name in models if name in spectra.labels.dropna(axis=1, how="all")]
    if not given:
        raise EisdlError(f"The spectra have none of the labels {', '.join(models)}. Add one.")
    for name in given:
        known = spectra[models[name].scope.target.known(spectra)]
        models[name] = calibrate(models[name], known, seed=seed)
    adapted = SeveralLabels(list(models.values()))
    adapted.seen = model.seen and model.seen | Seen.of(spectra)
    return adapted


def _check_labels(target: Target, spectra: Spectra, values: Floats) -> None:
    low, high = target.levels[[0, -1]]
    slack = 0 if target.names else (high - low) / (len(target.levels) - 1) / 2
    if (bad := ~((values >= low - slack) & (values <= high + slack))).any():
        row = int(np.argmax(bad))
        given = "missing" if np.isnan(values[row]) else spectra.labels[target.name].iloc[row]
        known = ", ".join(target.names) or f"{low:g} to {high:g}"
        raise EisdlError(
            f"Spectrum {spectra.name(row)}: {target.name} is {given}, but the model knows {known}. "
            "Correct the label, or leave that spectrum out."
        )
