"""One Lightning fit that can be killed at any point and resumed with the same result."""

import inspect
import logging
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from hydra.utils import instantiate
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from omegaconf import DictConfig, OmegaConf
from tqdm import tqdm

from eisdl.errors import EisdlError
from eisdl.files import atomic_path
from eisdl.plugins import load_plugins
from eisdl.training.overrides import unknown
from eisdl.training.parallel import Team, local_team
from eisdl.training.run import seed_everything

log = logging.getLogger(__name__)

Row = dict[str, Any]

_FIXED = {
    "logger": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "enable_checkpointing": True,
}


@dataclass(frozen=True)
class Fit:
    """How to train. `path` holds the latest checkpoint, and in the end the final weights."""

    options: dict[str, Any]
    path: Path
    logs: Path
    seed: int
    label: str
    checkpoint_every_s: float
    plugins: tuple[str, ...]

    @classmethod
    def from_config(
        cls, cfg: DictConfig, overrides: dict[str, Any], path: Path, seed: int, label: str
    ) -> Self:
        configured: Any = OmegaConf.to_container(cfg.trainer)
        options = {"num_sanity_val_steps": 0, **configured, **overrides}
        known = sorted(set(inspect.signature(Trainer).parameters) - {"logger"})
        for key in options.keys() - set(known):
            raise unknown("trainer option", key, known)
        extra = [node for node in cfg.callbacks.values() if isinstance(node, DictConfig)]
        options["callbacks"] = [*overrides.get("callbacks", []), *map(instantiate, extra)]
        return cls(
            options,
            path,
            path.parents[2] / "logs",
            seed,
            label,
            cfg.callbacks.checkpoint_every_s,
            tuple(cfg.plugins or ()),
        )

    def run(
        self,
        module: LightningModule,
        data: LightningDataModule,
        on_epoch: Callable[[Row], None],
        on_checkpoint: Callable[[], None],
        cleanup: ExitStack,
    ) -> list[Row]:
        saved = self._load()
        history: list[Row] = saved["history"] if saved else []
        for row in history:
            on_epoch(row)
        if saved and saved.get("finished"):
            module.load_state_dict(saved["state_dict"])
            return history
        if saved:
            log.info("Resuming %s after epoch %d.", self.label, len(history))
        del saved
        shown = self.options.get("enable_progress_bar", True)
        with _Progress(self.label, self.options["max_epochs"], len(history), shown) as progress:

            def report(row: Row) -> None:
                on_epoch(row)
                progress.advance(row)

            epochs = Epochs(self, list(history), report, on_checkpoint)
            team = Team.current or self._start_team(cleanup)
            if team:
                team.send(lambda _: load_plugins(self.plugins))
                team.send(partial(self.train, module, data, Epochs(self, history)))
            self.train(module, data, epochs, team)
        final = {"finished": True, "history": epochs.history, "state_dict": module.state_dict()}
        _AtomicIO().save_checkpoint(final, self.path)
        return epochs.history

    def train(
        self,
        module: LightningModule,
        data: LightningDataModule,
        epochs: "Epochs",
        team: Team | None,
    ) -> None:
        # Left to detect Slurm or MPI, Lightning would wait for processes that nobody starts.
        alone = {"strategy": "auto", "plugins": [LightningEnvironment()]}
        placement = team.placement(self.options) if team else alone
        options: dict[str, Any] = self.options | _FIXED | placement
        options["callbacks"] = [*options["callbacks"], epochs]
        options["plugins"] = [*options.get("plugins", []), _AtomicIO()]
        options["default_root_dir"] = self.path.parent
        checkpoint = self.path if epochs.history else None
        with _quiet():
            trainer = _trainer(options)
            try:
                trainer.fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
            except SystemExit:
                # Lightning answers Ctrl-C and SIGTERM with an exit, the latter with status 0.
                raise KeyboardInterrupt from None
        data.trainer = None

    def _start_team(self, cleanup: ExitStack) -> Team | None:
        if self.options.get("num_nodes", 1) != 1:
            raise EisdlError("To train on several machines, start each with torchrun.")
        devices = {key: self.options.get(key, "auto") for key in ("accelerator", "devices")}
        if devices["devices"] == 1:
            return None
        with _quiet():
            size = _trainer(devices | {"logger": False}).num_devices
        return cleanup.enter_context(local_team(size, self.logs)) if size > 1 else None

    def _load(self) -> dict[str, Any] | None:
        if not self.path.is_file():
            return None
        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
            if saved["history"]:
                return saved
        except Exception:
            log.warning("%s is damaged, so %s starts again.", self.path, self.label)
        return None


