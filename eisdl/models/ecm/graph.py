"""An ECM model as one torch module, for export."""

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.circuits.points import Points
from eisdl.models.ecm.anomaly import Alarm
from eisdl.models.ecm.fallback import LEAST_OVERLAP, Fallback
from eisdl.models.ecm.frozen import FrozenNetwork
from eisdl.saving.model import Graph


def ecm_graph(frozen: FrozenNetwork, alarm: Alarm, fallback: Fallback | None) -> Graph:
    module = _Exported(frozen, alarm, fallback)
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
    typical: Tensor
    typical_z: Tensor
    powers: Tensor
    bounds: Tensor

    def __init__(self, frozen: FrozenNetwork, alarm: Alarm, fallback: Fallback | None) -> None:
        super().__init__()
        self.network = frozen.to_torch()
        self.limits = alarm.residual_pct, alarm.distance
        self.register_buffer("grid_hz", torch.tensor(frozen.grid_hz))
        self.register_buffer("mean", torch.tensor(alarm.mean))
        self.register_buffer("whitener", torch.tensor(alarm.whitener))
        self.has_fallback = fallback is not None
        if fallback is not None:
            z = frozen.circuit.impedance(fallback.typical, frozen.grid_hz)
            self.register_buffer("typical", torch.tensor(fallback.typical))
            self.register_buffer("typical_z", torch.tensor(np.stack([z.real, z.imag])))
            self.register_buffer("powers", torch.tensor(fallback.powers))
            self.register_buffer("bounds", torch.tensor(np.stack(fallback.bounds)))

    def forward(self, real: Tensor, imag: Tensor) -> tuple[Tensor, ...]:
        # The error is a small difference, so float32 would leave it few digits.
        parameters = self.network(real, imag).double()
        real, imag = real.double(), imag.double()
        parts, residual_pct = self._errors(parameters, real, imag)
        distance = ((parts - self.mean) @ self.whitener).square().sum(dim=1).sqrt()
        usual = (residual_pct <= self.limits[0]) & (distance <= self.limits[1])
        if self.has_fallback:
            resized = self._resized(real, imag)
            resized_pct = self._errors(resized, real, imag)[1]
            better = ~usual & (resized_pct < residual_pct)
            parameters = torch.where(better[:, None], resized, parameters)
            residual_pct = torch.where(better, resized_pct, residual_pct)
        return (*parameters.float().unbind(1), residual_pct.float(), ~usual)

    def _errors(self, parameters: Tensor, real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor]:
        """The real parts of (Z_fit − Z) / Z beside the imaginary ones, and `residual_pct`."""
        parts = self.network.errors(parameters, Points.on_grid(self.grid_hz, real, imag))
        return parts, 100 * (2 * parts.square().mean(dim=1)).sqrt()

    def _resized(self, real: Tensor, imag: Tensor) -> Tensor:
        """As in `Fallback.tamed`."""
        x, y = self.typical_z
        squares = real**2 + imag**2
        overlap = ((x * real + y * imag) / squares).mean(dim=1, keepdim=True)
        square = ((x * x + y * y) / squares).mean(dim=1, keepdim=True)
        size = torch.maximum(overlap, LEAST_OVERLAP * square.sqrt()) / square
        resized = self.typical * (size.log() * self.powers).exp()
        return torch.minimum(torch.maximum(resized, self.bounds[0]), self.bounds[1])
