"""What happens between the epochs of a fit."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from tqdm import tqdm

from eisdl.errors import EisdlError
from eisdl.training.internals import mark_between_epochs
from eisdl.training.seeds import seed_everything

Row = dict[str, Any]


@dataclass(frozen=True)
class EpochSettings:
    """`path` holds the latest checkpoint, and in the end the final weights."""

    path: Path
    seed: int
    label: str
    checkpoint_every_s: float


class Epochs(Checkpoint):
    """Seeds each epoch, records its metrics, stops on divergence, and saves checkpoints.

    `extras` is where a logger keeps further values for the epoch's row.
    """

    def __init__(
        self,
        settings: EpochSettings,
        history: list[Row],
        extras: Row,
        on_epoch: Callable[[Row], None] = lambda row: None,
        on_checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self.settings = settings
        self.history, self.extras = history, extras
        self.on_epoch = on_epoch
        self.on_checkpoint = on_checkpoint
        self._saved_epochs = len(history)
        self._next_save = 0.0 if math.isfinite(settings.checkpoint_every_s) else math.inf
        self._saving = False
        self._validated = False
        self._lr: float | None = None

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        # Saved here, since at an epoch's end Lightning has yet to step a plateau scheduler.
        due = len(self.history) > self._saved_epochs and time.monotonic() >= self._next_save
        if trainer.strategy.broadcast(due):
            began = time.monotonic()
            self._saving = True
            trainer.save_checkpoint(self.settings.path, weights_only=False)
            self._saving = False
            self.on_checkpoint()
            cost = time.monotonic() - began
            self._next_save = time.monotonic() + max(self.settings.checkpoint_every_s, 20 * cost)
        offset = trainer.current_epoch * trainer.world_size + trainer.global_rank
        seed_everything((self.settings.seed + offset) % 2**32)
        self._validated = False
        self._lr = float(trainer.optimizers[0].param_groups[0]["lr"])

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._validated = True

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        row: Row = {"epoch": trainer.current_epoch + 1, "lr": self._lr} | self.extras
        self.extras.clear()
        for key, value in sorted(trainer.callback_metrics.items()):
            if self._validated or not key.startswith("val_"):
                mean = trainer.strategy.reduce(value.to(module.device).clone(), reduce_op="mean")
                row[key] = float(mean)
        losses = [key for key in ("train_loss", "val_loss") if not math.isfinite(row.get(key, 0))]
        if losses or not all(weight.isfinite().all() for weight in module.parameters()):
            sign = f"{losses[0]} is {row[losses[0]]}" if losses else "the weights are not finite"
            raise EisdlError(
                f"The loss diverged in epoch {row['epoch']} of {self.settings.label}: {sign}. "
                f"It must stay finite. Lower the learning rate (it was {self._lr:g}), and check "
                "the data for extreme values, and a network of your own for a log, root or "
                "division: its inputs may be zero or negative."
            )
        self.history.append(row)
        self.on_epoch(row)

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, saved: Row) -> None:
        # A user's own `ModelCheckpoint` comes here too.
        if self._saving:
            saved["history"] = self.history
            mark_between_epochs(saved)


class Progress(tqdm):
    """A bar of epochs. In a log file, where a bar cannot redraw, it updates seldom."""

    def __init__(self, label: str, epochs: int, done: int, shown: bool) -> None:
        live = sys.stderr.isatty() or "ipykernel" in sys.modules
        super().__init__(
            desc=label, total=epochs, initial=done, unit="epoch", disable=not shown,
            mininterval=0.2 if live else 15, maxinterval=60, dynamic_ncols=live,
        )  # fmt: skip

    def advance(self, row: Row) -> None:
        losses = {key: row[key] for key in ("train_loss", "val_loss") if key in row}
        self.set_postfix(losses, refresh=False)
        self.update()
