"""A trained ECM network as NumPy arrays, so that prediction need not import torch.

Each function is the forward pass of the torch network of that name, and is tested against it.
Arrays are float32 with the batch last, so that every operation runs along a long axis.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from eisdl.circuits.arcs import order_arcs
from eisdl.circuits.circuit import Circuit
from eisdl.circuits.elements import UNITS
from eisdl.circuits.evaluate import evaluate
from eisdl.errors import EisdlError
from eisdl.fitting.problem import EXPONENT_RANGE, Limits
from eisdl.models.ecm.conventions import (
    CLIP,
    CORRECTIONS,
    COSINES,
    FAMILIES,
    MARGIN,
    PLAIN,
    is_base,
)
from eisdl.spectra import GRID_TOLERANCE, Floats, Spectra, residual_pct

if TYPE_CHECKING:
    from eisdl.models.ecm.network import EcmNetwork
    from eisdl.networks.architecture import Architecture

# Float32, which NumPy's type stubs lose track of in arithmetic.
Singles = NDArray[Any]

# Points in a block. Smaller ones suit the cache better, but threads then queue for Python's lock.
_BLOCK_POINTS = 75_000
# A correction that gains less than this share of the residual is not worth its time.
_LEAST_GAIN = 0.003


@dataclass(frozen=True, eq=False)
class FrozenNetwork:
    """`weights` is the torch network's `state_dict`. Only `staged` makes `corrections`."""

    architecture: str
    circuit: Circuit
    limits: Limits
    grid_hz: Floats
    hidden: list[int]
    weights: dict[str, Singles]
    corrections: int = CORRECTIONS
    plain: "Architecture | None" = None

    def __post_init__(self) -> None:
        if self.architecture not in _FORWARD:
            raise EisdlError(
                f"The network's architecture is {self.architecture}, and this eisdl knows "
                f"{', '.join(_FORWARD)}. Upgrade eisdl."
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
        """Without the corrections that these spectra do not need."""
        if self.plain is not None:
            return self
        options = [replace(self, corrections=count) for count in range(CORRECTIONS + 1)]
        fits = (self.circuit.impedance(net(spectra), spectra.frequency_hz) for net in options)
        logs = [np.log(residual_pct(z_fit, spectra.z_ohm) + 1e-6).mean() for z_fit in fits]
        return next(
            (x for x, log in zip(options, logs, strict=True) if log <= logs[-1] + _LEAST_GAIN), self
        )

    def errors_on_grid(self, parameters: Floats, z: np.ndarray) -> Singles:
        """(2 F, N): the real parts of (Z_fit − Z) / Z above the imaginary ones."""
        columns = parameters.T.astype(np.float32, order="C")
        omega = (2 * np.pi * self.grid_hz[:, None]).astype(np.float32)
        return np.concatenate(_errors(self.circuit, columns, omega, *_admittance(*_parts(z))))

    def __call__(self, spectra: Spectra) -> Floats:
        """Parameters (N, P), with arcs in order of speed. A short sweep's end values are held."""
        z = spectra.on_grid(self.grid_hz, extrapolate=True)
        # Own points each get their cosines, which takes that much more memory.
        own_points = bool(self.weights.get("off_grid", False))
        points = spectra.z_ohm.shape[1] * COSINES // 4 if own_points else z.shape[1]
        block = 1 + _BLOCK_POINTS // points
        out = np.empty((len(self.circuit.units), len(z)))
        with np.errstate(all="ignore"):
            for first in range(0, len(z), block):
                rows = slice(first, first + block)
                own = (spectra.frequency_hz[rows], spectra.z_ohm[rows]) if own_points else None
                out[:, rows] = _FORWARD[self.architecture](self, *_parts(z[rows]), own)
            return order_arcs(self.limits.twins(self.circuit), np, out.T)

    @cached_property
    def in_torch(self) -> "EcmNetwork":
        return self.to_torch()

    @cached_property
    def w(self) -> dict[str, Singles]:
        """The weights, with vectors as columns."""
        return {name: x[:, None] if x.ndim == 1 else x for name, x in self.weights.items()}

    def linear(self, name: str, x: Singles) -> Singles:
        y = self.w[f"{name}.weight"] @ x
        if f"{name}.bias" in self.w:
            y += self.w[f"{name}.bias"]
        return y

    def body(self, x: Singles, layers: int, activation: Callable[[Singles], Singles]) -> Singles:
        for index in range(layers):
            x = self.linear(f"body.{2 * index}", activation(x) if index else x)
        return x

    def exponentiated(self, x: Singles) -> Singles:
        return np.where(self.circuit.is_exponent[:, None], x, np.exp(x))


def cosines(frequency_hz: Singles, band_hz: Singles) -> Singles:
    """(F, ...) to (COSINES, F, ...)."""
    low, high = np.log(band_hz)
    place = (np.log(frequency_hz) - low) / max(high - low, np.float32(1e-6))
    angle = np.pi * (place + MARGIN) / (1 + 2 * MARGIN)
    return np.cos(np.multiply.outer(np.arange(COSINES, dtype=np.float32), angle))


def _parts(z: np.ndarray) -> tuple[Singles, Singles]:
    return z.real.T.astype(np.float32, order="C"), z.imag.T.astype(np.float32, order="C")


def _admittance(real: Singles, imag: Singles) -> tuple[Singles, Singles]:
    """The parts of its conjugate."""
    squares = real * real + imag * imag
    return real / squares, imag / squares


def _errors(
    circuit: Circuit, parameters: Singles, omega: Singles, x: Singles, y: Singles
) -> tuple[Singles, Singles]:
    [(real, imag)] = evaluate(circuit.program, np, parameters, omega, np.log(omega), np.asarray)
    return real * x + imag * y - 1, imag * x - real * y


def _silu(x: Singles) -> Singles:
    x *= 0.5
    y = np.tanh(x)
    y *= x
    y += x
    return y


def _clip(x: Singles, low: Any, high: Any) -> Singles:
    return np.minimum(np.maximum(x, low), high)


def _paper(net: FrozenNetwork, real: Singles, imag: Singles, _: Any) -> Singles:
    scaled = (np.stack([real, imag]) - net.w["input_low"][..., None]) / net.w["input_span"][
        ..., None
    ]
    x = net.body(np.concatenate(scaled), len(net.hidden) + 1, lambda x: np.maximum(x, 0))
    return net.w["lower"] + net.w["span"] / (1 + np.exp(-x))


def _whitened(net: FrozenNetwork, real: Singles, imag: Singles, _: Any) -> Singles:
    w = net.w
    polar = np.concatenate([0.5 * np.log(real * real + imag * imag), np.arctan2(imag, real)])
    features = w["whitening"].T @ (polar - w["mean"])
    y = net.body(features, len(net.hidden) + 1, _silu) + net.linear("shortcut", features)
    return net.exponentiated(_clip(w["centre"] + w["spread"] * y, w["lower"], w["upper"]))


def _plain(net: FrozenNetwork, real: Singles, imag: Singles, _: Any) -> Singles:
    import torch

    with torch.no_grad():
        return net.in_torch.unordered(torch.tensor(real.T), torch.tensor(imag.T)).numpy().T


def _staged(net: FrozenNetwork, real: Singles, imag: Singles, own: Any) -> Singles:
    w, circuit, count = net.w, net.circuit, real.shape[1]
    on_grid = cosines(net.weights["grid_hz"], net.weights["band_hz"]) / len(real)
    log_modulus = 0.5 * np.log(real * real + imag * imag)
    log_scale = log_modulus.mean(axis=0)
    features = np.concatenate(
        [on_grid @ (log_modulus - log_scale), on_grid @ np.arctan2(imag, real)]
    )
    features = _clip(w["whitening"].T @ (features - w["mean"]), -CLIP, CLIP)
    log_scale = _clip(log_scale, *w["log_scale_range"])

    frequency_hz, pooling = w["grid_hz"], on_grid[..., None]
    if own is not None:
        frequency_hz, real, imag, share = _own_points(*own, *net.weights["band_hz"])
        pooling = cosines(frequency_hz, net.weights["band_hz"]) * share
    density = 10 * (pooling.sum(axis=1) - on_grid.sum(axis=1, keepdims=True))
    inputs = np.concatenate([features, np.broadcast_to(density, (COSINES, count))])
    hidden = _silu(net.body(inputs, len(net.hidden), _silu))
    number = net.linear("router", hidden).argmax(axis=0)
    family = (number == np.arange(FAMILIES)[:, None]).astype(np.float32)
    centre, spread = w["centre"].T @ family, w["spread"].T @ family
    ohm_power = np.array([UNITS[unit][0] for unit in circuit.units], np.float32)[:, None]

    def chosen(outputs: Singles) -> Singles:
        return np.einsum("fpn,fn->pn", outputs.reshape(FAMILIES, -1, count), family)

    def parameters(y: Singles) -> Singles:
        x = _clip(centre + spread * y, *w["bounds"][..., None])
        shift = log_scale * ohm_power
        for index in np.flatnonzero(is_base(circuit)):
            shift[index] = log_scale / np.maximum(x[index + 1], EXPONENT_RANGE[0])
        return net.exponentiated(_clip(x + shift, *w["own_bounds"][..., None]))

    y = chosen(net.linear("head", hidden)) + net.linear("shortcut", features)
    if not net.corrections:
        return parameters(y)
    omega, admittance = 2 * np.pi * frequency_hz, _admittance(real, imag)
    gate = net.linear("gate", np.concatenate([hidden, family]))
    for _ in range(net.corrections):
        parts = _errors(circuit, parameters(y), omega, *admittance)
        error = np.concatenate(
            [
                pooling[..., 0] @ x if own is None else np.einsum("cfn,fn->cn", pooling, x)
                for x in parts
            ]
        )
        error /= w["error_size"]
        error /= np.sqrt(1 + np.einsum("cn,cn->n", error, error) / (len(error) * CLIP**2))
        gains = net.linear("answer_gate", _clip(y, -CLIP, CLIP))
        gains += gate
        gains *= net.linear("error", error)
        y += np.tanh(0.1 * chosen(net.linear("correction", gains)))
    return parameters(y)


def _own_points(frequency_hz: Floats, z: np.ndarray, low_hz: float, high_hz: float) -> Any:
    """Frequencies, Z′, Z″ and each point's share of a mean. Those outside the band have none."""
    used = frequency_hz >= low_hz * (1 - GRID_TOLERANCE)
    used &= frequency_hz <= high_hz * (1 + GRID_TOLERANCE)
    share = used / used.sum(axis=1, keepdims=True).clip(1)
    frequency_hz, z = np.where(used, frequency_hz, frequency_hz[:, :1]), np.where(used, z, z[:, :1])
    if (frequency_hz == frequency_hz[0]).all() and (share == share[0]).all():
        frequency_hz, share = frequency_hz[:1], share[:1]
    return frequency_hz.T.astype(np.float32), *_parts(z), share.T.astype(np.float32)


_FORWARD = {"paper": _paper, "whitened": _whitened, "staged": _staged, PLAIN: _plain}
