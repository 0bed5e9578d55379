"""A model of the spectrum and a model of its change since the first check-up, as one."""

import copy
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from eisdl.errors import EisdlError
from eisdl.saving.model import (
    CForm,
    Graph,
    Settings,
    Tensors,
    TrainedNetwork,
    under_prefix,
    with_prefix,
)
from eisdl.saving.store import model_class
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.supervised.firsts import History
from eisdl.supervised.history.c_form import with_first
from eisdl.supervised.history.trust import Trust
from eisdl.supervised.model import HAS_HISTORY, LabelModel, Scope
from eisdl.supervised.target import Estimate

# A first label may lie outside the training labels by this share of their range.
_LABEL_MARGIN = 0.2


class HistoryModel(LabelModel):
    """`alone` reads a spectrum Z. `change` reads `reference_ohm` + Z − Z_first: what a usual cell
    would look like after the same change. It gives the label, less the first's if that is known.
    """

    kind = "history"
    history: History

    def __init__(
        self,
        alone: LabelModel,
        change: LabelModel,
        history: History,
        reference_ohm: Complexes,
        trust: Trust,
    ) -> None:
        super().__init__(alone.scope)
        self.alone, self.change, self.history = alone, change, history
        self.reference_ohm, self.trust = reference_ohm, trust
        self.further_names = *alone.further_names, f"{history.target}_alone", HAS_HISTORY

    def with_firsts(self, pool: Spectra, *, apart: bool = False) -> Self:
        model = copy.copy(self)
        model.pool, model.history = pool, replace(self.history, apart=apart)
        return model

    def estimate(self, spectra: Spectra) -> Estimate:
        alone, (later, moved, starts) = self.alone.estimate(spectra), self._changes(spectra)
        if not later.any():
            return alone
        answers, rows = as_answers(alone), torch.from_numpy(later)
        answers[rows] = self.trust(answers[rows], as_answers(self.change.estimate(moved)), starts)
        low, value, high = answers.numpy().T
        return Estimate(value, None, low, high)

    def further(self, spectra: Spectra) -> Floats:
        more = self.alone.estimate(spectra).value, self._changes(spectra)[0]
        return np.column_stack([self.alone.further(spectra), *more])

    def out_of_range(self, spectra: Spectra) -> NDArray[np.bool_]:
        flagged, (later, moved, _) = self.alone.out_of_range(spectra), self._changes(spectra)
        if later.any():
            flagged[later] |= self.change.scope.novelty.score(self.change.scope.z_ohm(moved)) > 1
        return flagged

    def _faults(self, spectra: Spectra) -> dict[str, NDArray[np.bool_]]:
        faults, (later, _, starts) = self.alone._faults(spectra), self._changes(spectra)
        if self.history.labelled and later.any():
            least, most = self.scope.target.levels[[0, -1]]
            beyond = np.maximum(least - starts.numpy(), starts.numpy() - most)
            later[later] = beyond > _LABEL_MARGIN * (most - least)
            faults[f"have a first {self.history.target} far outside {least:g} to {most:g}"] = later
        return faults

    def _changes(self, spectra: Spectra) -> tuple[NDArray[np.bool_], Any, Any]:
        if self.pool is None:
            return np.zeros(len(spectra), dtype=bool), None, None
        return changes(self.scope, self.history, self.reference_ohm, spectra, self.pool)

    def trained_networks(self) -> list[TrainedNetwork]:
        return self.alone.trained_networks()

    def metadata(self) -> dict[str, Any]:
        return self.alone.metadata() | {"first_matches": list(self.history.conditions)}

    def own_state(self) -> tuple[Settings, Tensors]:
        settings: Settings = {"history": asdict(replace(self.history, apart=False))}
        tensors = with_prefix("trust.", self.trust.state_dict())
        tensors["reference_ohm"] = torch.view_as_real(torch.tensor(self.reference_ohm))
        for name, model in ("alone", self.alone), ("change", self.change):
            own, arrays = model.state()
            settings[name] = {"kind": model.kind, "settings": own}
            tensors |= with_prefix(f"{name}.", arrays)
        return settings, tensors

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        models = []
        for name in ("alone", "change"):
            kind = model_class(settings[name]["kind"])
            if not issubclass(kind, LabelModel) or issubclass(kind, HistoryModel):
                raise ValueError(f"a {kind.kind} model cannot be a part of it")
            models.append(
                kind.restore(settings[name]["settings"], under_prefix(f"{name}.", tensors))
            )
        saved = settings["history"]
        history = History(**saved | {"conditions": tuple(saved["conditions"])})
        reference_ohm = torch.view_as_complex(tensors["reference_ohm"]).numpy()
        return cls(
            models[0], models[1], history, reference_ohm, Trust(**under_prefix("trust.", tensors))
        )

    def graph(self) -> Graph:
        alone, change = self.alone.graph(), self.change.graph()
        if list(alone.example) != list(change.example) or len(alone.grid_hz) != len(change.grid_hz):
            raise EisdlError("This model's two parts read different inputs, so make no one graph.")
        first = {f"first_{key}": 0.99 * alone.example[key] for key in ("z_real_ohm", "z_imag_ohm")}
        if self.history.labelled:
            first[f"first_{self.history.target}"] = torch.full(
                (2,), self.scope.target.levels[-1]
            ).float()
        module = _Exported(alone.module, change.module, self, len(alone.example))
        return replace(alone, module=module, example=alone.example | first)

    def c_form(self) -> CForm:
        alone, target = self.alone.c_form(), self.scope.target
        # One test vector, of a cell that has changed by a percent.
        z_ohm = (alone.typical_ohm * np.array([[1.0], [1.01]])).astype(np.complex64)
        start = float(np.float32(target.levels[-1]))
        labels = {"cell": "a", "cycle": [0, 1], target.name: start}
        labels |= {} if alone.typical_c is None else {"temperature_c": alone.typical_c}
        pair = Spectra.from_arrays(alone.grid_hz, z_ohm, labels)
        wanted = as_answers(self.with_firsts(pair).checked_estimate(pair[1:]))[0].numpy()
        parts = self.reference_ohm, self.trust, self.history.labelled
        return with_first(alone, self.change.c_form(), *parts, (z_ohm, start, wanted))


