"""A transformer whose tokens are patches of neighbouring points."""

import torch
from torch import Tensor, nn


class Transformer(nn.Module):
    def __init__(
        self,
        channels: int,
        points: int,
        outputs: int,
        width: int = 32,
        depth: int = 1,
        heads: int = 2,
        patch: int = 4,
    ):
        super().__init__()
        tokens = (points + patch - 1) // patch
        self.pad = nn.ConstantPad1d((0, tokens * patch - points), 0.0)
        self.embed = nn.Conv1d(channels, width, kernel_size=patch, stride=patch)
        self.position = nn.Parameter(0.1 * torch.randn(tokens, width))
        self.blocks = nn.Sequential()
        for _ in range(depth):
            block = nn.TransformerEncoderLayer(
                width, heads, 2 * width, 0.0, "gelu", batch_first=True, norm_first=True
            )
            self.blocks.append(block)
        self.head = nn.Linear(tokens * width, outputs)

    def forward(self, spectra: Tensor) -> Tensor:
        tokens = self.embed(self.pad(spectra)).transpose(1, 2) + self.position
        return self.head(self.blocks(tokens).flatten(1))
