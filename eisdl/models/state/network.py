"""The whole of `state` as one torch module: features, members, and their blend."""

import torch
from torch import Tensor, nn

from eisdl.models.discriminant.network import DiscriminantNetwork
from eisdl.models.state.features import StateFeatures
from eisdl.models.state.members import Forests, Kernel
from eisdl.supervised.blending.blend import Blend


class Regressions(nn.Module):
    """Z′, Z″ and inputs to (N, members) answers: the forests', and then the kernels'.

    `sd` and `offsets` (members,) put them in the label's unit. Calibration moves the offsets.
    Only a model from an earlier release has `perceptrons`, whose answer comes last.
    """

    sd: Tensor
    offsets: Tensor

    def __init__(
        self,
        features: StateFeatures,
        forests: Forests,
        kernels: list[Kernel],
        sd: Tensor,
        offsets: Tensor,
        perceptrons: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self.features, self.forests = features, forests
        self.kernels, self.perceptrons = nn.ModuleList(kernels), perceptrons
        self.register_buffer("sd", sd)
        self.register_buffer("offsets", offsets)

    def forward(self, real: Tensor, imag: Tensor, inputs: Tensor) -> Tensor:
        x = self.features(real.double(), imag.double(), inputs.double())
        answers = [self.forests(x), *(kernel(x) for kernel in self.kernels)]
        if self.perceptrons is not None:
            answers.append(self.perceptrons(x))
        return torch.cat(answers, dim=1) * self.sd + self.offsets


class StateNetwork(nn.Module):
    """Z′ and Z″ (N, F) and inputs (N, L) to `Blend`'s outputs. Any temperature is the first input.

    `discriminant` is the last member, and also the blend's classifier.
    """

    def __init__(
        self, regressions: Regressions, discriminant: DiscriminantNetwork, blend: Blend
    ) -> None:
        super().__init__()
        self.regressions, self.discriminant, self.blend = regressions, discriminant, blend
        self.requires_grad_(False)

    def forward(self, real: Tensor, imag: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        probabilities, interval = self.discriminant(real, imag, inputs)
        _, median, _ = interval.split(1, dim=1)
        answers = torch.cat([self.regressions(real, imag, inputs), median], dim=1)
        return self.blend(answers, probabilities)
