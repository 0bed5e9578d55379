"""Transforms that vary measured spectra and keep their labels, for `augment=` or any torch loop.

Each maps Z′ and Z″ (batch, F) in ohms, and `frequency_hz` (F,), to the varied Z′ and Z″. It draws
from torch's global generator. Each strength is a standard deviation.
"""

import math
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from eisdl.circuits.layer import ImpedanceLayer, full_precision
from eisdl.errors import EisdlError
from eisdl.fitting.batch import fit_all
from eisdl.fitting.problem import Limits
from eisdl.networks.calling import fit_part
from eisdl.options import Between, check
from eisdl.spectra import Complexes, Floats, Spectra

Strength = Annotated[float, Between(0, 1e12)]
Pair = tuple[Tensor, Tensor]

MOST_FITTED = 4096


class Transform(nn.Module):
    def __init__(self, **strengths: float) -> None:
        super().__init__()
        for name, strength in strengths.items():
            check(f"{type(self).__name__}'s {name}", np.asarray(strength).tolist(), Strength)

    def fit(self, real: Tensor, imag: Tensor, frequency_hz: Tensor, labels: Any = None) -> Self:
        """Learn from training spectra. `labels` has a value or a row for each."""
        return self


class MeasurementNoise(Transform):
    """Gaussian noise on Z′ and on Z″, each with σ² = (`relative` |Z|)² + `ohm`²."""

    def __init__(self, relative: Strength = 0.002, ohm: Strength = 0.0) -> None:
        super().__init__(relative=relative, ohm=ohm)
        self.relative, self.ohm = relative, ohm

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Pair:
        sigma = ((self.relative * torch.hypot(real, imag)) ** 2 + self.ohm**2).sqrt()
        return real + sigma * torch.randn_like(sigma), imag + sigma * torch.randn_like(sigma)


class FixtureVariation(Transform):
    """Other contacts and leads: a resistance and an inductance in series, of either sign.

    `contacts` is a share of the spectrum's least |Z|, and `leads` of |Z| at its top frequency.
    """

    def __init__(self, contacts: Strength = 0.01, leads: Strength = 0.01) -> None:
        super().__init__(contacts=contacts, leads=leads)
        self.contacts, self.leads = contacts, leads

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Pair:
        modulus_ohm = torch.hypot(real, imag)
        resistance = self.contacts * modulus_ohm.amin(dim=1, keepdim=True)
        reactance = self.leads * modulus_ohm[:, -1:]
        rise = (frequency_hz / frequency_hz[-1]).to(real)
        real = real + resistance * torch.randn_like(resistance)
        return real, imag + reactance * torch.randn_like(reactance) * rise


