"""The whole of `model=network` as one torch module: channels, networks and the interval."""

import torch
from torch import Tensor, nn

from eisdl.models.network.channels import Channels
from eisdl.models.network.circuit_head import CircuitHead
from eisdl.networks.architecture import Architecture
from eisdl.supervised.blending.blend import Blend
from eisdl.supervised.head import LabelHead


class Committee(nn.Module):
    """Z′ and Z″ (N, F) and inputs (N, L) to `Blend`'s outputs, from the mean of the `members`.

    It answers for one label, from the members' outputs from `first` on. Their last outputs are
    those of any `circuit`. `templates` (levels, channels, …) are the mean channels at each set
    level, and `shift` (channels, …) is how far calibration found a cell to lie from them.
    """

    templates: Tensor
    shift: Tensor

    def __init__(
        self,
        architecture: Architecture,
        channels: Channels,
        members: nn.ModuleList,
        head: LabelHead,
        blend: Blend,
        templates: Tensor,
        first: int = 0,
        circuit: CircuitHead | None = None,
    ) -> None:
        super().__init__()
        self.architecture, self.first, self.circuit = architecture, first, circuit
        self.channels, self.members, self.head, self.blend = channels, members, head, blend
        self.register_buffer("templates", templates)
        self.register_buffer("shift", torch.zeros(channels.shape))
        self.requires_grad_(False)

    def forward(self, real: Tensor, imag: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        return self.blend(*self.answers(self.read(real, imag, labels)))

    def read(self, real: Tensor, imag: Tensor, labels: Tensor) -> Tensor:
        return self.channels(real.double(), imag.double(), labels.double()).float() - self.shift

    def outputs(self, x: Tensor) -> Tensor:
        """(members, N, outputs). Each member gets a copy, which it may change in place."""
        return torch.stack([member(x.clone()) for member in self.members])

    def answers(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.head(self.outputs(x)[..., self.first : self.first + self.head.outputs])

    def further(self, real: Tensor, imag: Tensor, labels: Tensor) -> Tensor:
        """The circuit's columns, which calibration to a label leaves as they were."""
        assert self.circuit is not None
        outputs = self.outputs(self.read(real, imag, labels) + self.shift).mean(dim=0)
        return self.circuit.columns(outputs, real, imag, self.channels.frequency_hz)
