"""A model of several labels: a model for each, which may all share one network."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError, require_type, unknown_choice
from eisdl.saving.model import Graph, Model, Settings, Tensors, TrainedNetwork, under_prefix
from eisdl.saving.store import model_class
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.model import LabelModel
from eisdl.supervised.notes import each_note_once


class SeveralLabels(Model):
    kind = "several_labels"

    def __init__(self, models: Sequence[LabelModel]) -> None:
        self.models = {model.scope.target.name: model for model in models}
        self.first = models[0]
        self.frequency_hz = self.first.frequency_hz

    def predict(self, spectra: Spectra, *, refine: bool = True) -> pd.DataFrame:
        """Each label's columns in turn. A spectrum is an anomaly if any of the models flags it."""
        require_type("spectra", spectra, Spectra)
        spectra.require_some("predict")
        labels = spectra.labels.drop(columns=list(self.models), errors="ignore")
        blind, columns = Spectra(spectra.frequency_hz, spectra.z_ohm, labels), dict[str, Any]()
        with each_note_once():
            for model in self.models.values():
                model._note_short_sweeps(blind)
                own = model._columns(blind, model.checked_estimate(blind))
                for key in own.keys() & columns.keys():
                    own[key] = np.maximum(own[key], columns.pop(key))
                columns |= own
        return spectra.with_results(columns)

    def embed(self, spectra: Spectra) -> Floats:
        return self.first.embed(spectra)

    def attribute(self, spectra: Spectra, target: str | None = None) -> Floats:
        """For that label, or for the first."""
        if target is not None and target not in self.models:
            raise unknown_choice("target", target, list(self.models))
        return (self.first if target is None else self.models[target]).attribute(spectra)

    def trained_networks(self) -> list[TrainedNetwork]:
        return [replace(one, labels=(*self.models,)) for one in self.first.trained_networks()]

    def metadata(self) -> dict[str, Any]:
        classes = {name: model.metadata()["classes"] for name, model in self.models.items()}
        return self.first.metadata() | {"classes": classes}

    def state(self) -> tuple[Settings, Tensors]:
        """A tensor that is the same as the first model's of its name is stored once."""
        models, tensors = [], dict[str, Any]()
        for index, model in enumerate(self.models.values()):
            settings, own = model.state()
            shared = [key for key in own if _same(own[key], tensors.get(f"0.{key}"))]
            tensors |= {f"{index}.{key}": own[key] for key in own.keys() - {*shared}}
            models.append({"kind": model.kind, "settings": settings, "shared": shared})
        return {"models": models}, tensors

    @classmethod
    def restore(cls, settings: Settings, tensors: Tensors) -> Self:
        models = []
        for index, saved in enumerate(settings["models"]):
            kind = model_class(saved["kind"])
            if not issubclass(kind, LabelModel):
                raise ValueError(f"a {kind.kind} model predicts no label")
            own = under_prefix(f"{index}.", tensors)
            own |= {key: tensors[f"0.{key}"].clone() for key in saved["shared"]}
            models.append(kind.restore(saved["settings"], own))
        return cls(models)

    def graph(self) -> Graph:
        graphs = [model.graph() for model in self.models.values()]
        read = {json.dumps([list(graph.example), graph.grid_hz.tolist()]) for graph in graphs}
        if len(read) > 1:
            raise EisdlError(
                "This model's labels are read from different frequencies or inputs, so they make "
                "no single graph. Train model=network, or one label at a time."
            )
        outputs = tuple(name for graph in graphs for name in graph.outputs)
        return replace(graphs[0], module=_Each([g.module for g in graphs]), outputs=outputs)


class _Each(nn.Module):
    def __init__(self, members: list[nn.Module]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return tuple(output for member in self.members for output in member(*inputs))


def as_one(models: Sequence[LabelModel]) -> Model:
    return models[0] if len(models) == 1 else SeveralLabels(models)


def _same(tensor: Tensor, other: Tensor | None) -> bool:
    return other is not None and tensor.dtype == other.dtype and torch.equal(tensor, other)
