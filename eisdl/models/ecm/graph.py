"""An ECM model as one torch module, for export."""

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.circuits.layer import ImpedanceLayer
from eisdl.models.ecm.anomaly import Alarm
from eisdl.models.ecm.frozen import FrozenNetwork
from eisdl.saving.model import Graph


def ecm_graph(frozen: FrozenNetwork, alarm: Alarm) -> Graph:
    module = _Exported(frozen, alarm)
    typical = module.network.typical().double().numpy()
    z = frozen.circuit.impedance(typical, frozen.grid_hz) * np.array([[1.0], [1.05]])
    example = {"z_real_ohm": z.real, "z_imag_ohm": z.imag}
    return Graph(
        module,
        frozen.grid_hz,
        {name: torch.tensor(part, dtype=torch.float32) for name, part in example.items()},
        (*frozen.circuit.parameter_names, "residual_pct", "anomaly"),
        ("least-squares refinement, standard errors and the flags that come from them",),
    )


class _Exported(nn.Module):
    grid_hz: Tensor
    mean: Tensor
    whitener: Tensor

    def __init__(self, frozen: FrozenNetwork, alarm: Alarm) -> None:
        super().__init__()
        self.network, self.layer = frozen.thawed(), ImpedanceLayer(frozen.circuit)
        self.limits = alarm.residual_pct, alarm.distance
        self.register_buffer("grid_hz", torch.tensor(frozen.grid_hz))
        self.register_buffer("mean", torch.tensor(alarm.mean))
        self.register_buffer("whitener", torch.tensor(alarm.whitener))

    def forward(self, real: Tensor, imag: Tensor) -> tuple[Tensor, ...]:
        parameters = self.network(real, imag)
        # The error is a small difference, so float32 would leave it few digits.
        x, y = self.layer(parameters.double(), self.grid_hz)
        real, imag = real.double(), imag.double()
        squares = real**2 + imag**2
        parts = torch.cat([(x * real + y * imag) / squares - 1, (y * real - x * imag) / squares], 1)
        residual_pct = 100 * (2 * parts.square().mean(dim=1)).sqrt()
        distance = ((parts - self.mean) @ self.whitener).square().sum(dim=1).sqrt()
        usual = (residual_pct <= self.limits[0]) & (distance <= self.limits[1])
        return (*parameters.unbind(1), residual_pct.float(), ~usual)
