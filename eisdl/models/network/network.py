"""The whole of `model=network` as one torch module: channels, networks and the interval."""

import torch
from torch import Tensor, nn

from eisdl.models.network.channels import Channels
from eisdl.networks.architecture import Architecture
from eisdl.supervised.blending.blend import Blend
from eisdl.supervised.head import LabelHead


class Committee(nn.Module):
    """Z′ and Z″ (N, F) and inputs (N, L) to `Blend`'s outputs, from the mean of the `members`.

    `templates` (levels, channels, points) are the mean channels at each set level, and `shift`
    (channels, points) is how far calibration found a cell to lie from them.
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
    ) -> None:
        super().__init__()
        self.architecture = architecture
        self.channels, self.members, self.head, self.blend = channels, members, head, blend
        self.register_buffer("templates", templates)
        self.register_buffer("shift", torch.zeros(channels.count, channels.points))
        self.requires_grad_(False)

    def forward(self, real: Tensor, imag: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        return self.blend(*self.answers(self.read(real, imag, labels)))

    def read(self, real: Tensor, imag: Tensor, labels: Tensor) -> Tensor:
        return self.channels(real.double(), imag.double(), labels.double()).float() - self.shift

    def answers(self, x: Tensor) -> tuple[Tensor, Tensor]:
        # Each gets a copy, which it may change in place.
        return self.head(torch.stack([member(x.clone()) for member in self.members]))
