"""Convolutions on tiny feature maps, computed as matrix products.

On a small image a ResNet's last stages see maps of 2 × 2 or 1 × 1. There a CPU's convolution
routines spend their time reordering weights, and most taps only ever meet padding.
"""

import torch
from torch import Tensor, nn

LARGEST_OUTPUT = 2


class SmallMapConv(nn.Module):
    """Equal to `conv` on inputs of `size` × `size`, without the taps that meet only padding."""

    pick: Tensor

    def __init__(self, conv: nn.Conv2d, size: int) -> None:
        super().__init__()
        kernel, stride, padding = conv.kernel_size[0], conv.stride[0], int(conv.padding[0])
        self.side = (size + 2 * padding - kernel) // stride + 1
        sources = torch.arange(self.side)[:, None] * stride - padding + torch.arange(kernel)
        live = ((sources >= 0) & (sources < size)).any(dim=0)
        reads = (sources[:, live, None] == torch.arange(size)).float()
        pick = torch.einsum("aiy,bjx->abijyx", reads, reads).reshape(-1, size * size)
        self.register_buffer("pick", pick, persistent=False)
        weight = conv.weight.detach()[:, :, live][:, :, :, live]
        self.weight = nn.Parameter(weight.permute(0, 2, 3, 1).flatten(1).contiguous())
        self.bias = conv.bias

    def forward(self, x: Tensor) -> Tensor:
        patches = self.pick @ x.permute(0, 2, 3, 1).flatten(1, 2)
        patches = patches.reshape(-1, self.side, self.side, self.weight.shape[1])
        return nn.functional.linear(patches, self.weight, self.bias).permute(0, 3, 1, 2)


def replace_small_convolutions(network: nn.Module, example: Tensor) -> None:
    """In place. The network then takes only square images of the example's size."""
    sizes: dict[nn.Module, tuple[int, int]] = {}

    def record(conv: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        sizes[conv] = inputs[0].shape[-1], output.shape[-1]

    plain = {
        name: conv
        for name, conv in network.named_modules()
        if type(conv) is nn.Conv2d and conv.groups == 1 and conv.dilation == (1, 1)
    }
    hooks = [conv.register_forward_hook(record) for conv in plain.values()]
    with torch.no_grad():
        network.eval()(example)
    for hook in hooks:
        hook.remove()
    for name, conv in plain.items():
        size, output_size = sizes[conv]
        if output_size <= LARGEST_OUTPUT:
            network.set_submodule(name, SmallMapConv(conv, size))
