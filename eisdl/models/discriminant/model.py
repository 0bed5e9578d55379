"""The trained `discriminant` model."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from eisdl.models.discriminant.network import DiscriminantNetwork
from eisdl.saving.model import Settings, StoredNames, Tensors
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.calibration import LASTING
from eisdl.supervised.inputs import TEMPERATURE, Input
from eisdl.supervised.model import Scope
from eisdl.supervised.target import Target
from eisdl.supervised.torch_model import TorchModel, as_tensors

_STORED_NAMES = StoredNames({"discriminant.": "atlas.", "conformal_quantile": "reach"})
# A new cell's departure from the templates, in shares of variance: common to all levels, particular
# to a neighbourhood of levels (as wide as this share of the range), and new in each measurement.
COMMON, PARTICULAR, NEIGHBOURHOOD, FRESH = 0.3, 0.2, 0.15, 0.5


class DiscriminantModel(TorchModel):
    """Its value is the median of its distribution, which makes the absolute error least."""

    kind = "soc_physics"
    network: DiscriminantNetwork

    def __init__(self, scope: Scope, network: DiscriminantNetwork) -> None:
        thermometer = Input.around(TEMPERATURE, network.range_c.numpy())
        super().__init__(scope, network, [thermometer] if network.reads_temperature else [])

    @property
    def membership(self) -> Floats:
        target = self.scope.target
        own = replace(target, levels=self.network.levels.numpy())
        if not len(target.classes):
            return own.membership
        # Levels beyond the training range count towards the first or last class.
        nearest = np.abs(own.classes[:, None] - target.classes).argmin(axis=1)
        return own.membership @ np.eye(len(target.classes))[nearest]

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "DiscriminantModel":
        """Move the templates by the new cell's departure from them, smoothed over the levels."""
        network = copy.deepcopy(self.network)
        levels = network.levels.numpy()
        weights = torch.from_numpy(soft_labels(values, levels))
        real, imag, temperature_c = readings(self.scope, spectra, self.inputs)
        features = network.circuit(network.circuit.amplitudes(real.double(), imag.double()))
        residuals = torch.stack(
            [
                _departure(network, *one)
                for one in zip(features, weights, *network.scaled(temperature_c), strict=True)
            ]
        )
        gaps = (network.levels[:, None] - network.levels) / (NEIGHBOURHOOD * np.ptp(levels))
        near = torch.eye(len(levels)) if self.scope.target.names else torch.exp(-0.5 * gaps**2)
        prior = COMMON + PARTICULAR * near.double()
        system = prior @ weights.T @ weights + FRESH * torch.eye(len(levels))
        gain = torch.linalg.solve(system, prior @ weights.T)
        shift = LASTING * torch.einsum("kn,nvd->vkd", gain, residuals)
        network.discriminant.templates[:, 0] += shift
        network.perceptron.centre += shift.median(dim=1).values.flatten()
        return DiscriminantModel(self.scope, network)

    def own_state(self) -> tuple[Settings, Tensors]:
        return {}, _STORED_NAMES.to_stored(self.network.state_dict())

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        tensors = _STORED_NAMES.from_stored(tensors)
        terms = tensors["discriminant.templates"].shape[1]
        hidden = tensors["perceptron.biases.0"].shape[2]
        network = DiscriminantNetwork(torch.tensor(scope.grid_hz), tensors["levels"], terms, hidden)
        network.load_state_dict(tensors)
        return cls(scope, network)


def readings(scope: Scope, spectra: Spectra, thermometer: list[Input]) -> list[Tensor]:
    """Z′ and Z″ on the grid, and (N,) temperatures, which are NaN with no `thermometer`."""
    temperature_c = thermometer[0].values(spectra) if thermometer else np.full(len(spectra), np.nan)
    return as_tensors(scope.z_ohm(spectra), temperature_c)


def soft_labels(values: Floats, levels: Floats) -> Floats:
    """(N, K) rows that sum to 1 and average to each value."""
    return Target("", levels, discrete=False).weights(values)


def _departure(
    network: DiscriminantNetwork,
    features: Tensor,
    weights: Tensor,
    temperature: Tensor,
    known: Tensor,
) -> Tensor:
    """One labelled spectrum less its template, at its temperature or else at the likeliest one."""
    discriminant = network.discriminant
    expected = discriminant.expected(temperature[None] if known else discriminant.candidates)
    gaps = features - torch.einsum("vknd,k->nvd", expected, weights)
    return gaps[(gaps[:, 1] @ discriminant.whiteners[-1, weights.argmax()]).norm(dim=1).argmin()]
