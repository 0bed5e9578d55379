"""The trained `soc_physics` model."""

import copy
import logging
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.models.physics.network import PhysicsNetwork
from eisdl.saving.model import Graph, Settings, StoredNames, Tensors
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.model import LabelModel, Scope
from eisdl.supervised.target import Estimate, Target

log = logging.getLogger(__name__)

TEMPERATURE = "temperature_c"
CHUNK = 512
_STORED_NAMES = StoredNames({"discriminant.": "atlas.", "conformal_quantile": "reach"})
# A new cell's departure from the templates, in shares of variance: common to all levels, particular
# to a neighbourhood of levels (as wide as this share of the range), and new in each measurement.
COMMON, PARTICULAR, NEIGHBOURHOOD, FRESH = 0.3, 0.2, 0.15, 0.5
# The rest of the departure belongs to that one discharge, and will not be there in the next.
LASTING = 0.5


class SocPhysics(LabelModel):
    """Its value is the median of its distribution, which makes the absolute error least."""

    kind = "soc_physics"

    def __init__(self, scope: Scope, network: PhysicsNetwork) -> None:
        super().__init__(scope)
        self.network = network.eval()
        self.membership = _membership(scope.target, network.levels.numpy())

    def estimate(self, spectra: Spectra) -> Estimate:
        tensors = inputs(self.scope, spectra, self.network.reads_temperature)
        self._note_temperatures(spectra, tensors[2])
        chunks = zip(*(tensor.split(CHUNK) for tensor in tensors), strict=True)
        with torch.no_grad():
            answers = [self.network(*chunk) for chunk in chunks]
        estimate = self.as_estimate(*(torch.cat(parts) for parts in zip(*answers, strict=True)))
        return self.scope.stretched(estimate, self.scope.z_ohm(spectra))

    def as_estimate(self, probabilities: Tensor, quantiles: Tensor) -> Estimate:
        """From the network's outputs."""
        low, value, high = quantiles.numpy().T
        classes = probabilities.numpy() @ self.membership if self.membership.size else None
        return Estimate(value, classes, low, high)

    def out_of_range(self, spectra: Spectra) -> np.ndarray:
        temperature_c = _temperatures(spectra, self.network.reads_temperature)
        low, high = self.network.range_c.tolist()
        margin = max((high - low) / 8, 2)
        return (temperature_c < low - margin) | (temperature_c > high + margin)

    def _note_temperatures(self, spectra: Spectra, temperature_c: Tensor) -> None:
        if not self.network.reads_temperature:
            return
        if missing := int(temperature_c.isnan().sum()):
            log.warning(
                "%d of %d spectra have no %s, so the model allows for any that it was trained on. "
                "Give the temperature for a closer answer.",
                *(missing, len(spectra), TEMPERATURE),
            )
        low, high = self.network.range_c.tolist()
        if (outside := self.out_of_range(spectra)).any():
            row = int(np.argmax(outside))
            log.warning(
                "Spectrum %s is at %g °C, but the model was trained from %g to %g °C (%d of %d "
                "spectra are outside). Their answers are unreliable.",
                *(spectra.name(row), temperature_c[row], low, high, outside.sum(), len(spectra)),
            )

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "SocPhysics":
        """Move the templates by the new cell's departure from them, smoothed over the levels."""
        network = copy.deepcopy(self.network)
        levels = network.levels.numpy()
        weights = torch.from_numpy(soft_labels(values, levels))
        real, imag, temperature_c = inputs(self.scope, spectra, network.reads_temperature)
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
        return SocPhysics(self.scope, network)

    def own_state(self) -> tuple[Settings, Tensors]:
        return {}, _STORED_NAMES.to_stored(self.network.state_dict())

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        tensors = _STORED_NAMES.from_stored(tensors)
        terms = tensors["discriminant.templates"].shape[1]
        hidden = tensors["perceptron.biases.0"].shape[2]
        network = PhysicsNetwork(torch.tensor(scope.grid_hz), tensors["levels"], terms, hidden)
        network.load_state_dict(tensors)
        return cls(scope, network)

    def graph(self) -> Graph:
        target, grid_hz = self.scope.target, self.scope.grid_hz
        z = torch.from_numpy(self.scope.typical_ohm() * np.array([[1.0], [1.02]]))
        example = {"z_real_ohm": z.real.float(), "z_imag_ohm": z.imag.float()}
        if self.network.reads_temperature:
            example[TEMPERATURE] = self.network.range_c.mean().repeat(2).float()
        outputs = [] if target.names else ["pred", "low", "high"]
        outputs += ["probabilities"] if self.membership.size else []
        graph = Graph(
            _Exported(self.network, torch.from_numpy(self.membership), outputs),
            grid_hz,
            example,
            tuple(f"{target.name}_{output}" for output in outputs),
            ("the anomaly flag",),
        )
        return self.scope.stretched_graph(graph)


class _Exported(nn.Module):
    membership: Tensor

    def __init__(self, network: PhysicsNetwork, membership: Tensor, outputs: list[str]) -> None:
        super().__init__()
        self.network, self.outputs = network, outputs
        self.register_buffer("membership", membership)

    def forward(
        self, z_real_ohm: Tensor, z_imag_ohm: Tensor, temperature_c: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        if temperature_c is None:
            temperature_c = torch.zeros_like(z_real_ohm[:, 0])
        probabilities, quantiles = self.network(z_real_ohm, z_imag_ohm, temperature_c)
        answers = dict(zip(("low", "pred", "high"), quantiles.unbind(dim=1), strict=True))
        if "probabilities" in self.outputs:
            answers["probabilities"] = probabilities @ self.membership
        return tuple(answers[name].float() for name in self.outputs)


def inputs(scope: Scope, spectra: Spectra, temperature: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Z′ and Z″ on the grid, and temperatures (NaN if unknown, or if they are not wanted).

    They are rounded to float32, as an exported model's inputs are, so that both answer alike.
    """
    z = scope.z_ohm(spectra)
    temperature_c = _temperatures(spectra, temperature)
    real, imag, degrees = (
        torch.tensor(a.astype(np.float32)) for a in (z.real, z.imag, temperature_c)
    )
    return real, imag, degrees


def _temperatures(spectra: Spectra, wanted: bool) -> Floats:
    if wanted and TEMPERATURE in spectra.labels and spectra.labels[TEMPERATURE].notna().any():
        return Target(TEMPERATURE, np.empty(0), discrete=False).values(spectra)
    return np.full(len(spectra), np.nan)


def soft_labels(values: Floats, levels: Floats) -> Floats:
    """(N, K) rows that sum to 1 and average to each value."""
    return Target("", levels, discrete=False).weights(values)


def _membership(target: Target, levels: Floats) -> Floats:
    """(K, classes), from probabilities over the network's levels to those over the classes."""
    own = replace(target, levels=levels)
    if not len(target.classes):
        return own.membership
    # Levels beyond the training range count towards the first or last class.
    nearest = np.abs(own.classes[:, None] - target.classes).argmin(axis=1)
    return own.membership @ np.eye(len(target.classes))[nearest]


def _departure(
    network: PhysicsNetwork, features: Tensor, weights: Tensor, temperature: Tensor, known: Tensor
) -> Tensor:
    """One labelled spectrum less its template, at its temperature or else at the likeliest one."""
    discriminant = network.discriminant
    expected = discriminant.expected(temperature[None] if known else discriminant.candidates)
    gaps = features - torch.einsum("vknd,k->nvd", expected, weights)
    return gaps[(gaps[:, 1] @ discriminant.whiteners[-1, weights.argmax()]).norm(dim=1).argmin()]
