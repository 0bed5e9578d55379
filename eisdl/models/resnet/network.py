"""A classifier that draws a spectrum and looks at the picture."""

from typing import Any

import torch
from torch import Tensor, nn

from eisdl.circuits.layer import full_precision
from eisdl.networks.backbone import make_backbone
from eisdl.networks.nyquist import NyquistRenderer

SMALLEST_MAP = 7
FINAL_STRIDE = 32


class NyquistNet(nn.Module):
    """Z′ and Z″, (N, points) in ohms, to logits (N, outputs).

    `colours` is the mean and standard deviation by channel that pretrained `weights` expect.
    """

    colours: Tensor | None

    def __init__(
        self,
        outputs: int,
        backbone: str,
        image_size: int,
        axes: str,
        weights: str | None = None,
        colours: list[list[float]] | None = None,
    ) -> None:
        super().__init__()
        self.renderer = NyquistRenderer(image_size, axes)
        self.backbone, features = make_backbone(backbone, image_size, weights)
        self.head = nn.Linear(features, outputs)
        self.layout: dict[str, Any] = {"backbone": backbone, "image_size": image_size, "axes": axes}
        if weights is not None:
            card: Any = self.backbone.pretrained_cfg
            colours = [list(card["mean"]), list(card["std"])]
        if colours is not None:
            self.layout["colours"] = colours
        scaling = None if colours is None else torch.tensor(colours).view(2, 3, 1, 1)
        self.register_buffer("colours", scaling, persistent=False)

    def images(self, z_real: Tensor, z_imag: Tensor) -> Tensor:
        images = self.renderer(z_real, z_imag)
        return images if self.colours is None else (images - self.colours[0]) / self.colours[1]

    def forward(self, z_real: Tensor, z_imag: Tensor) -> Tensor:
        return self.head(self.backbone(self.images(z_real, z_imag)))

    def features(self, z_real: Tensor, z_imag: Tensor, *, bfloat16: bool = False) -> Tensor:
        """For training. The drawing keeps full precision, since its small shifts are the signal."""
        with full_precision(z_real.device):
            images = self.images(z_real, z_imag)
        if not (bfloat16 and images.is_cpu):
            return self.backbone(images)
        with torch.autocast("cpu", torch.bfloat16):
            return self.backbone(images).float()

    def activation_maps(self, z_real: Tensor, z_imag: Tensor) -> Tensor:
        """(N, size, size) in 0 to 1: where each image supports its own most likely output.

        It is activation × gradient, summed over channels, at the last stage with a map of at least
        7 × 7. At a ResNet's final stage that is the classic class activation map.
        """
        images = self.images(z_real, z_imag).requires_grad_()
        maps = [images]

        def keep(module: nn.Module, inputs: object, output: object) -> None:
            if isinstance(output, Tensor) and output.ndim == 4:  # noqa: SIM102
                if output.shape[2] == output.shape[3] >= SMALLEST_MAP:
                    maps.append(output)

        hooks = [stage.register_forward_hook(keep) for stage in self.backbone.children()]
        try:
            with torch.enable_grad():
                best = self.head(self.backbone(images)).amax(dim=1).sum()
                [gradient] = torch.autograd.grad(best, maps[-1])
        finally:
            for hook in hooks:
                hook.remove()
        heat = (maps[-1].detach() * gradient).sum(dim=1, keepdim=True).relu()
        if heat.shape[-1] * FINAL_STRIDE > images.shape[-1]:
            # Later strided layers favour every other position; this blur cancels their pattern.
            for padding in (1, 0):
                heat = nn.functional.avg_pool2d(heat, 2, 1, padding, count_include_pad=False)
        heat = nn.functional.interpolate(heat, size=images.shape[2:], mode="bilinear")[:, 0]
        return heat / heat.amax(dim=(1, 2), keepdim=True).clamp(min=1e-20)


def has_fast_bfloat16() -> bool:
    """Whether this CPU multiplies bfloat16 in hardware. Elsewhere it is slower than float32."""
    checks = ("_is_amx_tile_supported", "_is_avx512_bf16_supported")
    return any(getattr(torch.cpu, check, bool)() for check in checks)
