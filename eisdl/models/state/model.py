"""The trained `state` model."""

import copy
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.models.physics.model import CHUNK, TEMPERATURE, SocPhysics
from eisdl.models.state.features import Features
from eisdl.models.state.inputs import Input, input_values
from eisdl.models.state.members import KERNELS, Forests, Kernel, Perceptrons
from eisdl.models.state.network import Blend, Regressions, StateNetwork
from eisdl.models.state.widening import widened
from eisdl.saving.model import Graph, Settings, Tensors, under_prefix, with_prefix
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.supervised.band import measured
from eisdl.supervised.model import Scope, SocModel
from eisdl.supervised.target import Estimate


@dataclass(frozen=True)
class Errors:
    """What training measured: each member's held-out MAE, the share of an error that lasts through
    a cell's spectra, and the shifts of `measure_shifts`."""

    members: list[float]
    lasting: float
    by_band: list[list[float]]
    by_input: list[float]


class State(SocModel):
    kind = "state"

    def __init__(
        self, scope: Scope, network: StateNetwork, inputs: list[Input], errors: Errors
    ) -> None:
        super().__init__(scope)
        self.network, self.inputs, self.errors = network.eval(), inputs, errors

    @property
    def physics(self) -> SocPhysics:
        return SocPhysics(level_scope(self.scope), self.network.physics)

    def estimate(self, spectra: Spectra) -> Estimate:
        for one in self.inputs:
            one.note(spectra)
        labels = input_values(self.inputs, spectra)
        estimate = self.answer(self.scope.z_ohm(spectra), labels)
        value = estimate.value
        sides = widened(
            np.abs(np.array([estimate.low, estimate.high]) - value).T,
            measured(spectra, self.scope.grid_hz),
            labels,
            np.array(self.errors.by_band),
            np.array(self.errors.by_input),
        )
        low, high = value - sides[:, 0], value + sides[:, 1]
        # Too little of a spectrum rules out none of the values that training saw.
        blind, levels = ~self.scope.answers(spectra), self.scope.target.levels
        low[blind], high[blind] = low[blind].clip(max=levels[0]), high[blind].clip(min=levels[-1])
        return replace(estimate, low=low, high=high)

    def answer(self, z_ohm: Complexes, labels: Floats) -> Estimate:
        """For whole spectra on the grid (N, F), and the values of `inputs` (N, L)."""
        chunks = zip(*(tensor.split(CHUNK) for tensor in as_tensors(z_ohm, labels)), strict=True)
        answers = [self.network(*chunk) for chunk in chunks]
        return self.as_estimate(*(torch.cat(parts) for parts in zip(*answers, strict=True)))

    def as_estimate(self, probabilities: Tensor, interval: Tensor) -> Estimate:
        """From the network's outputs."""
        target, (low, value, high) = self.scope.target, interval.numpy().T
        classes = probabilities.numpy() @ target.membership if target.discrete else None
        return Estimate(value, classes, low, high)

    def out_of_range(self, spectra: Spectra) -> np.ndarray:
        flags = [super().out_of_range(spectra), *(one.outside(spectra) for one in self.inputs)]
        return np.any(flags, axis=0)

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "State":
        """Move the atlas, and take from each regression the part of its error that should last."""
        regressions = copy.deepcopy(self.network.regressions)
        tensors = as_tensors(self.scope.z_ohm(spectra), input_values(self.inputs, spectra))
        residuals = np.median(values[:, None] - regressions(*tensors).numpy(), axis=0)
        regressions.offsets += self.errors.lasting * torch.from_numpy(residuals)
        physics = self.physics.calibrated(spectra, values, seed).network
        network = StateNetwork(regressions, physics, self.network.blend)
        return State(self.scope, network, self.inputs, self.errors)

    def metadata(self) -> dict[str, Any]:
        named = self.inputs[self.network.physics.reads_temperature :]
        return super().metadata() | {"inputs": {one.name: list(one.words) for one in named}}

    def own_state(self) -> tuple[Settings, Tensors]:
        settings = {"inputs": list(map(asdict, self.inputs)), "errors": asdict(self.errors)}
        tensors = with_prefix("physics.", self.physics.own_state()[1])
        tensors |= with_prefix("regressions.", self.network.regressions.state_dict())
        return settings, tensors | with_prefix("blend.", self.network.blend.state_dict())

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        physics = SocPhysics.from_own_state(
            level_scope(scope), {}, under_prefix("physics.", tensors)
        )
        regressions = _regressions(under_prefix("regressions.", tensors))
        network = StateNetwork(
            regressions, physics.network, Blend(**under_prefix("blend.", tensors))
        )
        inputs = [Input(**one | {"words": tuple(one["words"])}) for one in settings["inputs"]]
        model = cls(scope, network, inputs, Errors(**settings["errors"]))
        # Arrays that do not fit together then fail on loading, and not on the user's spectra.
        model.answer(scope.typical_ohm()[None], np.zeros((1, len(inputs))))
        return model

    def graph(self) -> Graph:
        target, warm = self.scope.target, self.network.physics.reads_temperature
        middles = [0 if one.words else (one.low + one.high) / 2 for one in self.inputs]
        z_ohm = self.scope.typical_ohm() * np.array([[1.0], [1.02]])
        real, imag, labels = as_tensors(z_ohm, np.array([middles, middles]))
        example = {"z_real_ohm": real, "z_imag_ohm": imag}
        if warm:
            example[TEMPERATURE] = labels[:, 0]
        if len(self.inputs) > warm:
            example["inputs"] = labels[:, int(warm) :]
        outputs = ["pred", "low", "high", *["probabilities"] * target.discrete]
        return Graph(
            _Exported(self.network, torch.from_numpy(target.membership), target.discrete),
            self.scope.grid_hz,
            example,
            tuple(f"{target.name}_{output}" for output in outputs),
            ("the anomaly flag", "the inference of missing points", "the widening of intervals"),
        )


