"""A convolutional network along the frequency axis."""

from torch import Tensor, nn


class Cnn1d(nn.Module):
    def __init__(self, channels: int, points: int, outputs: int, width: int = 32, depth: int = 2):
        super().__init__()
        layers: list[nn.Module] = []
        for inputs in [channels] + [width] * (depth - 1):
            layers += [nn.Conv1d(inputs, width, kernel_size=3, stride=2, padding=1), nn.SiLU()]
            points = (points + 1) // 2
        # Flattened and not pooled, because it matters at which frequency an arc lies.
        head = [nn.Flatten(), nn.Linear(width * points, 2 * width), nn.SiLU()]
        self.layers = nn.Sequential(*layers, *head, nn.Linear(2 * width, outputs))

    def forward(self, spectra: Tensor) -> Tensor:
        return self.layers(spectra)
