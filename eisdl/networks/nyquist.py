"""Drawing Nyquist curves as images, in torch."""

from itertools import pairwise
from typing import Annotated, Literal

import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError
from eisdl.options import Between, check

Axes = Literal["zoomed", "fixed", "normalised"]
ImageSize = Annotated[int, Between(8, 1024)]
BANDS = 3
MARGIN = 0.06


class NyquistRenderer(nn.Module):
    """Z′ and Z″, (N, F) in ohms at ascending frequencies, to images (N, 3, size, size) in 0 to 1.

    Red, green and blue hold the lowest, middle and highest third of the points, joined by lines.
    `axes` chooses the frame:

    - `normalised`: each curve fills the frame, which keeps its shape and loses its size.
    - `fixed`: one frame for all curves, learned by `learn_axes`, with the real part at the highest
      frequency subtracted.
    - `zoomed`: the same for each third apart, so that each colour fills the frame.

    Learned axes are linear over the bulk of the training points and logarithmic beyond (asinh),
    so a few huge spectra do not shrink the rest. A point outside the frame is drawn on its edge.
    """

    centre: Tensor
    scale: Tensor
    low: Tensor
    span: Tensor

    def __init__(self, size: int = 32, axes: str = "zoomed") -> None:
        super().__init__()
        check("axes", axes, Axes)
        check("image_size", size, ImageSize)
        self.size, self.axes = size, axes
        self.width_px = max(1.5, size / 96)
        for name, value in (("centre", 0.0), ("scale", 1.0), ("low", 0.0), ("span", 1.0)):
            self.register_buffer(name, torch.full((BANDS, 2), value))

    def learn_axes(self, z_real: Tensor, z_imag: Tensor) -> None:
        """Set the frame from training spectra."""
        curves = self._curves(z_real, z_imag)
        smallest = 1e-5 * torch.hypot(z_real, z_imag).median().clamp(min=1e-20)
        for band, curve in enumerate(curves):
            points = (curve if self.axes == "zoomed" else torch.cat(curves, dim=1)).flatten(0, 1)
            lower, median, upper = points.quantile(torch.tensor([0.25, 0.5, 0.75]), dim=0)
            self.centre[band], self.scale[band] = median, (upper - lower).clamp(min=smallest)
            bent = torch.asinh((points - median) / self.scale[band])
            low, high = bent.quantile(torch.tensor([0.002, 0.998]), dim=0)
            self.low[band], self.span[band] = low, (high - low).clamp(min=1e-3)

    def pixels(self, z_real: Tensor, z_imag: Tensor) -> list[Tensor]:
        """For each band, (N, points, 2): the column and row at which its points are drawn."""
        curves = self._curves(z_real, z_imag)
        if self.axes == "normalised":
            whole = torch.cat(curves, dim=1)
            low, high = whole.amin(dim=1, keepdim=True), whole.amax(dim=1, keepdim=True)
            shares = [(curve - low) / (high - low).clamp(min=1e-20) for curve in curves]
        else:
            shares = [
                (torch.asinh((curve - self.centre[b]) / self.scale[b]) - self.low[b]) / self.span[b]
                for b, curve in enumerate(curves)
            ]
        return [(MARGIN + (1 - 2 * MARGIN) * s).clamp(0, 1) * (self.size - 1) for s in shares]

    def forward(self, z_real: Tensor, z_imag: Tensor) -> Tensor:
        channels = [self._draw(points) for points in self.pixels(z_real, z_imag)]
        # Colour varies fastest in memory, which is the layout that convolutions run best on.
        return torch.stack(channels, dim=-1).permute(0, 3, 1, 2)

    def _curves(self, z_real: Tensor, z_imag: Tensor) -> list[Tensor]:
        # Rows count downward, so Z″ as it is puts −Z″ upward.
        curves = []
        for band in bands_of(z_real.shape[1]):
            real = z_real[:, band]
            origin = real[:, -1:] if self.axes == "zoomed" else z_real[:, -1:]
            curves.append(torch.stack([real - origin, z_imag[:, band]], dim=-1))
        return curves

    def _draw(self, points: Tensor) -> Tensor:
        """Gaussian spots at the points, and at even steps along the lines between them.

        A Gaussian is a product of one in x and one in y, so all spots sum in one matrix product.
        """
        steps = points[:, 1:] - points[:, :-1]
        lengths = (steps.square().sum(dim=-1) + 1e-6).sqrt()
        ends = lengths.cumsum(dim=1)
        count = round(self.size / self.width_px)
        spacing = ends[:, -1:] / count
        along = (torch.arange(count, device=points.device) + 0.5) * spacing
        done = ((along[:, :, None] - (ends - lengths)[:, None]) / lengths[:, None]).clamp(0, 1)
        spots = torch.cat([points[:, :1] + done @ steps, points], dim=1)
        line_ink = (spacing / (5 * self.width_px)).expand(-1, count)
        ink = torch.cat([line_ink, torch.ones_like(points[..., 0])], dim=1)
        offsets = (spots[..., None] - torch.arange(self.size, device=points.device)) / self.width_px
        # The clamp keeps exp away from denormal numbers, which are slow.
        blur = (-0.5 * offsets.square().clamp(max=60)).exp()
        total = (blur[:, :, 1] * ink[..., None]).transpose(1, 2) @ blur[:, :, 0]
        return 1 - (-total).exp()


def bands_of(points: int) -> list[slice]:
    """Each colour's points. Neighbouring colours share one."""
    if points <= BANDS:
        raise EisdlError(
            f"A Nyquist image needs at least {BANDS + 1} frequencies, but there are {points}. "
            "Use a model that reads the impedances directly, such as state."
        )
    ends = [round(band * (points - 1) / BANDS) for band in range(BANDS + 1)]
    return [slice(first, last + 1) for first, last in pairwise(ends)]
