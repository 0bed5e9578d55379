"""The Lightning module: a network for each inner fold, trained side by side."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from eisdl.models.network.loss import NetworkLoss
from eisdl.models.network.side_by_side import runner
from eisdl.training.data import Batch
from eisdl.training.module import TrainingModule


class NetworkModule(TrainingModule):
    """Its batches come from `MemberBatches`, and `shape` is that of a spectrum's channels.

    `best` holds the members of the last epoch whose `val_loss` was at most (1 + `tolerance`) ×
    `best_loss`, the lowest so far. That was `stale` epochs ago.
    """

    best_loss: Tensor
    stale: Tensor

    def __init__(
        self,
        members: nn.ModuleList,
        shape: tuple[int, ...],
        loss: NetworkLoss,
        patience: int | None,
        tolerance: float,
    ) -> None:
        super().__init__()
        self.members, self.best = members, copy.deepcopy(members).requires_grad_(False)
        self.loss, self.patience, self.tolerance = loss, patience, tolerance
        self.register_buffer("best_loss", torch.tensor(math.inf))
        self.register_buffer("stale", torch.tensor(0))
        self._run_members = runner(members, *shape)

    def training_loss(self, batch: Batch) -> Tensor:
        return self.loss(self._run_members(batch["x"]), batch)

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        """The loss is the members' mean. Each gets the gradient that it would have alone."""
        super().backward(loss * len(self.members), *arguments, **options)

    def validation_scores(self, batch: Batch) -> dict[str, Tensor]:
        return self.loss.scores(self._run_members(batch["x"]), batch)

    def on_validation_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        loss = self.trainer.callback_metrics["val_loss"]
        lowest = float(self.best_loss)
        good = float(loss) <= max(lowest, lowest + self.tolerance * abs(lowest))
        if self.patience is None or self.trainer.strategy.broadcast(good):
            self.best.load_state_dict(self.members.state_dict())
            self.best_loss.clamp_(max=float(loss))
            self.stale.zero_()
        else:
            self.stale += 1
            self.trainer.should_stop |= int(self.stale) >= self.patience

    def kept(self) -> nn.ModuleList:
        """The best members, or the last ones if the trainer never validated."""
        return self.best if self.best_loss.isfinite() else self.members

    def load_state_dict(self, state_dict: Mapping[str, Any], *more: Any, **options: Any) -> Any:
        """The checkpoints of 0.3.0 also hold what is now the data's."""
        own = {k: x for k, x in state_dict.items() if not k.startswith(("channels.", "fixture"))}
        return super().load_state_dict(own, *more, **options)