class _Exported(nn.Module):
    membership: Tensor

    def __init__(self, network: StateNetwork, membership: Tensor, discrete: bool) -> None:
        super().__init__()
        self.network, self.discrete = network, discrete
        self.register_buffer("membership", membership)

    def forward(
        self, real: Tensor, imag: Tensor, label: Tensor | None = None, more: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        given = [x if x.dim() == 2 else x[:, None] for x in (label, more) if x is not None]
        probabilities, interval = self.network(real, imag, torch.cat(given, 1) if given else real)
        low, value, high = interval.float().unbind(dim=1)
        classes = [(probabilities @ self.membership).float()] if self.discrete else []
        return (value, low, high, *classes)


def as_tensors(z_ohm: Complexes, labels: Floats) -> tuple[Tensor, Tensor, Tensor]:
    """In float32, as an exported model's inputs are, so that both answer alike."""
    real, imag, own = (
        torch.tensor(array.clip(-1e30, 1e30), dtype=torch.float32)
        for array in (z_ohm.real, z_ohm.imag, labels)
    )
    return real, imag, own


def level_scope(scope: Scope) -> Scope:
    """The atlas's scope: its probabilities are pooled by level, before levels make classes."""
    return replace(scope, target=replace(scope.target, class_width=None))


def _regressions(tensors: Tensors) -> Regressions:
    features = Features(**under_prefix("features.", tensors))
    forests = Forests(**under_prefix("forests.", tensors))
    limits = (len(features.centre) + len(features.source), len(forests.number) - 1)
    for indices, most in zip((forests.feature, forests.right), limits, strict=True):
        if indices.min() < 0 or indices.max() > most:
            raise ValueError("a tree's feature or child is out of range")
    kernels = [
        Kernel(kind, **under_prefix(f"kernels.{index}.", tensors))
        for index, (kind, _) in enumerate(KERNELS)
    ]
    saved = under_prefix("perceptrons.", tensors)
    members, _, hidden = saved["biases.0"].shape
    perceptrons = Perceptrons(saved["columns"], members, hidden).double()
    perceptrons.load_state_dict(saved)
    return Regressions(features, forests, kernels, perceptrons, tensors["sd"], tensors["offsets"])
