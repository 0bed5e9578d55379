"""Any architecture as an ECM network: eisdl scales what goes in and what comes out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.augment.references import References
from eisdl.augment.synthetic import Samples
from eisdl.circuits.circuit import Circuit
from eisdl.fitting.problem import Limits
from eisdl.models.ecm.forward import PLAIN, polar, whitened
from eisdl.models.ecm.network import EcmNetwork, WhitenedNetwork
from eisdl.networks.architecture import Architecture, Sizes
from eisdl.networks.inputs import Polar
from eisdl.networks.part import Part
from eisdl.networks.probe import probe
from eisdl.saving.model import under_prefix

# The body starts with random outputs, which should not throw the first answers far.
_BODY_GAIN = 0.3
# The `input=` that is nearest to what the body reads.
POLAR = Part(Polar, {}, "input")


class PlainNetwork(WhitenedNetwork):
    """`whitened`, with a plain module in place of its perceptron.

    The module reads two channels, ln |Z| and the phase, each standardised at every frequency. It
    sees the spectrum's shape only. The size goes through the linear shortcut, which carries it
    over to larger and smaller cells better.
    """

    architecture = PLAIN

    sd: Tensor

    def __init__(self, circuit: Circuit, limits: Limits, points: int, plain: Architecture) -> None:
        self.plain = plain
        super().__init__(circuit, limits, points)

    def make_body(self, points: int, components: int, size: int) -> nn.Module:
        self._buffers_of(sd=(2, points))
        assert self.plain is not None
        return self.plain.build(*body_sizes(self.circuit, points))

    def adapt(self, references: References, samples: Samples) -> None:
        super().adapt(references, samples)
        z = torch.tensor(samples.z_ohm)
        centred = torch.cat(polar(torch, z.real, z.imag), dim=1).float() - self.mean
        self._fill(sd=_without_size(centred).std(dim=0, correction=0).clamp(min=1e-3))

    def unordered(self, real: Tensor, imag: Tensor) -> Tensor:
        return whitened(self, real, imag, self._run_body)

    def _run_body(self, centred: Tensor) -> Tensor:
        return _BODY_GAIN * self.body(_without_size(centred) / self.sd)


def body_sizes(circuit: Circuit, points: int) -> Sizes:
    """The channels, points and outputs of the plain module."""
    return 2, points, len(circuit.units)


def probe_body(network: EcmNetwork, points: int) -> np.ndarray:
    """The plain module's outputs for a fixed input, to save with it."""
    channels, *_ = body_sizes(network.circuit, points)
    return probe(network.get_submodule("body"), channels, points).numpy()


def saved_architecture(
    circuit: Circuit,
    points: int,
    settings: Mapping[str, Any],
    weights: dict[str, np.ndarray],
    probed: np.ndarray | None,
) -> Architecture:
    """The class that a saved model names, once it is seen to answer as it did."""
    plain = Architecture.from_settings(settings)
    own = {name: torch.tensor(x) for name, x in under_prefix("body.", weights).items()}
    expected = None if probed is None else torch.tensor(probed)
    plain.restore(body_sizes(circuit, points), own, expected)
    return plain


def _without_size(centred: Tensor) -> Tensor:
    """(batch, 2 F) to (batch, 2, F), with ln |Z| less its mean over the frequencies."""
    log_modulus, phase = centred.chunk(2, dim=1)
    return torch.stack([log_modulus - log_modulus.mean(dim=1, keepdim=True), phase], dim=1)
