"""The trained `state` model."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch

from eisdl.models.physics.model import SocPhysics
from eisdl.models.state.blended import Blended, as_tensors
from eisdl.models.state.features import Features
from eisdl.models.state.inputs import input_values
from eisdl.models.state.members import KERNELS, Forests, Kernel, Perceptrons
from eisdl.models.state.network import Blend, Regressions, StateNetwork
from eisdl.saving.model import Settings, Tensors, under_prefix, with_prefix
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.model import Scope


class State(Blended):
    kind = "state"
    network: StateNetwork

    @property
    def reads_temperature(self) -> bool:
        return self.network.physics.reads_temperature

    @property
    def physics(self) -> SocPhysics:
        return SocPhysics(level_scope(self.scope), self.network.physics)

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "State":
        """Move the atlas, and take from each regression the part of its error that should last."""
        regressions = copy.deepcopy(self.network.regressions)
        tensors = as_tensors(self.scope.z_ohm(spectra), input_values(self.inputs, spectra))
        residuals = np.median(values[:, None] - regressions(*tensors).numpy(), axis=0)
        regressions.offsets += self.errors.lasting * torch.from_numpy(residuals)
        physics = self.physics.calibrated(spectra, values, seed).network
        network = StateNetwork(regressions, physics, self.network.blend)
        return State(self.scope, network, self.inputs, self.errors)

    def own_state(self) -> tuple[Settings, Tensors]:
        tensors = with_prefix("physics.", self.physics.own_state()[1])
        tensors |= with_prefix("regressions.", self.network.regressions.state_dict())
        return self.shared_settings(), tensors | with_prefix(
            "blend.", self.network.blend.state_dict()
        )

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        physics = SocPhysics.from_own_state(
            level_scope(scope), {}, under_prefix("physics.", tensors)
        )
        regressions = _regressions(under_prefix("regressions.", tensors))
        network = StateNetwork(
            regressions, physics.network, Blend(**under_prefix("blend.", tensors))
        )
        return cls.restored(scope, network, settings)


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
