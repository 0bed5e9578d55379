"""The Lightning module that every built-in network trains under."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

from lightning import LightningModule
from torch import Tensor
from torch.optim import Optimizer

from eisdl.training.data import Batch
from eisdl.training.internals import stop_looking_for_gpus
from eisdl.training.optimisation import Optimisation


class TrainingModule(LightningModule):
    """A subclass gives `training_loss` and `validation_scores`. This logs and optimises them.

    `stage.fit` sets `optimisation` from the run's `optimizer=` and `scheduler=`.
    """

    optimisation = Optimisation()
    # Such a module trains on the CPU where the chosen device lacks float64.
    needs_float64 = False

    def __init__(self) -> None:
        super().__init__()
        # The loss and the rows of each batch since the last log.
        self._unlogged: list[tuple[Tensor, int]] = []

    @abstractmethod
    def training_loss(self, batch: Batch) -> Tensor:
        """What is optimised, and logged as `train_loss`."""

    @abstractmethod
    def validation_scores(self, batch: Batch) -> dict[str, Tensor]:
        """`loss` and any others, each a mean over the batch. Each is logged as `val_…`."""

    def training_step(self, batch: Batch) -> Tensor:
        loss = self.training_loss(batch)
        self._unlogged.append((loss.detach(), _rows(batch)))
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Batch, index: int) -> None:
        # Once an epoch, since `log` costs as much as a small network's forward pass.
        trainer = self.trainer
        is_last = trainer.is_last_batch or index + 1 == trainer.num_training_batches
        if is_last or trainer.should_stop or trainer.global_step == trainer.max_steps:
            rows = sum(count for _, count in self._unlogged)
            loss = sum(own * count for own, count in self._unlogged) / rows
            self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=rows)
            self._unlogged.clear()

    def validation_step(self, batch: Batch) -> None:
        for name, score in self.validation_scores(batch).items():
            self.log(f"val_{name}", score, batch_size=_rows(batch))

    def configure_optimizers(self) -> Any:
        optimizer = self.optimizer_for([w for w in self.parameters() if w.requires_grad])
        schedule = self.optimisation.schedule(optimizer, self.trainer)
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def optimizer_for(self, weights: Iterable[Any]) -> Optimizer:
        # A fused step cannot follow Lightning's gradient clipping under mixed precision.
        may_fuse = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        optimizer = self.optimisation.optimizer_for(weights, may_fuse=may_fuse)
        if self.device.type == "cpu":
            stop_looking_for_gpus(optimizer)
        return optimizer


def _rows(batch: Batch) -> int:
    return len(next(iter(batch.values())))
