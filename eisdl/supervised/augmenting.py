"""`augment=` for a model of a label, fitted to its training spectra alone."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from eisdl.augment.transforms import Compose
from eisdl.networks.part import Part
from eisdl.reports.variants import Variants
from eisdl.supervised.inputs import temperatures_of
from eisdl.supervised.learner import Lesson
from eisdl.supervised.torch_model import as_tensors
from eisdl.training.recipe import augment_parts, composed, section

log = logging.getLogger(__name__)


def chosen_augment(*lessons: Lesson) -> tuple[Compose | None, Variants | None]:
    """The run's transforms, or None if it has no `augment=`. With `none`, they do nothing."""
    run = lessons[0].stage.run
    if (node := section(run, "augment")) is None:
        return None, None
    if isinstance(node, dict) and node.get("copies") and "_target_" not in node:
        log.warning("augment.copies serves resnet18 alone. This model varies each batch afresh.")
    circuit = run.cfg.circuit if isinstance(node, dict) and node.get("circuit_spread") else None
    return fitted_augment(augment_parts(run, lessons[0].spectra, node, circuit), lessons)


def fitted_augment(parts: list[Part], lessons: Sequence[Lesson]) -> tuple[Compose, Variants | None]:
    """The transforms, and what they do. The `lessons` share their spectra."""
    augment, scope = composed(parts), lessons[0].scope
    if not parts:
        return augment, None
    z_ohm = scope.z_ohm(lessons[0].spectra)
    real, imag, grid_hz = as_tensors(z_ohm, scope.grid_hz)
    augment.fit(real, imag, grid_hz, conditions(lessons))
    return augment, Variants.of(augment, z_ohm, scope.grid_hz)


def conditions(lessons: Sequence[Lesson]) -> pd.DataFrame:
    """Each label's nearest level, and the temperature to the nearest 5 °C. NaN where unknown."""
    columns = {}
    for lesson in lessons:
        target = lesson.scope.target
        nearest = target.levels[target.weights(lesson.values).argmax(axis=1)]
        columns[target.name] = np.where(np.isnan(lesson.values), np.nan, nearest)
    temperature_c = 5 * (temperatures_of(lessons[0].spectra) / 5).round()
    return pd.DataFrame({"temperature_c": temperature_c} | columns)
