"""One Lightning fit that can be killed at any point and resumed with the same result."""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from omegaconf import DictConfig

from eisdl.errors import EisdlError
from eisdl.runtime.plugins import load_plugins
from eisdl.training.epochs import Epochs, EpochSettings, Progress, Row
from eisdl.training.loggers import EpochLogger
from eisdl.training.module import TrainingModule
from eisdl.training.optimisation import Optimisation
from eisdl.training.parallel import Team, local_team
from eisdl.training.signals import KeepSigterm, plain_interrupts
from eisdl.training.trainer import Options, new_trainer, quiet, suited_to, trainer_options
from eisdl.writing.atomic import atomic_path

log = logging.getLogger(__name__)

CHECKPOINT_EVERY_S = 2.0


@dataclass(frozen=True)
class Fit(EpochSettings):
    """How to train. `options` are the Trainer's arguments."""

    options: Options
    logs: Path
    plugins: tuple[str, ...]

    @classmethod
    def of(
        cls,
        module: LightningModule,
        cfg: DictConfig,
        overrides: Options,
        path: Path,
        seed: int,
        label: str,
    ) -> Self:
        options = trainer_options(cfg, overrides, path.with_suffix(""))
        if isinstance(module, TrainingModule):
            module.optimisation = Optimisation.from_config(cfg)
            options = suited_to(module, options)
        every_s = (cfg.get("callbacks") or {}).get("checkpoint_every_s", CHECKPOINT_EVERY_S)
        every_s = math.inf if options.get("enable_checkpointing") is False else every_s
        logs, plugins = path.parents[2] / "logs", tuple(cfg.plugins or ())
        return cls(path, seed, label, every_s, options, logs, plugins)

    def run(
        self,
        module: LightningModule,
        data: LightningDataModule,
        loggers: list[Logger],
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
        shown = self.options.get("enable_progress_bar", True) and not self._has_own_bar
        with Progress(self.label, self.options["max_epochs"], len(history), shown) as progress:

            def report(row: Row) -> None:
                on_epoch(row)
                progress.advance(row)

            extras = EpochLogger()
            epochs = Epochs(self, list(history), extras.latest, report, on_checkpoint)
            team = Team.current or self._start_team(cleanup)
            if team:
                team.send(lambda _: load_plugins(self.plugins))
                team.send(
                    partial(self.train, module, data, Epochs(self, history, {}), [DummyLogger()])
                )
            self.train(module, data, epochs, [*loggers, extras], team)
        final = {"finished": True, "history": epochs.history, "state_dict": module.state_dict()}
        _AtomicIO().save_checkpoint(final, self.path)
        return epochs.history

    def train(
        self,
        module: LightningModule,
        data: LightningDataModule,
        epochs: Epochs,
        loggers: list[Logger],
        team: Team | None,
    ) -> None:
        placement = team.placement(self.options) if team else _alone()
        options = self.options | placement
        options |= {
            "logger": loggers,
            "callbacks": [KeepSigterm(), *self.options["callbacks"], epochs],
            "plugins": [*self.options["plugins"], *placement.get("plugins", []), _AtomicIO()],
            "enable_checkpointing": True,
            "enable_progress_bar": self._has_own_bar,
        }
        checkpoint = self.path if epochs.history else None
        with quiet(), plain_interrupts():
            new_trainer(options).fit(
                module, datamodule=data, ckpt_path=checkpoint, weights_only=True
            )
        data.trainer = None
        if isinstance(module, TrainingModule):
            # Whatever the precision was, a model is saved and scored in float32.
            module.cpu().float().zero_grad()

    @property
    def _has_own_bar(self) -> bool:
        return any(isinstance(callback, ProgressBar) for callback in self.options["callbacks"])

    def _start_team(self, cleanup: ExitStack) -> Team | None:
        if self.options.get("num_nodes", 1) != 1:
            raise EisdlError("To train on several machines, start each with torchrun.")
        devices = {key: self.options.get(key, "auto") for key in ("accelerator", "devices")}
        if devices["devices"] == 1:
            return None
        with quiet():
            size = new_trainer(devices | _alone() | {"logger": False}).num_devices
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


def _alone() -> dict[str, Any]:
    # Left to detect Slurm or MPI, Lightning would count on processes that nobody starts.
    return {"strategy": "auto", "plugins": [LightningEnvironment()]}


class _AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Row, path: Any, storage_options: Any = None) -> None:
        # The scratch file is not named .ckpt, so that nothing takes it for a checkpoint.
        written = Path(path).with_suffix(".new")
        with atomic_path(written) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)
        written.replace(path)
