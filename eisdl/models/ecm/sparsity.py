"""How much each arc adds to a spectrum, and the penalties that switch spare ones off."""

import torch
from torch import Tensor, nn

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.layer import ImpedanceLayer
from eisdl.circuits.parser import positions, series_parts

# An arc that makes up less than this share of |Z| is off.
OFF = 1e-3


class ArcShares(nn.Module):
    """RMS over frequency of |Z_arc| / |Z|, (batch, arcs), for series parts of 2+ parameters."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__()
        arcs = [part for part in series_parts(circuit.tree) if len(positions(part)) > 1]
        self.names = [str(arc) for arc in arcs]
        self.columns = [positions(arc) for arc in arcs]
        self.layers = nn.ModuleList(map(ImpedanceLayer, self.names))

    def forward(self, parameters: Tensor, frequency_hz: Tensor, z_squared: Tensor) -> Tensor:
        shares = []
        for layer, columns in zip(self.layers, self.columns, strict=True):
            real, imag = layer(parameters[:, columns], frequency_hz)
            shares.append((((real**2 + imag**2) / z_squared).mean(dim=1) + 1e-16).sqrt())
        return torch.stack(shares, dim=1)

    @staticmethod
    def penalty(shares: Tensor, l1: float, l2: float) -> Tensor:
        """Plain L1 would cost the same for one arc as for its two halves. Here each arc's L1 is
        divided by its present size, so an arc in use costs about `l1`, however large it is.
        """
        mean = shares.mean(dim=0)
        return l1 * (mean / (mean.detach() + OFF)).sum() + l2 * shares.square().mean(dim=0).sum()
