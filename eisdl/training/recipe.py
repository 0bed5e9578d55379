"""The parts that `input=`, `augment=`, `loss=` and `metrics` name, or that a caller hands over."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from omegaconf import OmegaConf

from eisdl.augment.synthetic import Generator
from eisdl.augment.transforms import (
    CircuitVariation,
    Compose,
    MeasurementNoise,
    ObservedVariation,
    Strength,
)
from eisdl.errors import EisdlError, unknown_choice
from eisdl.fitting.selection import choose
from eisdl.networks.calling import Augment, Loss
from eisdl.networks.part import Part
from eisdl.options import Between, check_arguments
from eisdl.spectra import Spectra
from eisdl.training.circuit import one_circuit
from eisdl.training.run import Run

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Strengths:
    """An `augment` YAML with no `_target_`, such as cell_variation. 0 turns a transform off."""

    noise_ohm: Strength = 0.0
    noise_relative: Strength = 0.0
    circuit_spread: Strength = 0.0
    observed_spread: Strength = 0.0
    copies: Annotated[int, Between(1, 1000)] | None = None


def section(run: Run, key: str) -> Any:
    """A setting as plain values, or None if the config lacks it."""
    node = run.cfg.get(key)
    return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node


def part(run: Run, key: str, role: str, node: Any) -> Part:
    """What `node`, the setting at the dotted `key`, names."""
    if key in run.objects:
        return Part.of_object(run.objects[key], role)
    return Part.from_config(node, role)


def own_input(run: Run) -> Part | None:
    node = section(run, "input")
    return part(run, "input", "input", node) if node else None


def own_loss(run: Run) -> Loss | None:
    node = section(run, "loss")
    return Loss(part(run, "loss", "loss", node)) if node else None


def own_metrics(run: Run) -> dict[str, Part]:
    nodes = section(run, "metrics") or {}
    if not isinstance(nodes, Mapping):
        raise EisdlError(
            "metrics must name each function: +metrics.worst=sklearn.metrics.max_error"
        )
    return {str(k): part(run, f"metrics.{k}", "metric", x) for k, x in nodes.items() if x}


def augment_parts(
    run: Run, spectra: Spectra, node: Any, circuit: str | None = None, key: str = "augment"
) -> list[Part]:
    """In order. `node` names one part, has an entry for each, or holds `Strengths`.

    The training `spectra` choose the circuit of the last kind, if `circuit` is best.
    """
    if not node:
        return []
    if key in run.objects or not isinstance(node, Mapping) or "_target_" in node:
        return [part(run, key, "augment", node)]
    if all(isinstance(entry, Mapping) for entry in node.values()):
        found = (augment_parts(run, spectra, x, circuit, f"{key}.{k}") for k, x in node.items())
        return [one for parts in found for one in parts]
    for unknown in sorted(node.keys() - vars(Strengths())):
        raise unknown_choice(f"{key} option", unknown, ["_target_", *vars(Strengths())])
    check_arguments(f"{key}.", Strengths, node)
    given, chosen = Strengths(**node), list[tuple[type, dict[str, Any]]]()
    if given.circuit_spread:
        text = (one_circuit(circuit or "two_arc") or choose(spectra).circuit).text
        chosen.append((CircuitVariation, {"circuit": text, "spread": given.circuit_spread}))
    if given.observed_spread:
        chosen.append((ObservedVariation, {"spread": given.observed_spread}))
    chosen.append((MeasurementNoise, {"relative": given.noise_relative, "ohm": given.noise_ohm}))
    return [Part(kind, options, "augment") for kind, options in chosen]


def is_generator(one: Part) -> bool:
    return isinstance(one.kind, type) and issubclass(one.kind, Generator)


def composed(parts: list[Part]) -> Compose:
    """The transforms as one, which checks what each gives."""
    for generator in filter(is_generator, parts):
        raise EisdlError(
            f"augment names {generator.name}, which draws circuits for a circuit network. For a "
            "label, choose noise, fixture, circuit, observed, cell_variation or none."
        )
    return Compose(*map(Augment, parts))
