"""`augment=`, `loss=` and `class_weights` for a label, from its training spectra alone."""

import logging
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import torch

from eisdl.augment.transforms import Compose
from eisdl.errors import EisdlError, unknown_choice
from eisdl.networks.part import Part
from eisdl.options import Between, check
from eisdl.reports.variants import Variants
from eisdl.spectra import Floats
from eisdl.supervised.head import LabelLoss
from eisdl.supervised.inputs import temperatures_of
from eisdl.supervised.learner import Lesson
from eisdl.supervised.metrics import class_name
from eisdl.supervised.own_loss import OwnLoss
from eisdl.supervised.torch_model import as_tensors
from eisdl.training.recipe import augment_parts, composed, own_loss, section

log = logging.getLogger(__name__)


def chosen_loss(lesson: Lesson, outputs: int, **options: Any) -> LabelLoss:
    """For a network with that many outputs for the label. `options` are those of `LabelLoss`."""
    run, target = lesson.stage.run, lesson.scope.target
    loss, own = LabelLoss(target, **options), own_loss(run)
    loss.own = None if own is None else OwnLoss(own, outputs, target.name)
    has_classes = target.discrete and outputs == len(target.levels)
    if has_classes and (given := section(run, "class_weights")):
        if own is not None:
            raise EisdlError(
                "class_weights weigh the built-in loss. Weigh the classes in your own."
            )
        loss.class_weights = torch.tensor(_class_weights(lesson, given)).float()
    return loss


def _class_weights(lesson: Lesson, given: Any) -> Floats:
    """(levels,), scaled so that their mean over the training spectra is 1."""
    check("class_weights", given, Literal["balanced"] | dict)
    target = lesson.scope.target
    shares = np.nanmean(target.weights(lesson.values), axis=0)
    names = list(map(class_name, target.shown(target.levels)))
    if given == "balanced":
        weights = 1 / shares.clip(min=1 / len(lesson.values))
    else:
        given = {class_name(name): weight for name, weight in given.items()}
        for name, weight in given.items():
            check(f"class_weights.{name}", weight, Annotated[float, Between(1e-6, 1e6)])
            if name not in (*names, *target.names):
                raise unknown_choice(f"class of {target.name}", name, names)
        weights = np.array([given.get(name, 1.0) for name in names])
    return weights / (weights @ shares)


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
