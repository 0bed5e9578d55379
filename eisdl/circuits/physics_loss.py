"""The physics loss: how far a circuit's spectrum lies from the measured one. It needs no label."""

from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.layer import ImpedanceLayer, full_precision
from eisdl.circuits.parser import positions, series_parts
from eisdl.circuits.points import Points
from eisdl.errors import EisdlError
from eisdl.options import Size, check

# An arc that makes up less than this share of |Z| is off.
OFF = 1e-3
# Residuals well under this many percent count alike.
NEGLIGIBLE_PCT = 0.05

Kind = Literal["log_residual", "residual", "mse"]


class Prior(NamedTuple):
    """The solver's `Penalty` for a batch, so that a network learns the refined fit."""

    slopes: Tensor
    targets: Tensor
    power: Tensor


class PhysicsLoss(nn.Module):
    """Parameters (batch, P), and measured Z′ and Z″ (batch, F) in ohms, to one number.

    With r a spectrum's `residual_pct`, the `kind` is the batch's mean of:

    - `log_residual`: ln(1 + r / 0.05), so that each spectrum counts against its own floor. It is
      scaled to move point for point with an r of `usual_pct`.
    - `residual`: r.
    - `mse`: the squared errors of Z′ and Z″, each over its span in `spans_ohm` or else the batch.

    `l1` is what each arc in use costs, in points of r. `l2` weighs the square of its share of |Z|.
    """

    is_exponent: Tensor

    def __init__(
        self,
        circuit: str | Circuit,
        kind: Kind = "log_residual",
        *,
        l1: float = 0.0,
        l2: float = 0.0,
        usual_pct: float = 0.0,
        spans_ohm: tuple[float, float] | None = None,
    ) -> None:
        super().__init__()
        check("kind", kind, Kind)
        for name, value in ("l1", l1), ("l2", l2), ("usual_pct", usual_pct):
            check(name, float(value), Size)
        self.layer = ImpedanceLayer(circuit)
        self.shares = ArcShares(self.layer.circuit)
        self.kind, self.l1, self.l2, self.spans_ohm = kind, l1, l2, spans_ohm
        self.scale_pct = usual_pct + NEGLIGIBLE_PCT
        self.register_buffer("is_exponent", torch.tensor(self.layer.circuit.is_exponent), False)

    def forward(
        self, parameters: Tensor, real: Tensor, imag: Tensor, frequency_hz: Tensor
    ) -> Tensor:
        """`frequency_hz` is (F,) or (batch, F)."""
        wanted = (*parameters.shape[:-1], frequency_hz.shape[-1])
        if not real.shape == imag.shape == wanted:
            raise EisdlError(
                f"real and imag are {tuple(real.shape)} and {tuple(imag.shape)}, but must each "
                f"be {wanted}: a row for each set of parameters, and a column for each frequency."
            )
        share = real.new_full(wanted[-1:], 1 / wanted[-1])
        return self.at_points(parameters, Points(frequency_hz, real, imag, share))

    def at_points(self, parameters: Tensor, points: Points, prior: Prior | None = None) -> Tensor:
        """For spectra whose own points differ, and under any prior."""
        real, imag = self.layer(parameters, points.frequency_hz)
        errors, penalty = points.errors(torch, real, imag), self._penalty(parameters, points)
        if self.kind == "log_residual":
            return self.log_residual(parameters, errors, points, prior, penalty)
        factor = self._factor(parameters, prior)
        residual_pct = (points.residual_pct(errors) * factor.sqrt()).mean()
        if self.kind == "residual":
            return residual_pct + penalty
        spans = self.spans_ohm or spans_of(points.real, points.imag)
        scaled = ((real - points.real) / spans[0]) ** 2 + ((imag - points.imag) / spans[1]) ** 2
        mse = (factor * (scaled * points.share).sum(dim=-1)).mean()
        # The penalty is in points of the residual. The MSE goes as its square, so has this slope.
        return mse + (2 * mse / residual_pct).detach() * penalty

    def log_residual(
        self,
        parameters: Tensor,
        errors: Tensor,
        points: Points,
        prior: Prior | None,
        penalty_pct: Tensor | float = 0.0,
    ) -> Tensor:
        """A penalty joins the residual inside the logarithm. Outside it, it would outweigh the fit
        while that is still poor, and could switch off every arc.
        """
        residual_pct = points.residual_pct(errors) * self._factor(parameters, prior).sqrt()
        return self.scale_pct * ((residual_pct + penalty_pct) / NEGLIGIBLE_PCT).log1p().mean()

    def _penalty(self, parameters: Tensor, points: Points) -> Tensor | float:
        """Plain L1 would cost the same for one arc as for its two halves. Here each arc's L1 is
        divided by its present size, so an arc in use costs about `l1`, however large it is.
        """
        if not ((self.l1 or self.l2) and self.shares.names):
            return 0.0
        shares = self.shares(parameters, points).reshape(-1, len(self.shares.names))
        mean = shares.mean(dim=0)
        in_use = (mean / (mean.detach() + OFF)).sum()
        return self.l1 * in_use + self.l2 * shares.square().mean(dim=0).sum()

    def _factor(self, parameters: Tensor, prior: Prior | None) -> Tensor:
        """(batch,) what the prior multiplies each sum of squares by."""
        if prior is None:
            return parameters.new_ones(parameters.shape[:-1])
        x = torch.where(self.is_exponent, parameters, parameters.clamp(min=1e-35).log())
        # The deviations are small differences of large terms, which half precision would lose.
        with full_precision(x.device):
            deviations = x.to(prior.slopes) @ prior.slopes.T - prior.targets
        size = len(self.is_exponent)
        central, walls = deviations[:, :size], deviations[:, size:].relu()
        return (1 + central.square().sum(dim=1) + walls.square().sum(dim=1)) ** prior.power


def spans_of(real: Any, imag: Any) -> tuple[float, float]:
    """The ranges of Z′ and of Z″, of which neither is zero."""
    least = 1e-6 * float((real**2 + imag**2).max()) ** 0.5
    return max(float(real.max() - real.min()), least), max(float(imag.max() - imag.min()), least)


class ArcShares(nn.Module):
    """RMS over frequency of |Z_arc| / |Z|, (batch, arcs), for series parts of 2+ parameters."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__()
        arcs = [part for part in series_parts(circuit.tree) if len(positions(part)) > 1]
        self.names = [str(arc) for arc in arcs]
        self.columns = [positions(arc) for arc in arcs]
        self.layers = nn.ModuleList(map(ImpedanceLayer, self.names))

    def forward(self, parameters: Tensor, points: Points) -> Tensor:
        shares, weights = [], points.share / (points.real**2 + points.imag**2)
        for layer, columns in zip(self.layers, self.columns, strict=True):
            real, imag = layer(parameters[..., columns], points.frequency_hz)
            shares.append((((real**2 + imag**2) * weights).sum(dim=-1) + 1e-16).sqrt())
        return torch.stack(shares, dim=-1)
