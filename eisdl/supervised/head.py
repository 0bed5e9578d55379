"""What a network's outputs say about a label: their loss, their answer and its quantiles.

A network has a logit for each level of the label, or one output, the standardised label.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, smooth_l1_loss

from eisdl.spectra import Floats
from eisdl.supervised.own_loss import OwnLoss
from eisdl.supervised.target import Target


class Fitted(nn.Module):
    """A module made of named tensors, whose shapes depend on the training data."""

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        self.keep(**tensors)

    def keep(self, **tensors: Tensor) -> None:
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)


class LabelHead(Fitted):
    """The networks' outputs (M, N, outputs) to (N, 1) answers and (N, outputs) probabilities.

    An output is a logit for each of `levels`. With none, it is the label less `mean`, over `sd`.
    """

    levels: Tensor
    mean: Tensor
    sd: Tensor

    @property
    def outputs(self) -> int:
        return len(self.levels) or 1

    def forward(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        outputs = outputs.double()
        probabilities = outputs.softmax(dim=2).mean(dim=0)
        if len(self.levels):
            return probabilities @ self.levels[:, None], probabilities
        return self.mean + self.sd * outputs.mean(dim=0), probabilities


class LabelLoss(nn.Module):
    """The cross-entropy of logits, or the smooth L1 loss of one output in units of `sd`.

    `outputs` and `truth` are (..., outputs). `counted` (...) is 1 at the rows to average over.
    `own` is a loss in their place, and `class_weights` (outputs,) weigh the cross-entropy.
    """

    levels: Tensor
    class_weights: Tensor | None

    def __init__(
        self, target: Target, levels: Floats | None = None, sd: float = 1.0, smoothing: float = 0.0
    ) -> None:
        super().__init__()
        levels = target.levels if levels is None else levels
        self.register_buffer("levels", torch.tensor(levels).float(), persistent=False)
        self.is_text, self.sd, self.smoothing = bool(target.names), sd, smoothing
        self.own: OwnLoss | None = None
        self.register_buffer("class_weights", None, persistent=False)

    def forward(self, outputs: Tensor, truth: Tensor, counted: Tensor | None = None) -> Tensor:
        outputs, truth = outputs.flatten(0, -2).to(truth.dtype), truth.flatten(0, -2)
        if self.own is not None:
            rows = slice(None) if counted is None else counted.flatten() > 0
            return self.own(outputs[rows], truth[rows])
        if truth.shape[1] == 1:
            return _mean(smooth_l1_loss(outputs, truth, reduction="none", beta=0.1), counted)
        smoothing = self.smoothing if self.training else 0.0
        losses = cross_entropy(outputs, truth, reduction="none", label_smoothing=smoothing)
        if self.class_weights is not None:
            losses = losses * (truth @ self.class_weights.to(truth))
        return _mean(losses, counted)

    def scores(
        self, outputs: Tensor, truth: Tensor, counted: Tensor | None = None
    ) -> dict[str, Tensor]:
        """`loss`, and `mae` in the label's unit or, for text, `top1_pct`."""
        scores, outputs = {"loss": self(outputs, truth, counted)}, outputs.to(truth.dtype)
        if self.is_text:
            right = outputs.argmax(dim=-1) == truth.argmax(dim=-1)
            return scores | {"top1_pct": _mean(100.0 * right, counted)}
        if truth.shape[-1] == 1:
            errors = self.sd * (outputs - truth)
        else:
            errors = ((outputs.softmax(dim=-1) - truth) * self.levels).sum(dim=-1)
        return scores | {"mae": _mean(errors.abs(), counted)}


def _mean(values: Tensor, counted: Tensor | None) -> Tensor:
    if counted is None:
        return values.mean()
    return (values.flatten() * counted.flatten()).sum() / counted.sum().clamp(min=1)


def quantiles(probabilities: Tensor, levels: Tensor, shares: Tensor) -> Tensor:
    """(N, Q) quantiles at `shares` (N, Q), within the range of the K ascending levels.

    Each level's probability is spread evenly over its bin: half of it down to the midpoint with
    the level below, and half up to the midpoint with the level above.
    """
    half_gaps = (levels[1:] - levels[:-1]) / 2
    # With no level impossible, the quantiles at 0 and 1 are the ends of the range.
    probabilities = (probabilities + 1e-10) / (1 + 1e-10 * len(levels))
    through = probabilities.cumsum(dim=1)[:, None, :-1]
    halves = probabilities[:, None] / 2
    beyond = shares[:, :, None] - through
    leaving = (1 + beyond / halves[:, :, :-1]).clamp(0, 1)
    arriving = (beyond / halves[:, :, 1:]).clamp(0, 1)
    return levels[0] + ((leaving + arriving) * half_gaps).sum(dim=2)
