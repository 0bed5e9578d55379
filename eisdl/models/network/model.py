"""The trained `network` model."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from eisdl.models.network.channels import Channels
from eisdl.models.network.network import Committee
from eisdl.networks.architecture import Architecture
from eisdl.networks.probe import probe
from eisdl.saving.model import Settings, Tensors, under_prefix
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.blending.blend import Blend
from eisdl.supervised.blending.model import BLEND_NAMES, BlendedModel
from eisdl.supervised.calibration import LASTING
from eisdl.supervised.head import LabelHead
from eisdl.supervised.model import Scope
from eisdl.supervised.torch_model import as_tensors


class NetworkModel(BlendedModel):
    kind = "label_network"
    network: Committee

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "NetworkModel":
        """Take away the part of the cell's departure that should last.

        With set levels that is its channels' departure from the usual ones, and else its error.
        """
        network, target = copy.deepcopy(self.network), self.scope.target
        x = network.read(*as_tensors(self.scope.z_ohm(spectra), self.input_values(spectra)))
        if target.discrete:
            weights = torch.tensor(target.weights(values)).float()
            departure = (x - torch.tensordot(weights, network.templates, dims=1)).mean(dim=0)
            own = network.channels.count - len(network.channels.source)
            network.shift[:own] += LASTING * departure[:own]
        else:
            residuals = values - network.answers(x)[0][:, 0].numpy()
            network.head.mean += self.errors.lasting * float(np.median(residuals))
        return NetworkModel(self.scope, network, self.inputs, self.errors)

    def metadata(self) -> dict[str, Any]:
        return super().metadata() | {"network": self.network.architecture.settings()}

    def own_state(self) -> tuple[Settings, Tensors]:
        network = self.network
        settings = {"network": network.architecture.settings(), "members": len(network.members)}
        shape = network.channels.count, network.channels.points
        probed = {f"probe.{i}": probe(member, *shape) for i, member in enumerate(network.members)}
        tensors = BLEND_NAMES.to_stored(network.state_dict()) | probed
        return self.shared_settings() | settings, tensors

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        tensors = BLEND_NAMES.from_stored(tensors)
        architecture = Architecture.from_settings(settings["network"])
        channels = Channels(**under_prefix("channels.", tensors))
        head = LabelHead(**under_prefix("head.", tensors))
        sizes = channels.count, channels.points, len(head.levels) or 1
        members = nn.ModuleList()
        for index in range(settings["members"]):
            weights = under_prefix(f"members.{index}.", tensors)
            members.append(architecture.restore(sizes, weights, tensors.get(f"probe.{index}")))
        blend = Blend(**under_prefix("blend.", tensors))
        network = Committee(architecture, channels, members, head, blend, tensors["templates"])
        network.shift.copy_(tensors["shift"])
        return cls.restored(scope, network, settings)
