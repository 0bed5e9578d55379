"""A multilayer perceptron over all the points at once."""

from torch import Tensor, nn


class Mlp(nn.Module):
    def __init__(self, channels: int, points: int, outputs: int, width: int = 64, depth: int = 3):
        super().__init__()
        layers: list[nn.Module] = [nn.Flatten()]
        for inputs in [channels * points] + [width] * (depth - 1):
            layers += [nn.Linear(inputs, width), nn.SiLU()]
        self.layers = nn.Sequential(*layers, nn.Linear(width, outputs))

    def forward(self, spectra: Tensor) -> Tensor:
        return self.layers(spectra)
