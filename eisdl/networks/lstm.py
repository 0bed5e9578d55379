"""A recurrent network that reads a spectrum from its lowest frequency to its highest."""

from torch import Tensor, nn


class Lstm(nn.Module):
    def __init__(self, channels: int, points: int, outputs: int, width: int = 32, depth: int = 1):
        super().__init__()
        self.lstm = nn.LSTM(channels, width, num_layers=depth, batch_first=True)
        self.head = nn.Linear(points * width, outputs)

    def forward(self, spectra: Tensor) -> Tensor:
        states, _ = self.lstm(spectra.transpose(1, 2))
        return self.head(states.flatten(1))
