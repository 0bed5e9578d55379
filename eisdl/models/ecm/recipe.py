"""`augment=` and `metrics` for a circuit network."""

import logging
import math
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from eisdl.augment.synthetic import Generator, ReferencesOnly
from eisdl.errors import EisdlError
from eisdl.launch.moved import BUILT_IN
from eisdl.models.ecm.model import EcmModel
from eisdl.networks.calling import measured_by
from eisdl.networks.part import Part
from eisdl.spectra import Complexes, Spectra
from eisdl.training.recipe import augment_parts, is_generator, section
from eisdl.training.run import Run

log = logging.getLogger(__name__)


def generator_and_transforms(run: Run, spectra: Spectra) -> tuple[Generator, list[Part]]:
    """Transforms vary what the generator draws. If only they are named, that is `joint`."""
    parts = augment_parts(run, spectra, section(run, "augment"))
    generators, transforms = (
        list(filter(is_generator, parts)),
        [p for p in parts if not is_generator(p)],
    )
    if len(generators) > 1:
        raise EisdlError("augment names two generators of circuits. Choose one.")
    if transforms and not generators:
        generators = [Part.from_config(OmegaConf.load(BUILT_IN / "augment/joint.yaml"), "augment")]
    generator: Any = generators[0].made() if generators else ReferencesOnly()
    return generator, transforms


def measured(metrics: dict[str, Part], truth: Complexes, answers: Complexes) -> dict[str, float]:
    """Each function of the Z′ and Z″ at every point, in one long array of each kind."""
    known = ~np.isnan(truth)
    arrays = [np.concatenate([z[known].real, z[known].imag]) for z in (truth, answers)]
    return {name: measured_by(metric, *arrays) for name, metric in metrics.items()}


def own_scores(
    prefix: str, metrics: dict[str, Part], model: EcmModel, spectra: Spectra
) -> dict[str, float]:
    """On the network's own fits."""
    if not metrics:
        return {}
    z_fit = model.circuit.impedance(model.parameters(spectra), spectra.frequency_hz)
    scores = dict.fromkeys(metrics, math.nan)
    for name, metric in metrics.items():
        try:
            scores |= measured({name: metric}, spectra.z_ohm, z_fit)
        except EisdlError as error:
            log.warning("metrics.%s is left empty. %s", name, error)
    return {f"{prefix}_{name}": value for name, value in scores.items()}
