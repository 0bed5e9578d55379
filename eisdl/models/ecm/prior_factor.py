"""A batch's prior in torch, so that a network learns the fit that refinement finds."""

import torch
from torch import Tensor, nn

from eisdl.augment.references import References
from eisdl.circuits.layer import full_precision
from eisdl.fitting.problem import Penalty, Problem
from eisdl.spectra import Floats, Spectra
from eisdl.training.data import Batch


class PriorFactor(nn.Module):
    """(batch,) the factor of `Penalty` on each sum of squares, or 1 if there is no prior."""

    slopes: Tensor | None
    is_exponent: Tensor

    def __init__(self, references: References) -> None:
        super().__init__()
        penalty = _penalty(references, Spectra.from_arrays(references.grid_hz, references.z_ohm))
        slopes = None if penalty is None else torch.tensor(penalty.slopes[0], dtype=torch.float32)
        self.register_buffer("slopes", slopes, False)
        self.register_buffer("is_exponent", torch.tensor(references.circuit.is_exponent), False)

    def forward(self, parameters: Tensor, batch: Batch) -> Tensor:
        if self.slopes is None:
            return parameters.new_ones(len(parameters))
        x = torch.where(self.is_exponent, parameters, parameters.clamp(min=1e-35).log())
        # The deviations are small differences of large terms, which half precision would lose.
        with full_precision(x.device):
            deviations = x.float() @ self.slopes.T - batch["prior_targets"]
        size = len(self.is_exponent)
        central, walls = deviations[:, :size], deviations[:, size:].relu()
        return (1 + central.square().sum(dim=1) + walls.square().sum(dim=1)) ** batch["prior_power"]


def prior_arrays(references: References, spectra: Spectra) -> dict[str, Floats]:
    """What `PriorFactor` needs of each spectrum in a batch."""
    if (penalty := _penalty(references, spectra)) is None:
        return {}
    return {"prior_targets": penalty.targets, "prior_power": penalty.power}


def _penalty(references: References, spectra: Spectra) -> Penalty | None:
    if references.prior is None:
        return None
    problem = Problem.of(references.circuit, spectra, references.limits, "modulus")
    return references.prior.on(problem).penalty
