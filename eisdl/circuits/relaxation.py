"""A circuit that suits any cell and is fitted by one matrix product, and its features."""

import math

import torch
from torch import Tensor, nn

from eisdl.circuits.layer import ImpedanceLayer

ARCS_PER_DECADE = 3
PROBES = 16
# The slope at a probe is taken between its frequency divided and multiplied by this.
SLOPE_SPAN = 1.5
RIDGE = 1e-4
TINY = 1e-18


class RelaxationCircuit(nn.Module):
    """Z = R0 + jωL + Σ Rₘ / (1 + jωτₘ), with fixed τₘ reaching a decade beyond the grid.

    Z is linear in the amplitudes (R0, L, Rₘ), so ridge regression finds them. The fitted curve
    obeys the Kramers-Kronig relations, which removes the noise that does not. Amplitudes are in
    units of the typical |Z|, so nothing downstream depends on the size of the cell.
    """

    grid_hz: Tensor
    tau_s: Tensor
    probe_hz: Tensor
    projection: Tensor
    responses: Tensor
    smooth: Tensor

    def __init__(self, grid_hz: Tensor) -> None:
        super().__init__()
        self.series, self.arc = ImpedanceLayer("R0-L0"), ImpedanceLayer("K0")
        low, high = math.log10(grid_hz[0]), math.log10(grid_hz[-1])
        count = int((high - low + 2) * ARCS_PER_DECADE + 1e-6) + 1
        corner_hz = torch.logspace(high + 1, low - 1, count, dtype=torch.float64)
        probes = torch.logspace(low, high, PROBES, dtype=torch.float64)
        self.register_buffer("grid_hz", grid_hz)
        self.register_buffer("tau_s", 1 / (2 * math.pi * corner_hz))
        self.register_buffer(
            "probe_hz", torch.cat([probes, probes / SLOPE_SPAN, probes * SLOPE_SPAN])
        )
        self.register_buffer("projection", grid_hz.new_zeros(2 * len(grid_hz), count + 2))
        self.register_buffer("responses", self._probed(torch.eye(count + 2).double(), self.tau_s))
        kernel = torch.exp(-((corner_hz.log10()[:, None] - corner_hz.log10()) ** 2))
        self.register_buffer("smooth", kernel / kernel.norm(dim=0))

    def adapt(self, modulus_ohm: Tensor) -> None:
        """Weight the fit by the typical |Z| at each frequency of the grid, (F,)."""
        unit = torch.eye(len(self.tau_s) + 2, dtype=torch.float64)
        weight = (modulus_ohm.median() / modulus_ohm).repeat(2)
        design = torch.cat(self.impedance(unit, self.tau_s, self.grid_hz), dim=1) * weight
        solution = torch.linalg.solve(design @ design.T + RIDGE * unit, design * weight)
        self.projection = solution.T.contiguous() / modulus_ohm.median()

    def amplitudes(self, z_real_ohm: Tensor, z_imag_ohm: Tensor) -> Tensor:
        """(N, F) each to (N, 2 + arcs): R0, the reactance of L at the top frequency, and Rₘ."""
        return torch.cat([z_real_ohm, z_imag_ohm], dim=1) @ self.projection

    def impedance(
        self, amplitudes: Tensor, tau_s: Tensor, frequency_hz: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Z′ and Z″, (N, F) each, for time constants (arcs,) or (N, arcs)."""
        inductance = amplitudes[:, 1] / (2 * math.pi * self.grid_hz[-1])
        real, imag = self.series(torch.stack([amplitudes[:, 0], inductance], dim=1), frequency_hz)
        arcs = torch.stack(torch.broadcast_tensors(amplitudes[:, 2:], tau_s), dim=2)
        arc_real, arc_imag = self.arc(arcs, frequency_hz)
        return real + arc_real.sum(dim=1), imag + arc_imag.sum(dim=1)

    def forward(self, amplitudes: Tensor) -> Tensor:
        """(N, 2 views, 2 × PROBES) features of the fitted curve, from low to high frequency."""
        return _views(amplitudes @ self.responses)

    def varied(
        self, amplitudes: Tensor, strength: float, generator: torch.Generator | None = None
    ) -> Tensor:
        """The features of other cells in the same state.

        At strength 1 they differ by 1.5% in size, by 0.5% of |Z| in the leads' reactance, and by
        up to 1.5% in the resistances and time constants of the fast arcs (contacts and films).
        """
        count = len(self.tau_s)
        draws = torch.randn(len(amplitudes), 2 + 2 * count, generator=generator).to(amplitudes)
        size, leads, resistance, tau = (strength * draws).split([1, 1, count, count], dim=1)
        fast = 0.015 * self.smooth * torch.linspace(1, 0, count).to(amplitudes) ** 2
        series, reactance, arcs = amplitudes.split([1, 1, count], dim=1)
        changed = torch.cat(
            [series, reactance + 0.005 * leads, arcs * (resistance @ fast).exp()], 1
        )
        return _views(self._probed(changed * (0.015 * size).exp(), self.tau_s * (tau @ fast).exp()))

    def _probed(self, amplitudes: Tensor, tau_s: Tensor) -> Tensor:
        """(N, 4 × PROBES): Z′ and Z″ at the probes, then the arcs' change across each probe."""
        real, imag = self.impedance(amplitudes, tau_s, self.probe_hz)
        z_real, below_real, above_real = real.chunk(3, dim=1)
        z_imag, below_imag, above_imag = imag.chunk(3, dim=1)
        _, below_hz, above_hz = self.probe_hz.chunk(3)
        leads = amplitudes[:, 1:2] * (below_hz - above_hz) / self.grid_hz[-1]
        return torch.cat(
            [z_real, z_imag, below_real - above_real, below_imag - above_imag - leads], 1
        )


def _views(probed: Tensor) -> Tensor:
    """The admittance with half the series resistance removed, and the slope in polar form.

    The slope dZ/d ln ω knows neither R0 nor L, and its logarithm turns a change of size or
    temperature into a shift. The sine stands for its angle: ONNX has no float64 arctangent.
    """
    real, imag, slope_real, slope_imag = probed.split(PROBES, dim=1)
    real = real - 0.5 * real[:, -1:]
    square = real * real + imag * imag + TINY
    slope = (slope_real * slope_real + slope_imag * slope_imag + TINY).sqrt()
    admittance = torch.stack([real / square, -imag / square], dim=2)
    polar = torch.stack([slope.log(), slope_imag / slope], dim=2)
    return torch.stack([admittance, polar], dim=1).flatten(2)
