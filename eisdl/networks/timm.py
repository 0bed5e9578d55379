"""Any image backbone from timm, with a linear head."""

import math

import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError
from eisdl.networks.backbone import make_backbone

COLOURS = 3


class Timm(nn.Module):
    """For square images of `points` pixels. `weights` is hub, or a timm or torchvision file."""

    # A saved model holds its own weights, so loading leaves these options out.
    starting_options = ("weights",)

    def __init__(
        self,
        channels: int,
        points: int,
        outputs: int,
        backbone: str = "resnet18",
        weights: str | None = None,
    ):
        super().__init__()
        # Further channels, such as the temperature, tint the image.
        self.mix = nn.Identity() if channels == COLOURS else nn.Conv2d(channels, COLOURS, 1)
        if isinstance(self.mix, nn.Conv2d):
            with torch.no_grad():
                self.mix.weight[:, :COLOURS, 0, 0] = torch.eye(COLOURS)[:, :channels]
        self.backbone, features = make_backbone(backbone, max(math.isqrt(points), 8), weights)
        self.head = nn.Linear(features, outputs)

    def forward(self, images: Tensor) -> Tensor:
        if images.dim() != 4:
            raise EisdlError("network=timm reads images. Use model=network input=nyquist.")
        return self.head(self.backbone(self.mix(images)))
