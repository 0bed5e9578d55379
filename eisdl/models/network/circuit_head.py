"""A network's further outputs as a circuit's parameters, which the physics loss trains."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.layer import ImpedanceLayer
from eisdl.fitting.batch import fit_all
from eisdl.fitting.problem import EXPONENT_RANGE, Limits, to_coordinates
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.supervised.head import Fitted

MOST_FITTED = 200
# A fresh network's random outputs should not throw the first answers far.
GAIN = 0.5


class CircuitHead(Fitted):
    """Outputs (…, P) to parameters: `centre` + `spread` × output, from `lower` to `upper`.

    Those four are in the exponents themselves, and the logarithms of the other parameters.
    """

    centre: Tensor
    spread: Tensor
    lower: Tensor
    upper: Tensor
    is_exponent: Tensor

    def __init__(self, circuit: Circuit, /, **tensors: Tensor) -> None:
        super().__init__(**tensors)
        self.circuit, self.layer = circuit, ImpedanceLayer(circuit)
        self.register_buffer("is_exponent", torch.tensor(circuit.is_exponent), persistent=False)

    @classmethod
    def learn(cls, circuit: Circuit, z_ohm: Complexes, grid_hz: Floats) -> Self:
        """Around the least-squares fits of some training spectra."""
        some = Spectra.from_arrays(grid_hz, z_ohm[:: 1 + len(z_ohm) // MOST_FITTED])
        fits = fit_all(some, circuit, Limits.of(circuit, {}, {}), "modulus")
        x, exponent = to_coordinates(circuit, fits.parameters), circuit.is_exponent
        low, middle, high = np.nanquantile(x, [0.16, 0.5, 0.84], axis=0)
        spread = np.clip((high - low) / 2, np.where(exponent, 0.03, 0.1), 1.0)
        # The medians of all the parameters together need not resemble any cell.
        centre = x[np.nanargmin(np.abs((x - middle) / spread).sum(axis=1))]
        arrays = {
            "centre": centre,
            "spread": GAIN * spread,
            "lower": np.where(exponent, EXPONENT_RANGE[0], centre - 8),
            "upper": np.where(exponent, EXPONENT_RANGE[1], centre + 8),
        }
        return cls(circuit, **{name: torch.tensor(a).float() for name, a in arrays.items()})

    @property
    def size(self) -> int:
        return len(self.centre)

    def forward(self, outputs: Tensor) -> Tensor:
        """From a network's outputs, which end in the circuit's."""
        x = self.centre + self.spread * outputs[..., -self.size :].to(self.centre)
        x = torch.minimum(torch.maximum(x, self.lower), self.upper)
        return torch.where(self.is_exponent, x, x.exp())

    def columns(self, outputs: Tensor, real: Tensor, imag: Tensor, grid_hz: Tensor) -> Tensor:
        """(N, P + 1): the parameters, and their `residual_pct`."""
        parameters = self(outputs)
        fit_real, fit_imag = self.layer(parameters, grid_hz)
        errors = ((fit_real - real) ** 2 + (fit_imag - imag) ** 2) / (real**2 + imag**2)
        return torch.cat([parameters, 100 * errors.mean(dim=1, keepdim=True).sqrt()], dim=1)