def changes(
    scope: Scope, history: History, reference_ohm: Complexes, spectra: Spectra, pool: Spectra
) -> tuple[NDArray[np.bool_], Any, Any]:
    """Which spectra have a first check-up and, for those, what `change` reads and starts from."""
    rows = history.firsts(spectra, pool)
    later = (rows >= 0) & scope.answers(pool)[rows] & scope.answers(spectra)
    if not later.any():
        return later, None, None
    z_ohm = reference_ohm + scope.z_ohm(spectra[later]) - scope.z_ohm(pool[rows[later]])
    moved = Spectra.from_arrays(scope.grid_hz, z_ohm, spectra[later].labels)
    return later, moved, torch.tensor(history.starts(pool, rows[later]))


def as_answers(estimate: Estimate) -> Tensor:
    """(N, 3): the interval's low end, the estimate and the high end."""
    return torch.tensor(np.array([estimate.low, estimate.value, estimate.high]).T).double()


class _Exported(nn.Module):
    """After the `count` inputs of the two graphs come the first check-up's, which may be NaN."""

    reference: Tensor

    def __init__(
        self, alone: nn.Module, change: nn.Module, model: HistoryModel, count: int
    ) -> None:
        super().__init__()
        self.alone, self.change, self.trust, self.count = alone, change, model.trust, count
        self.register_buffer("reference", torch.view_as_real(torch.tensor(model.reference_ohm)))

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        (real, imag, *others), (first_real, first_imag, *label) = (
            inputs[: self.count],
            inputs[self.count :],
        )
        start = label[0].double() if label else torch.zeros_like(real[:, 0]).double()
        known = ~(first_real.sum(dim=1) + first_imag.sum(dim=1) + start).isnan()[:, None]
        moved = (
            (own + torch.where(known, now.double() - then.double(), 0)).float()
            for own, now, then in zip(
                self.reference.T, (real, imag), (first_real, first_imag), strict=True
            )
        )
        value, low, high, *further = self.alone(real, imag, *others)
        alone = torch.stack([low, value, high], dim=1).double()
        value, low, high, *_ = self.change(*moved, *others)
        both = self.trust(alone, torch.stack([low, value, high], dim=1).double(), start)
        low, value, high = torch.where(known, both, alone).float().unbind(dim=1)
        return value, low, high, *further
