"""The loss of `model=network`: a term for each label, and any physics loss."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from eisdl.circuits.layer import full_precision
from eisdl.circuits.physics_loss import NEGLIGIBLE_PCT, PhysicsLoss
from eisdl.models.network.circuit_head import CircuitHead
from eisdl.supervised.head import LabelLoss
from eisdl.training.data import Batch


class PhysicsTerm(nn.Module):
    """`weight` × the `PhysicsLoss` of the circuit in the last outputs. It needs no label."""

    grid_hz: Tensor

    def __init__(self, head: CircuitHead, grid_hz: Tensor, weight: float) -> None:
        super().__init__()
        self.head, self.weight = head, weight
        # So scaled, it is ln(1 + r / 0.05%) itself, and a weight means the same at any noise.
        self.physics = PhysicsLoss(head.circuit, usual_pct=1 - NEGLIGIBLE_PCT)
        self.register_buffer("grid_hz", grid_hz)

    def forward(self, outputs: Tensor, batch: Batch) -> Tensor:
        tensors = (x.flatten(0, 1) for x in (self.head(outputs), batch["real"], batch["imag"]))
        with full_precision(outputs.device):
            return self.weight * self.physics(*tensors, self.grid_hz)


class NetworkLoss(nn.Module):
    """Outputs (batch, members, outputs) and their batch to the mean of the labels' losses.

    `labels` gives each label's name its outputs and its loss. The batch's `truth` has the same
    columns, and is NaN where a spectrum lacks that label, which only happens if `has_gaps`.
    """

    def __init__(
        self,
        labels: Mapping[str, tuple[slice, LabelLoss]],
        physics: PhysicsTerm | None,
        *,
        has_gaps: bool,
    ) -> None:
        super().__init__()
        self.columns = {name: columns for name, (columns, _) in labels.items()}
        self.losses = nn.ModuleList(loss for _, loss in labels.values())
        self.physics, self.has_gaps = physics, has_gaps

    def forward(self, outputs: Tensor, batch: Batch) -> Tensor:
        first, *others = (loss(*given) for loss, given in self._each(outputs, batch))
        mean = sum(others, first) / len(self.losses) if others else first
        return mean if self.physics is None else mean + self.physics(outputs, batch)

    def scores(self, outputs: Tensor, batch: Batch) -> dict[str, Tensor]:
        """`loss`, the first label's scores and, if there are several, each one's as in soc_mae."""
        each = [loss.scores(*given) for loss, given in self._each(outputs, batch)]
        scores = each[0] | {"loss": torch.stack([own["loss"] for own in each]).mean()}
        for name, own in zip(self.columns, each, strict=True) if len(each) > 1 else ():
            scores |= {f"{name}_{key}": value for key, value in own.items()}
        if self.physics is not None:
            scores["loss"] = scores["loss"] + self.physics(outputs, batch)
        return scores

    def _each(self, outputs: Tensor, batch: Batch) -> Iterator[tuple[Any, tuple[Tensor, ...]]]:
        for columns, loss in zip(self.columns.values(), self.losses, strict=True):
            own, truth = outputs[..., columns], batch["truth"][..., columns]
            if self.has_gaps:
                yield loss, (own, truth.nan_to_num(), (~truth[..., 0].isnan()).to(truth))
            else:
                yield loss, (own, truth)
