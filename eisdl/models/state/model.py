"""The trained `state` model."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch

from eisdl.models.discriminant.model import DiscriminantModel
from eisdl.models.state import retired_members
from eisdl.models.state.features import StateFeatures
from eisdl.models.state.members import Forests, Kernel
from eisdl.models.state.network import Regressions, StateNetwork
from eisdl.saving.model import Settings, Tensors, under_prefix, with_prefix
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.blending.blend import Blend
from eisdl.supervised.blending.model import BLEND_NAMES, BlendedModel
from eisdl.supervised.model import Scope
from eisdl.supervised.torch_model import as_tensors


class State(BlendedModel):
    kind = "state"
    network: StateNetwork

    @property
    def reads_temperature(self) -> bool:
        return self.network.discriminant.reads_temperature

    @property
    def discriminant(self) -> DiscriminantModel:
        return DiscriminantModel(level_scope(self.scope), self.network.discriminant)

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "State":
        """Calibrate `discriminant`, and take from each regression the lasting part of its error."""
        regressions = copy.deepcopy(self.network.regressions)
        tensors = as_tensors(self.scope.z_ohm(spectra), self.input_values(spectra))
        residuals = np.median(values[:, None] - regressions(*tensors).numpy(), axis=0)
        regressions.offsets += self.errors.lasting * torch.from_numpy(residuals)
        discriminant = self.discriminant.calibrated(spectra, values, seed).network
        network = StateNetwork(regressions, discriminant, self.network.blend)
        return State(self.scope, network, self.inputs, self.errors)

    def own_state(self) -> tuple[Settings, Tensors]:
        _, discriminant = self.discriminant.own_state()
        tensors = with_prefix("physics.", discriminant)
        tensors |= with_prefix("regressions.", self.network.regressions.state_dict())
        tensors |= with_prefix("blend.", self.network.blend.state_dict())
        return self.shared_settings(), BLEND_NAMES.to_stored(tensors)

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        tensors = BLEND_NAMES.from_stored(tensors)
        saved = under_prefix("physics.", tensors)
        discriminant = DiscriminantModel.from_own_state(level_scope(scope), {}, saved).network
        regressions = _regressions(under_prefix("regressions.", tensors))
        blend = Blend(**under_prefix("blend.", tensors))
        return cls.restored(scope, StateNetwork(regressions, discriminant, blend), settings)


def level_scope(scope: Scope) -> Scope:
    """That of `discriminant`, whose probabilities are pooled by level before those make classes."""
    return replace(scope, target=replace(scope.target, class_width=None))


def _regressions(tensors: Tensors) -> Regressions:
    features = StateFeatures(**under_prefix("features.", tensors))
    forests = Forests(**under_prefix("forests.", tensors))
    width, last_node = len(features.centre) + len(features.source), len(forests.number) - 1
    for indices, most in (forests.feature, width), (forests.right, last_node):
        if indices.min() < 0 or indices.max() > most:
            raise ValueError("a tree's feature or child is out of range")
    kinds: tuple[type[Kernel], ...] = (Kernel,)
    perceptrons = None
    if saved := under_prefix("perceptrons.", tensors):
        kinds, perceptrons = retired_members.KERNELS, retired_members.Perceptrons(saved)
    kernels = [kind(**under_prefix(f"kernels.{i}.", tensors)) for i, kind in enumerate(kinds)]
    return Regressions(features, forests, kernels, tensors["sd"], tensors["offsets"], perceptrons)