class CircuitVariation(Transform):
    """Moves a spectrum as its fitted circuit does when each parameter is scaled by e^(`spread` ε).

    Whatever the circuit misses stays in the spectrum. After `fit`, a spectrum takes the circuit
    of the nearest training one. Before it, each batch is fitted afresh, which is slower.
    """

    known: Tensor | None
    fits: Tensor
    scaled: Tensor

    def __init__(self, circuit: str = "two_arc", spread: Strength = 0.02) -> None:
        super().__init__(spread=spread)
        self.layer, self.spread = ImpedanceLayer(circuit), spread
        self.circuit = self.layer.circuit.text
        # Exponents stay: a CPE's size is tied to its exponent, so it would move far too much.
        scaled = torch.tensor(~self.layer.circuit.is_exponent).float()
        for name, tensor in ("known", None), ("fits", None), ("scaled", scaled):
            self.register_buffer(name, tensor, persistent=False)

    def fit(self, real: Tensor, imag: Tensor, frequency_hz: Tensor, labels: Any = None) -> Self:
        real, imag = (part[:: math.ceil(len(part) / MOST_FITTED)] for part in (real, imag))
        self.known = torch.cat([real, imag], dim=1).float()
        self.fits = self._fitted(real, imag, frequency_hz)
        return self

    def fits_of(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Tensor:
        """(batch, P) parameters."""
        if self.known is None:
            return self._fitted(real, imag, frequency_hz)
        _require_grid(self, self.known, real)
        points = torch.cat([real, imag], dim=1).to(self.known)
        distances = torch.cdist(points, self.known, compute_mode="donot_use_mm_for_euclid_dist")
        return self.fits[distances.argmin(dim=1)]

    def perturbed(self, parameters: Tensor, spread: float) -> Tensor:
        return parameters * (spread * self.scaled * torch.randn_like(parameters)).exp()

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Pair:
        with full_precision(real.device):
            fits = self.fits_of(real, imag, frequency_hz)
            moved = torch.stack(self.layer(self.perturbed(fits, self.spread), frequency_hz))
            change = moved - torch.stack(self.layer(fits, frequency_hz))
            change = torch.where(change.isfinite().all(dim=2, keepdim=True).all(dim=0), change, 0)
        return real + change[0], imag + change[1]

    def _fitted(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Tensor:
        circuit, grid_hz = self.layer.circuit, frequency_hz.cpu().double().numpy()
        spectra = Spectra.from_arrays(grid_hz, _complex(real, imag))
        fits = fit_all(spectra, circuit, Limits.of(circuit, {}, {}), "modulus")
        return torch.tensor(fits.parameters).float().to(real.device)


class ObservedVariation(Transform):
    """Moves log Z in the ways that training spectra with the same labels differ, `spread` as far.

    It needs `fit`. The moves have the covariance `directions`ᵀ `directions`.
    """

    directions: Tensor | None

    def __init__(self, spread: Strength = 0.8) -> None:
        super().__init__(spread=spread)
        self.spread = spread
        self.register_buffer("directions", None, persistent=False)

    def fit(self, real: Tensor, imag: Tensor, frequency_hz: Tensor, labels: Any = None) -> Self:
        groups = pd.DataFrame(np.zeros(len(real)) if labels is None else np.asarray(labels))
        directions = observed_directions(_complex(real, imag), groups)
        self.directions = torch.tensor(directions).float().to(real.device)
        return self

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Pair:
        if self.directions is None:
            raise EisdlError(
                "ObservedVariation must first see the training spectra. Call its "
                "fit(real, imag, frequency_hz, labels)."
            )
        _require_grid(self, self.directions, real)
        with full_precision(real.device):
            draws = torch.randn(len(real), len(self.directions), device=real.device)
            # A random strength keeps some variants close to what was measured.
            strength = self.spread * 3**0.5 * torch.rand_like(draws[:, :1])
            log_change = strength * draws @ self.directions.to(draws)
            z = torch.complex(real, imag) * torch.complex(*log_change.chunk(2, dim=1)).exp()
        return z.real, z.imag


class Compose(Transform):
    """Each of the `transforms` in turn. They may be any modules or functions of the same form."""

    def __init__(self, *transforms: Any) -> None:
        super().__init__()
        is_list = len(transforms) == 1 and isinstance(transforms[0], list | tuple)
        self.transforms = list(transforms[0] if is_list else transforms)
        # So that they follow this module to another device.
        self.own = nn.ModuleList(x for x in self.transforms if isinstance(x, nn.Module))

    def fit(self, real: Tensor, imag: Tensor, frequency_hz: Tensor, labels: Any = None) -> Self:
        for transform in self.transforms:
            fit_part(transform, real, imag, frequency_hz, labels)
        return self

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Pair:
        for transform in self.transforms:
            real, imag = transform(real, imag, frequency_hz)
        return real, imag


def _require_grid(transform: Transform, learned: Tensor, real: Tensor) -> None:
    if learned.shape[1] != 2 * real.shape[1]:
        raise EisdlError(
            f"{type(transform).__name__} was fitted on {learned.shape[1] // 2} frequencies, but "
            f"these spectra have {real.shape[1]}."
        )


def _complex(real: Tensor, imag: Tensor) -> Complexes:
    return torch.complex(real.double(), imag.double()).detach().cpu().numpy()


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
