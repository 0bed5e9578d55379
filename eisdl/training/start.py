"""`init=` and `freeze=`: starting a network from a saved model's weights."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError, unknown_choice
from eisdl.options import is_under
from eisdl.saving.model import TrainedNetwork
from eisdl.saving.seen import Seen
from eisdl.saving.store import load_model
from eisdl.spectra import Spectra, natural_key

log = logging.getLogger(__name__)

_MOST_NAMED = 8


@dataclass(frozen=True)
class Start:
    """`freeze` is true, a number of layers from the first on, or names of layers."""

    name: str
    networks: list[TrainedNetwork]
    seen: Seen | None
    freeze: Any = None
    said: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, name: str, given: Any, freeze: Any) -> Self:
        """`given` is a model in memory, or None for the one in the folder `name`."""
        try:
            model = load_model(name) if given is None else given
        except EisdlError as error:
            raise EisdlError(f"init: {error}") from error
        if not (networks := model.trained_networks()):
            raise EisdlError(
                f"init is {name}, a {model.kind} model with no network to start from. Give a run "
                "of model=network or resnet18, or of a circuit network with network=NAME."
            )
        return cls(name, networks, model.seen, freeze)

    def give_to(self, members: Sequence[nn.Module], like: TrainedNetwork) -> str:
        """Copy the weights that fit, freeze any, and say which. The saved networks take turns.

        `like` describes the members. A layer that read another input or gave other labels is new.
        """
        for index, member in enumerate(members):
            saved = self.networks[index % len(self.networks)]
            layers = [*dict.fromkeys(_layer(name) for name, _ in member.named_parameters())]
            unlike = layers[:1] * (saved.input.target != like.input.target)
            unlike += layers[-1:] * (saved.labels != like.labels)
            offered = {k: x for k, x in saved.weights.items() if _layer(k) not in unlike}
            same_points = layers[0] not in unlike and saved.shape[1:] == like.shape[1:]
            whole, partly = _take(member, offered, same_points)
            new = {_layer(k) for k, _ in member.named_parameters() if k not in whole + partly}
            taken = [layer for layer in layers if layer not in new]
            if not taken:
                raise EisdlError(
                    f"No layer of init={self.name} fits this {type(member).__name__}. Use the "
                    "same network, with the same options."
                )
            widened = [*dict.fromkeys(map(_layer, partly))]
            frozen = self._frozen(layers, [layer for layer in taken if layer not in widened])
            for name, weight in member.named_parameters():
                weight.requires_grad_(weight.requires_grad and _layer(name) not in frozen)
        lists = {
            "Taken for the channels that both have": widened,
            "Of another shape or meaning, so new": [layer for layer in layers if layer in new],
            "Frozen": frozen,
        }
        note = f"Took {len(taken)} of {len(layers)} layers from {self.name}: {_listed(taken)}."
        note = " ".join([note, *(f"{key}: {_listed(x)}." for key, x in lists.items() if x)])
        if note not in self.said:
            log.warning("%s", note)
            self.said.add(note)
        return note

    def caution(self, test: Spectra) -> str | None:
        """If the saved model has seen these test cells, or may have."""
        if self.seen is None:
            return (
                f"{self.name} does not record which cells it has seen. If this run's test cells "
                "are among them, as after a refit, the test is too kind."
            )
        if (seen := self.seen.holds(test)).any():
            cells = sorted(Seen.of(test[seen]).cells, key=natural_key)
            which = f" ({_listed(cells)})" if cells else ""
            return (
                f"{self.name} has seen this run's test cells{which}: it was trained on "
                f"{seen.sum()} of the {len(test)} test spectra. The test is too kind. Start from "
                "a run with the same split and task.refit=false."
            )
        if cells := self.seen.cells_among(test):
            return (
                f"{self.name} has seen other spectra of cells named like this run's test cells "
                f"({_listed(cells)}). If those are the same cells, the test is too kind."
            )
        return None

    def _frozen(self, layers: list[str], taken: list[str]) -> list[str]:
        if not self.freeze:
            return []
        if self.freeze is True:
            return [layer for layer in layers[:-1] if layer in taken]
        if isinstance(self.freeze, int):
            frozen = layers[: self.freeze]
        else:
            names = [self.freeze] if isinstance(self.freeze, str) else self.freeze
            for name in names:
                if not any(is_under(layer, [name]) for layer in layers):
                    raise unknown_choice("layer to freeze", name, layers)
            frozen = [layer for layer in layers if is_under(layer, names)]
        if new := [layer for layer in frozen if layer not in taken]:
            raise EisdlError(
                f"freeze names {_listed(new)}, whose weights {self.name} does not give, so they "
                "would stay random. freeze=true leaves such layers free."
            )
        if frozen == layers:
            raise EisdlError(f"freeze names all {len(layers)} layers. Leave one to train.")
        return frozen


def _take(network: nn.Module, saved: dict[str, Any], same_points: bool) -> tuple[list[str], ...]:
    """The names of the tensors that were copied whole, and of those copied in part."""
    whole, partly = [], []
    for name, own in network.state_dict().items():
        given: Tensor | None = torch.as_tensor(saved[name]) if name in saved else None
        if given is not None and given.shape == own.shape:
            own.copy_(given)
            whole.append(name)
        elif given is not None and same_points and not whole and _other_inputs(own, given):
            # The first layer: a temperature or another label adds its channels at the end.
            shared = min(own.shape[1], given.shape[1])
            own[:, :shared] = given[:, :shared]
            partly.append(name)
    return whole, partly


def _other_inputs(own: Tensor, given: Tensor) -> bool:
    same_rest = own.shape[:1] == given.shape[:1] and own.shape[2:] == given.shape[2:]
    return same_rest and own.dim() == given.dim()


def _layer(name: str) -> str:
    return name.rpartition(".")[0] or name


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