class Epochs(Checkpoint):
    """Seeds each epoch, records its metrics, stops on divergence, and saves checkpoints."""

    def __init__(
        self,
        fit: Fit,
        history: list[Row],
        on_epoch: Callable[[Row], None] = lambda row: None,
        on_checkpoint: Callable[[], None] = lambda: None,
    ) -> None:
        self.fit = fit
        self.history = history
        self.on_epoch = on_epoch
        self.on_checkpoint = on_checkpoint
        self._saved_epochs = len(history)
        self._next_save = 0.0
        self._validated = False
        self._lr: float | None = None

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        # Saved here, since at an epoch's end Lightning has yet to step a plateau scheduler.
        due = len(self.history) > self._saved_epochs and time.monotonic() >= self._next_save
        if trainer.strategy.broadcast(due):
            began = time.monotonic()
            trainer.save_checkpoint(self.fit.path, weights_only=False)
            self.on_checkpoint()
            cost = time.monotonic() - began
            self._next_save = time.monotonic() + max(self.fit.checkpoint_every_s, 20 * cost)
        offset = trainer.current_epoch * trainer.world_size + trainer.global_rank
        seed_everything((self.fit.seed + offset) % 2**32)
        self._validated = False
        self._lr = float(trainer.optimizers[0].param_groups[0]["lr"])

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._validated = True

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        row: Row = {"epoch": trainer.current_epoch + 1, "lr": self._lr}
        for key, value in sorted(trainer.callback_metrics.items()):
            if self._validated or not key.startswith("val_"):
                mean = trainer.strategy.reduce(value.to(module.device).clone(), reduce_op="mean")
                row[key] = float(mean)
        losses = [key for key in ("train_loss", "val_loss") if not math.isfinite(row.get(key, 0))]
        if losses or not all(weight.isfinite().all() for weight in module.parameters()):
            sign = f"{losses[0]} is {row[losses[0]]}" if losses else "the weights are not finite"
            raise EisdlError(
                f"The loss diverged in epoch {row['epoch']} of {self.fit.label}: {sign}. Lower "
                f"the learning rate (it was {self._lr:g}), and check the data for extreme values."
            )
        self.history.append(row)
        self.on_epoch(row)

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, saved: Row) -> None:
        saved["history"] = self.history
        # Mark it as lying between epochs, or Lightning would take the new one for finished.
        loop = saved["loops"]["fit_loop"]
        for counts in loop["epoch_progress"].values():
            counts["ready"] = counts["completed"]
        batches = loop["epoch_loop.batch_progress"]
        batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)


def _trainer(options: dict[str, Any]) -> Trainer:
    try:
        return Trainer(**options)
    except Exception as error:
        raise EisdlError(f"The trainer settings cannot be used: {error}") from error


class _AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Row, path: Any, storage_options: Any = None) -> None:

        # The scratch file is not named .ckpt, so that nothing takes it for a checkpoint.
        written = Path(path).with_suffix(".new")
        with atomic_path(written) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)
        written.replace(path)


class _Progress(tqdm):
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


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's notices and tips concern choices that eisdl has made on purpose."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    with ExitStack() as stack:
        for logger in loggers:
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"lightning\.")
        warnings.filterwarnings("ignore", message="Grad strides do not match")
        yield
