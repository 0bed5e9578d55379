"""The whole of `state` as one torch module: features, members, and their blend."""

import torch
from torch import Tensor, nn

from eisdl.models.physics.network import PhysicsNetwork, quantiles
from eisdl.models.state.features import Features, Fitted
from eisdl.models.state.members import Forests, Kernel, Perceptrons


class Blend(Fitted):
    """The members' answers (N, M) and the atlas's probabilities (N, K) to the model's.

    The estimate is the members' weighted interquartile mean, drawn towards `mean` unless `trust`
    is 1. The interval extends `reach` × (`floor` + the members' mean deviation) to each side.

    For a label with set `levels`, the probabilities are instead pooled: `pooling` weighs the
    atlas's log-probability of each level, and the level's distance from that estimate. The answer
    is then their median, and the interval is from the quantiles at 0.5 ± `reach`.
    """

    weights: Tensor
    mean: Tensor
    trust: Tensor
    floor: Tensor
    reach: Tensor
    levels: Tensor
    pooling: Tensor

    def forward(
        self, answers: Tensor, probabilities: Tensor, reach: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(N, K) probabilities, and (N, 3): the interval's low end, the estimate, the high end.

        `reach` (N,) replaces the blend's own.
        """
        value, deviation = self.consensus(answers)
        reach = self.reach if reach is None else reach[:, None]
        sides = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64) * reach
        if not len(self.levels):
            return probabilities, value + sides * (self.floor + deviation)
        evidence = self.evidence(value, probabilities)
        pooled = (evidence * self.pooling[:, None]).sum(dim=1).softmax(dim=1)
        return pooled, quantiles(pooled, self.levels, 0.5 + sides + torch.zeros_like(value))

    def consensus(self, answers: Tensor) -> tuple[Tensor, Tensor]:
        """(N, 1) each: the estimate, and the members' mean deviation from it."""
        # A member with no weight may have failed, and 0 × NaN is NaN.
        answers = torch.where(self.weights > 0, answers, self.mean)
        middle = interquartile_mean(answers, self.weights)
        deviation = ((answers - middle).abs() * self.weights).sum(dim=1, keepdim=True)
        return self.mean + self.trust * (middle - self.mean), deviation

    def evidence(self, value: Tensor, probabilities: Tensor) -> Tensor:
        """(N, 2, K) logits of the levels: from the atlas, and from the regressions' estimate."""
        return torch.stack([(probabilities + 1e-12).log(), -(value - self.levels).abs()], dim=1)


def interquartile_mean(answers: Tensor, weights: Tensor) -> Tensor:
    """(N, 1) the mean of the middle half of the weight, so that one wild member does no harm."""
    gaps = answers[:, :, None] - answers[:, None]
    order = torch.arange(len(weights))
    below = (gaps > 0) | ((gaps >= 0) & (order[:, None] > order))
    start = (below.double() * weights).sum(dim=2)
    share = (start + weights).clamp(0.25, 0.75) - start.clamp(0.25, 0.75)
    return 2 * (share * answers).sum(dim=1, keepdim=True)


class Regressions(nn.Module):
    """Z′, Z″ and inputs to (N, members) answers: the forests', the kernels' and the network's.

    `sd` and `offsets` (members,) put them in the label's unit. Calibration moves the offsets.
    """

    sd: Tensor
    offsets: Tensor

    def __init__(
        self,
        features: Features,
        forests: Forests,
        kernels: list[Kernel],
        perceptrons: Perceptrons,
        sd: Tensor,
        offsets: Tensor,
    ) -> None:
        super().__init__()
        self.features, self.forests = features, forests
        self.kernels, self.perceptrons = nn.ModuleList(kernels), perceptrons
        self.register_buffer("sd", sd)
        self.register_buffer("offsets", offsets)

    def forward(self, real: Tensor, imag: Tensor, labels: Tensor) -> Tensor:
        x = self.features(real.double(), imag.double(), labels.double())
        network = self.perceptrons(x).mean(dim=0)[:, None]
        answers = [self.forests(x), *(kernel(x) for kernel in self.kernels), network]
        return torch.cat(answers, dim=1) * self.sd + self.offsets


class StateNetwork(nn.Module):
    """Z′ and Z″ (N, F) and inputs (N, L) to `Blend`'s outputs. Any temperature comes first."""

    def __init__(self, regressions: Regressions, physics: PhysicsNetwork, blend: Blend) -> None:
        super().__init__()
        self.regressions, self.physics, self.blend = regressions, physics, blend
        self.requires_grad_(False)

    def forward(self, real: Tensor, imag: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        warm = self.physics.reads_temperature
        temperature_c = labels[:, 0] if warm else torch.zeros_like(real[:, 0])
        probabilities, interval = self.physics(real, imag, temperature_c)
        answers = torch.cat([self.regressions(real, imag, labels), interval[:, 1:2]], dim=1)
        return self.blend(answers, probabilities)
