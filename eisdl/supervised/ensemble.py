"""Several models of one kind, saved and used as one."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError
from eisdl.saving.model import Graph, Settings, Tensors, TrainedNetwork, under_prefix, with_prefix
from eisdl.saving.store import model_class
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.model import LabelModel, Scope
from eisdl.supervised.target import Estimate


class Ensemble(LabelModel):
    """Averages its members' values, class probabilities and interval ends."""

    kind = "soc_ensemble"

    def __init__(self, scope: Scope, members: Sequence[LabelModel]) -> None:
        super().__init__(scope)
        self.members = list(members)
        self.further_names, self.history = members[0].further_names, members[0].history

    def with_firsts(self, pool: Spectra, *, apart: bool = False) -> Self:
        return type(self)(self.scope, [one.with_firsts(pool, apart=apart) for one in self.members])

    def estimate(self, spectra: Spectra) -> Estimate:
        estimates = [member.checked_estimate(spectra) for member in self.members]
        probabilities = [
            None if estimate.probabilities is None else estimate.probabilities @ placing
            for estimate, placing in zip(estimates, self._placings(), strict=True)
        ]
        return Estimate(
            np.mean([estimate.value for estimate in estimates], axis=0),
            _mean(probabilities),
            _mean([estimate.low for estimate in estimates]),
            _mean([estimate.high for estimate in estimates]),
        )

    def further(self, spectra: Spectra) -> Floats:
        return np.mean([member.further(spectra) for member in self.members], axis=0)

    def trained_networks(self) -> list[TrainedNetwork]:
        return [network for member in self.members for network in member.trained_networks()[:1]]

    def embed(self, spectra: Spectra) -> Floats:
        return np.hstack([member.embed(spectra) for member in self.members])

    def attribute(self, spectra: Spectra) -> Floats:
        if not all(np.array_equal(m.frequency_hz, self.frequency_hz) for m in self.members):
            raise EisdlError("This ensemble's members read different frequencies. Use task.refit.")
        return np.mean([member.attribute(spectra) for member in self.members], axis=0)

    def out_of_range(self, spectra: Spectra) -> np.ndarray:
        flags = ([m.out_of_range(spectra), *m._faults(spectra).values()] for m in self.members)
        return np.mean([np.any(own, axis=0) for own in flags], axis=0) >= 0.5

    def _faults(self, spectra: Spectra) -> dict[str, np.ndarray]:
        """Each member doubts its own answer."""
        return {}

    def _placings(self) -> list[Floats]:
        """(member's classes, all classes) each: a member may have missed a class."""
        classes = self.scope.target.classes
        if not len(classes):
            return [np.empty((0, 0)) for _ in self.members]
        gaps = [np.abs(m.scope.target.classes[:, None] - classes) for m in self.members]
        return [np.eye(len(classes))[gap.argmin(axis=1)] for gap in gaps]

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "Ensemble":
        members = [m.calibrated(spectra, values, seed + i) for i, m in enumerate(self.members)]
        return Ensemble(self.scope, members)

    def own_state(self) -> tuple[Settings, Tensors]:
        members = []
        tensors: Tensors = {}
        for index, member in enumerate(self.members):
            settings, own = member.state()
            members.append({"kind": member.kind, "settings": settings})
            tensors |= with_prefix(f"{index}.", own)
        return {"members": members}, tensors

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        members = []
        for index, member in enumerate(settings["members"]):
            kind = model_class(member["kind"])
            if not issubclass(kind, LabelModel) or issubclass(kind, Ensemble):
                raise ValueError(f"a {kind.kind} model cannot be a member of an ensemble")
            members.append(kind.restore(member["settings"], under_prefix(f"{index}.", tensors)))
        if not members:
            raise ValueError("the ensemble has no members")
        return cls(scope, members)

    def graph(self) -> Graph:
        graphs = [member.graph() for member in self.members]
        first = graphs[0]
        for other in graphs[1:]:
            same = list(other.example) == list(first.example) and other.outputs == first.outputs
            if not same or not np.array_equal(other.grid_hz, first.grid_hz):
                raise EisdlError(
                    "This ensemble's members read different frequencies or labels, so they make "
                    "no single graph. Export a model trained with task.protocol=holdout."
                )
        is_probability = [name.endswith("_probabilities") for name in first.outputs]
        module = _Mean([graph.module for graph in graphs], self._placings(), is_probability)
        return Graph(module, first.grid_hz, first.example, first.outputs, first.left_out)


class _Mean(nn.Module):
    def __init__(
        self, members: list[nn.Module], placings: list[Floats], is_probability: list[bool]
    ) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)
        self.placings = nn.ParameterList(
            nn.Parameter(torch.tensor(placing).float(), requires_grad=False) for placing in placings
        )
        self.is_probability = is_probability

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        answers = [
            [
                output @ placing if is_probability else output
                for output, is_probability in zip(member(*inputs), self.is_probability, strict=True)
            ]
            for member, placing in zip(self.members, self.placings, strict=True)
        ]
        return tuple(torch.stack(outputs).mean(dim=0) for outputs in zip(*answers, strict=True))


def _mean(parts: Sequence[Floats | None]) -> Floats | None:
    given = [part for part in parts if part is not None]
    return np.mean(given, axis=0) if len(given) == len(parts) else None
