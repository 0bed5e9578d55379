"""A trained ECM network as NumPy arrays, so that prediction need not import torch."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from eisdl.circuits.arcs import order_arcs
from eisdl.circuits.circuit import Circuit
from eisdl.circuits.points import Array, Points
from eisdl.errors import EisdlError
from eisdl.fitting.problem import Limits
from eisdl.models.ecm.forward import CORRECTIONS, COSINES, FORWARD, PLAIN, constants, staged
from eisdl.models.ecm.numpy_backend import NumpyBackend, parts
from eisdl.spectra import Complexes, Floats, Spectra, residual_pct

if TYPE_CHECKING:
    from eisdl.models.ecm.network import EcmNetwork
    from eisdl.networks.architecture import Architecture

# Points in a block. Smaller ones suit the cache better, but threads then queue for Python's lock.
_BLOCK_POINTS = 75_000
# Corrections that gain less than this share of the residual are not worth their time.
_LEAST_GAIN = 0.003


@dataclass(frozen=True, eq=False)
class FrozenNetwork:
    """`weights` is the torch network's `state_dict`. Only `staged` makes `corrections`."""

    architecture: str
    circuit: Circuit
    limits: Limits
    grid_hz: Floats
    hidden: list[int]
    weights: dict[str, np.ndarray]
    corrections: int = CORRECTIONS
    plain: "Architecture | None" = None

    def __post_init__(self) -> None:
        if self.architecture not in (known := [*FORWARD, PLAIN]):
            raise EisdlError(
                f"The network's architecture is {self.architecture}, and this eisdl knows "
                f"{', '.join(known)}. Upgrade eisdl."
            )
        if self.corrections not in range(CORRECTIONS + 1):
            raise ValueError(f"it cannot make {self.corrections} corrections")

    @classmethod
    def of(cls, network: "EcmNetwork", grid_hz: Floats) -> Self:
        weights = {k: v.detach().cpu().float().numpy() for k, v in network.state_dict().items()}
        shape = network.architecture, network.circuit, network.limits, grid_hz, network.hidden
        return cls(*shape, weights, plain=network.plain)

    def to_torch(self) -> "EcmNetwork":
        import torch

        from eisdl.models.ecm.architectures import build_network

        shape = self.circuit, self.limits, len(self.grid_hz)
        network = build_network(self.architecture, *shape, self.hidden, self.plain)
        network.load_state_dict({name: torch.tensor(x) for name, x in self.weights.items()})
        network.corrections = self.corrections
        return network.eval()

    def pruned(self, spectra: Spectra) -> Self:
        """Without its corrections, if the first answer is already as good on these spectra.

        Otherwise all are kept. The last gains little on familiar cells, but much on others.
        """
        if self.plain is not None:
            return self
        uncorrected = replace(self, corrections=0)
        gain = uncorrected._mean_log_residual(spectra) - self._mean_log_residual(spectra)
        return uncorrected if gain <= _LEAST_GAIN else self

    def _mean_log_residual(self, spectra: Spectra) -> float:
        z_fit = self.circuit.impedance(self(spectra), spectra.frequency_hz)
        return float(np.log(residual_pct(z_fit, spectra.z_ohm) + 1e-6).mean())

    @property
    def reads_own_points(self) -> bool:
        """It was trained on several kinds of sweep, so it also reads points off its grid."""
        return bool(self.weights.get("off_grid", False))

    @cached_property
    def in_numpy(self) -> NumpyBackend:
        arrays = self.weights | constants(self.circuit)
        return NumpyBackend(self.circuit, self.hidden, self.corrections, arrays)

    @cached_property
    def in_torch(self) -> "EcmNetwork":
        return self.to_torch()

    def errors_on_grid(self, parameters: Floats, z: Complexes) -> Array:
        """(2 F, N): the real parts of (Z_fit − Z) / Z above the imaginary ones."""
        grid = Points.on_grid(self.grid_hz.astype(np.float32), *parts(z))
        return self.in_numpy.errors(parameters, grid).T

    def __call__(self, spectra: Spectra) -> Floats:
        """Parameters (N, P), with arcs in order of speed. A short sweep's end values are held."""
        z = spectra.on_grid(self.grid_hz, extrapolate=True)
        # Own points each get their cosines, so their blocks are a few times smaller.
        points = spectra.z_ohm.shape[1] * COSINES // 4 if self.reads_own_points else z.shape[1]
        block = 1 + _BLOCK_POINTS // points
        parameters = np.empty((len(z), len(self.circuit.units)), order="F")
        with np.errstate(all="ignore"):
            for first in range(0, len(z), block):
                rows = slice(first, first + block)
                real, imag = parts(z[rows])
                if self.plain is not None:
                    parameters[rows] = self.in_torch.unordered_numpy(real, imag)
                elif self.reads_own_points:
                    sweeps = self._sweeps(spectra[rows])
                    parameters[rows] = staged(self.in_numpy, real, imag, sweeps)
                else:
                    parameters[rows] = FORWARD[self.architecture](self.in_numpy, real, imag)
            return order_arcs(self.limits.twins(self.circuit), np, parameters)

    def _sweeps(self, spectra: Spectra) -> Points:
        frequency_hz, real, imag, share = Points.of(spectra, *self.weights["band_hz"])
        if (frequency_hz == frequency_hz[0]).all() and (share == share[0]).all():
            # One set of cosines then serves them all, which is several times faster.
            frequency_hz, share = frequency_hz[0], share[0]
        return Points(*map(np.asfortranarray, (frequency_hz, real, imag, share)))
