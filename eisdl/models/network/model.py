"""The trained `network` model."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError, require_type
from eisdl.models.network.channels import Channels
from eisdl.models.network.circuit_head import CircuitHead
from eisdl.models.network.inside import frequency_parts, last_features
from eisdl.models.network.network import Committee
from eisdl.networks.architecture import Architecture
from eisdl.networks.probe import probe
from eisdl.saving.model import Settings, Tensors, TrainedNetwork, under_prefix
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.blending.blend import Blend
from eisdl.supervised.blending.model import BLEND_NAMES, BlendedModel, Errors
from eisdl.supervised.calibration import LASTING
from eisdl.supervised.head import LabelHead
from eisdl.supervised.inputs import Input
from eisdl.supervised.model import Scope
from eisdl.supervised.target import Estimate
from eisdl.supervised.torch_model import as_tensors


class NetworkModel(BlendedModel):
    kind = "label_network"
    network: Committee

    def __init__(
        self, scope: Scope, network: Committee, inputs: list[Input], errors: Errors
    ) -> None:
        super().__init__(scope, network, inputs, errors)
        self.rows_at_once = min(self.rows_at_once, network.channels.rows_at_once)
        if network.circuit is not None:
            self.further_names = *network.circuit.circuit.parameter_names, "residual_pct"

    def estimate(self, spectra: Spectra) -> Estimate:
        estimate = super().estimate(spectra)
        if (lost := ~np.isfinite(estimate.value)).any():
            raise EisdlError(
                f"Spectrum {spectra.name(int(lost.argmax()))} has no answer, as the input "
                f"{self.network.channels.input.part.name} or the network gives NaN for it "
                f"({lost.sum()} of {len(lost)} spectra). Check it for a zero or a wrong sign."
            )
        return estimate

    def embed(self, spectra: Spectra) -> Floats:
        return self._by_part(partial(last_features, self.network), spectra)

    def attribute(self, spectra: Spectra) -> Floats:
        typical, is_text = as_tensors(self.scope.typical_ohm()), bool(self.scope.target.names)
        return self._by_part(partial(frequency_parts, self.network, typical, is_text), spectra)

    def _by_part(self, function: Callable[..., Tensor], spectra: Spectra) -> Floats:
        require_type("spectra", spectra, Spectra)
        spectra.require_some("look at")
        self._note_short_sweeps(spectra)
        return torch.cat(list(map(function, *self.in_parts(spectra)))).double().numpy()

    def trained_networks(self) -> list[TrainedNetwork]:
        channels = self.network.channels
        return [
            TrainedNetwork(member.state_dict(), channels.input.part, channels.shape)
            for member in self.network.members
        ]

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "NetworkModel":
        """Take away the part of the cell's departure that should last.

        With set levels that is its channels' departure from the usual ones, and else its error.
        """
        network, target = copy.deepcopy(self.network), self.scope.target
        x = network.read(*as_tensors(self.scope.z_ohm(spectra), self.input_values(spectra)))
        if target.discrete:
            weights = torch.tensor(target.weights(values)).float()
            departure = (x - torch.tensordot(weights, network.templates, dims=1)).mean(dim=0)
            own = network.channels.own_shape[0]
            network.shift[:own] += LASTING * departure[:own]
        else:
            residuals = values - network.answers(x)[0][:, 0].numpy()
            network.head.mean += self.errors.lasting * float(np.median(residuals))
        return NetworkModel(self.scope, network, self.inputs, self.errors)

    def metadata(self) -> dict[str, Any]:
        return super().metadata() | {"network": self.network.architecture.settings()}

    def own_state(self) -> tuple[Settings, Tensors]:
        network = self.network
        settings, tensors = network.channels.saved(as_tensors(self.scope.typical_ohm()[None]))
        for index, member in enumerate(network.members):
            tensors[f"probe.{index}"] = probe(member, *network.channels.shape)
        settings |= {
            "network": network.architecture.settings(),
            "members": len(network.members),
            "outputs": tensors["probe.0"].shape[1],
            "first": network.first,
            "circuit": network.circuit and network.circuit.circuit.text,
        }
        tensors |= BLEND_NAMES.to_stored(network.state_dict())
        return self.shared_settings() | settings, tensors

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        tensors = BLEND_NAMES.from_stored(tensors)
        architecture = Architecture.from_settings(settings["network"])
        typical = as_tensors(scope.typical_ohm()[None])
        channels = Channels.restored(settings, tensors, scope.grid_hz, typical)
        head = LabelHead(**under_prefix("head.", tensors))
        sizes = *channels.shape, settings.get("outputs", head.outputs)
        members = nn.ModuleList()
        for index in range(settings["members"]):
            weights = under_prefix(f"members.{index}.", tensors)
            members.append(architecture.restore(sizes, weights, tensors.get(f"probe.{index}")))
        blend, circuit = Blend(**under_prefix("blend.", tensors)), None
        if settings.get("circuit"):
            circuit = CircuitHead(Circuit(settings["circuit"]), **under_prefix("circuit.", tensors))
        rest = tensors["templates"], settings.get("first", 0), circuit
        network = Committee(architecture, channels, members, head, blend, *rest)
        network.shift.copy_(tensors["shift"])
        return cls.restored(scope, network, settings)
