"""Plausible variants of measured spectra that keep their label."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from eisdl.circuits.layer import ImpedanceLayer, full_precision
from eisdl.fitting.batch import fit_all
from eisdl.fitting.problem import Limits
from eisdl.options import Between
from eisdl.spectra import Complexes, Floats, Spectra

Strength = Annotated[float, Between(0, 1e12)]


@dataclass(frozen=True)
class Augmentation:
    """The `augment` config. Each strength is a standard deviation, and 0 turns its part off."""

    noise_ohm: Strength = 0.0
    noise_relative: Strength = 0.0
    circuit_spread: Strength = 0.0
    observed_spread: Strength = 0.0
    copies: Annotated[int, Between(1, 1000)] | None = None


class Variation(nn.Module):
    """Varies (N, F) spectra with draws from torch's global generator, in three steps.

    1. Circuit: each spectrum moves as its fitted circuit does when the parameters are scaled at
       random, so whatever the circuit misses stays in the spectrum.
    2. Observed: log Z moves by a random vector whose covariance is `directions`ᵀ `directions`.
    3. Noise: Gaussian, on Z′ and on Z″.
    """

    frequency_hz: Tensor
    directions: Tensor
    scaled: Tensor

    def __init__(
        self, settings: Augmentation, frequency_hz: Floats, directions: Floats, circuit: str
    ) -> None:
        super().__init__()
        self.settings = settings
        self.layer = ImpedanceLayer(circuit)
        # Exponents stay: a CPE's size is tied to its exponent, so it would move far too much.
        buffers = {
            "frequency_hz": frequency_hz,
            "directions": directions,
            "scaled": ~self.layer.circuit.is_exponent,
        }
        for name, array in buffers.items():
            self.register_buffer(name, torch.tensor(array).float(), persistent=False)

    def fit_circuits(self, z_ohm: Complexes) -> Tensor:
        """(N, P) parameters for `forward`, from spectra on this grid."""
        circuit = self.layer.circuit
        spectra = Spectra.from_arrays(self.frequency_hz.double().numpy(), z_ohm)
        fits = fit_all(spectra, circuit, Limits.of(circuit, {}, {}), "modulus")
        return torch.tensor(fits.parameters).float()

    def perturb(self, parameters: Tensor, spread: float) -> Tensor:
        return parameters * (spread * self.scaled * torch.randn_like(parameters)).exp()

    def impedance(self, parameters: Tensor) -> Tensor:
        return torch.complex(*self.layer(parameters, self.frequency_hz))

    def forward(
        self, z_real: Tensor, z_imag: Tensor, parameters: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        settings = self.settings
        z = torch.complex(z_real, z_imag)
        with full_precision(z.device):
            if settings.circuit_spread and parameters is not None:
                moved = self.impedance(self.perturb(parameters, settings.circuit_spread))
                change = moved - self.impedance(parameters)
                z = z + torch.where(change.isfinite().all(dim=1, keepdim=True), change, 0)
            if settings.observed_spread:
                draws = torch.randn(len(z), len(self.directions), device=z.device)
                # A random strength keeps some variants close to what was measured.
                strength = settings.observed_spread * 3**0.5 * torch.rand_like(draws[:, :1])
                log_change = strength * draws @ self.directions
                z = z * torch.complex(*log_change.chunk(2, dim=1)).exp()
        sigma = ((settings.noise_relative * z.abs()) ** 2 + settings.noise_ohm**2).sqrt()
        return z.real + sigma * torch.randn_like(sigma), z.imag + sigma * torch.randn_like(sigma)


def observed_directions(z_ohm: Complexes, groups: pd.DataFrame) -> Floats:
    """(D, 2F), whose Gram matrix is the covariance of (log |Z|, phase) within the groups.

    Spectra with the same row of `groups` differ only by cell, cycle and noise.
    """
    log_z = pd.DataFrame(np.hstack([np.log(np.abs(z_ohm).clip(1e-30)), np.angle(z_ohm)]))
    grouped = log_z.groupby([groups[name].to_numpy() for name in groups], dropna=False)
    count = grouped[0].transform("size").to_numpy()
    deviations = (log_z - grouped.transform("mean")).to_numpy()[count > 1]
    deviations *= np.sqrt(count[count > 1] / (count[count > 1] - 1))[:, None]
    lengths = np.linalg.norm(deviations, axis=1, keepdims=True)
    if not lengths.any():
        return np.zeros((1, log_z.shape[1]))
    # One erratic group, such as full LFP cells, must not set the spread of all the others.
    deviations *= np.minimum(1, 2.5 * np.median(lengths[lengths > 0]) / lengths.clip(1e-30))
    return np.linalg.qr(deviations / np.sqrt(len(deviations))).R
