"""From the members' answers to one estimate, with an interval."""

import torch
from torch import Tensor

from eisdl.supervised.head import Fitted, quantiles


class Blend(Fitted):
    """The answers of M members (N, M), and a classifier's probabilities (N, K), to the model's.

    The estimate is `mean` + `calibration_slope` × (the members' weighted interquartile mean −
    `mean`). The slope is 1 unless the members did poorly on held-out cells. The interval extends
    `conformal_quantile` × (`floor` + the members' mean deviation) to each side.

    A discrete label has K `levels`, and its answer comes from probabilities instead. A level's
    logit is `pooling[0]` × the classifier's log-probability, less `pooling[1]` × the level's
    distance from the estimate above. The answer is the median, and the interval lies between the
    quantiles at 0.5 ± `conformal_quantile`.
    """

    weights: Tensor
    mean: Tensor
    calibration_slope: Tensor
    floor: Tensor
    conformal_quantile: Tensor
    levels: Tensor
    pooling: Tensor

    def forward(
        self, answers: Tensor, probabilities: Tensor, quantile: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(N, K) probabilities, and (N, 3): the interval's low end, the estimate, the high end.

        A `quantile` (N,) for each row replaces `conformal_quantile`.
        """
        value, deviation = self.consensus(answers)
        half_width = self.conformal_quantile if quantile is None else quantile[:, None]
        sides = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64) * half_width
        if not len(self.levels):
            return probabilities, value + sides * (self.floor + deviation)
        evidence = self.evidence(value, probabilities)
        pooled = (evidence * self.pooling[:, None]).sum(dim=1).softmax(dim=1)
        shares = torch.full_like(value, 0.5) + sides
        return pooled, quantiles(pooled, self.levels, shares)

    def consensus(self, answers: Tensor) -> tuple[Tensor, Tensor]:
        """(N, 1) each: the estimate, and the members' mean deviation from their middle."""
        # A member with no weight may have failed, and 0 × NaN is NaN.
        answers = torch.where(self.weights > 0, answers, self.mean)
        middle = interquartile_mean(answers, self.weights)
        deviation = ((answers - middle).abs() * self.weights).sum(dim=1, keepdim=True)
        return self.mean + self.calibration_slope * (middle - self.mean), deviation

    def evidence(self, value: Tensor, probabilities: Tensor) -> Tensor:
        """(N, 2, K) logits of the levels: from the classifier, and from the estimate `value`."""
        return torch.stack([(probabilities + 1e-12).log(), -(value - self.levels).abs()], dim=1)


def interquartile_mean(answers: Tensor, weights: Tensor) -> Tensor:
    """(N, 1) the mean of the middle half of the weight, so that one wild member does no harm.

    Lined up by answer, each member covers a stretch of 0 to 1 as long as its weight. It counts by
    the part of that between 0.25 and 0.75. Comparing each pair stands in for a sort, in a graph.
    """
    gaps = answers[:, :, None] - answers[:, None]
    member = torch.arange(len(weights))
    # Of two equal answers, the earlier member's comes first.
    comes_after = (gaps > 0) | ((gaps >= 0) & (member[:, None] > member))
    start = (comes_after.double() * weights).sum(dim=2)
    share = (start + weights).clamp(0.25, 0.75) - start.clamp(0.25, 0.75)
    return 2 * (share * answers).sum(dim=1, keepdim=True)
