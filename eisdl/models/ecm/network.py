"""The layers and scaling of the networks from a spectrum to circuit parameters.

What each does with them is in forward.py.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.analysis.whitening import whitener
from eisdl.augment.references import References
from eisdl.augment.synthetic import Samples
from eisdl.circuits.arcs import order_arcs
from eisdl.circuits.circuit import Circuit
from eisdl.circuits.points import Points
from eisdl.fitting.problem import EXPONENT_RANGE, Limits, to_coordinates
from eisdl.models.ecm import forward
from eisdl.models.ecm.torch_backend import TorchBackend
from eisdl.networks.architecture import Architecture


class Attempt(NamedTuple):
    """A network's unordered answer, with what training needs from the stages before it.

    `drafts` are earlier answers with their errors, and `routing` is the loss of a choice of family.
    """

    parameters: Tensor
    drafts: Sequence[tuple[Tensor, Tensor]] = ()
    routing: Tensor | None = None


class EcmNetwork(TorchBackend, ABC):
    """Z′ and Z″ (batch, F) in ohms to parameters (batch, P), with arcs in order of speed.

    architectures.py lists those that `model.architecture` can name.
    """

    architecture: ClassVar[str]
    # Whether it can also learn from each spectrum's own points, where sweeps differ.
    reads_sweeps: ClassVar[bool] = False
    # Set once training is under way: a sample may then leave its reference's family for a better.
    may_change_family = False
    # The plain module inside, if `network=` named one.
    plain: Architecture | None = None

    def __init__(
        self, circuit: Circuit, limits: Limits, points: int, hidden: Sequence[int] = ()
    ) -> None:
        super().__init__(circuit, list(hidden))
        self.limits, self._twins = limits, limits.twins(circuit)
        self.build(points, len(circuit.units))

    def forward(self, real: Tensor, imag: Tensor) -> Tensor:
        return self.ordered(self.unordered(real, imag))

    def attempt(
        self,
        real: Tensor,
        imag: Tensor,
        sweeps: Points | None = None,
        reference: Tensor | None = None,
    ) -> Attempt:
        """`sweeps` are the spectra's own points. In training, each was drawn near a `reference`."""
        return Attempt(self.unordered(real, imag))

    def unordered(self, real: Tensor, imag: Tensor) -> Tensor:
        return forward.FORWARD[self.architecture](self, real, imag)

    @torch.no_grad()
    def unordered_numpy(self, real: np.ndarray, imag: np.ndarray) -> np.ndarray:
        return self.unordered(torch.tensor(real), torch.tensor(imag)).numpy()

    def ordered(self, parameters: Tensor) -> Tensor:
        return order_arcs(self._twins, torch, parameters)

    @abstractmethod
    def build(self, points: int, size: int) -> None:
        """Make the layers and buffers, for `points` frequencies and `size` parameters."""

    @abstractmethod
    def adapt(self, references: References, samples: Samples) -> None:
        """Set the input and output scaling from training data."""

    @abstractmethod
    def normalised(self, parameters: Tensor) -> Tensor:
        """Parameters on the comparable scales that a supervised loss needs."""

    @abstractmethod
    def typical(self) -> Tensor:
        """Parameters (P,) from the middle of the training data."""

    def _buffers_of(self, **shapes: tuple[int, ...]) -> None:
        for name, shape in shapes.items():
            self.register_buffer(name, torch.ones(shape))

    def _fill(self, **values: np.ndarray | Tensor) -> None:
        for name, value in values.items():
            self.get_buffer(name).copy_(torch.as_tensor(value))


def perceptron(widths: Sequence[int]) -> nn.ModuleDict:
    """Linear layers, numbered in twos as saved models have them."""
    pairs = enumerate(pairwise(widths))
    return nn.ModuleDict({str(2 * index): nn.Linear(*pair) for index, pair in pairs})


class WhitenedNetwork(EcmNetwork):
    architecture = "whitened"
    # Components smaller than this relative change in Z are not amplified any further.
    FLOOR = 0.03
    MAX_COMPONENTS = 40

    mean: Tensor
    whitening: Tensor
    centre: Tensor
    spread: Tensor
    lower: Tensor
    upper: Tensor

    def build(self, points: int, size: int) -> None:
        components = min(2 * points, self.MAX_COMPONENTS)
        self.body = self.make_body(points, components, size)
        self.shortcut = nn.Linear(components, size, bias=False)
        nn.init.zeros_(self.shortcut.weight)
        self._buffers_of(mean=(2 * points,), whitening=(2 * points, components))
        self._buffers_of(centre=(size,), spread=(size,), lower=(size,), upper=(size,))

    def make_body(self, points: int, components: int, size: int) -> nn.Module:
        body = perceptron([components, *self.hidden, size])
        for weights in list(body.values())[-1].parameters():
            nn.init.zeros_(weights)
        return body

    def adapt(self, references: References, samples: Samples) -> None:
        z = torch.tensor(samples.z_ohm[:20_000])
        features = torch.cat(forward.polar(torch, z.real, z.imag), dim=1)
        floor = self.FLOOR**2 * z.shape[1] / 14
        whitening = whitener(features.T.cov(correction=0), floor, torch)
        self._fill(mean=features.mean(dim=0), whitening=whitening[:, -self.whitening.shape[1] :])

        x, exponent = to_coordinates(self.circuit, samples.parameters), self.circuit.is_exponent
        low, centre, high = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
        spread = np.clip((high - low) / 2, np.where(exponent, 0.03, 0.1), 1.0)
        lower = np.where(exponent, EXPONENT_RANGE[0], x.min(axis=0) - 8)
        upper = np.where(exponent, EXPONENT_RANGE[1], x.max(axis=0) + 8)
        own_lower, own_upper = (to_coordinates(self.circuit, end) for end in self.limits)
        lower = np.where(np.isnan(own_lower), lower, own_lower)
        upper = np.where(np.isnan(own_upper), upper, own_upper)
        self._fill(centre=centre, spread=spread, lower=lower, upper=upper)

    def normalised(self, parameters: Tensor) -> Tensor:
        x = torch.where(self.array("is_exponent"), parameters, parameters.log())
        return (x - self.centre) / self.spread

    def typical(self) -> Tensor:
        return forward.from_coordinates(self, self.centre)


class PaperNetwork(EcmNetwork):
    architecture = "paper"

    input_low: Tensor
    input_span: Tensor
    lower: Tensor
    span: Tensor

    def build(self, points: int, size: int) -> None:
        self.body = perceptron([2 * points, *self.hidden, size])
        self._buffers_of(input_low=(2, 1), input_span=(2, 1), lower=(size,), span=(size,))

    def adapt(self, references: References, samples: Samples) -> None:
        parts = np.stack([samples.z_ohm.real.ravel(), samples.z_ohm.imag.ravel()])
        span = np.maximum(np.ptp(parts, axis=1, keepdims=True), 1e-6 * np.abs(parts).max())
        lower, upper = references.ranges
        self._fill(input_low=parts.min(axis=1, keepdims=True), input_span=span)
        self._fill(lower=lower, span=np.maximum(upper - lower, 1e-6 * upper))

    def normalised(self, parameters: Tensor) -> Tensor:
        return (parameters - self.lower) / self.span

    def typical(self) -> Tensor:
        return self.lower + self.span / 2
