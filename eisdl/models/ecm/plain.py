"""Any architecture as an ECM network: eisdl scales what goes in and what comes out."""

import torch
from torch import Tensor, nn

from eisdl.augment.references import References
from eisdl.augment.synthetic import Samples
from eisdl.circuits.circuit import Circuit
from eisdl.fitting.problem import Limits
from eisdl.models.ecm.frozen import PLAIN
from eisdl.models.ecm.network import WhitenedNetwork, polar
from eisdl.networks.architecture import Architecture

# The body starts with random outputs, which should not throw the first answers far.
_BODY_GAIN = 0.3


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
        super().__init__(circuit, limits, points, hidden=[1])

    def make_body(self, points: int, components: int, size: int) -> nn.Module:
        self._buffers_of(sd=(2, points))
        assert self.plain is not None
        return self.plain.build(channels=2, points=points, outputs=size)

    def adapt(self, references: References, samples: Samples) -> None:
        super().adapt(references, samples)
        z = torch.tensor(samples.z_ohm)
        centred = polar(z.real, z.imag).float() - self.mean
        self._fill(sd=_without_size(centred).std(dim=0, correction=0).clamp(min=1e-3))

    def run_body(self, centred: Tensor, whitened: Tensor) -> Tensor:
        return _BODY_GAIN * self.body(_without_size(centred) / self.sd)


def _without_size(centred: Tensor) -> Tensor:
    """(batch, 2 F) to (batch, 2, F), with ln |Z| less its mean over the frequencies."""
    log_modulus, phase = centred.chunk(2, dim=1)
    return torch.stack([log_modulus - log_modulus.mean(dim=1, keepdim=True), phase], dim=1)
