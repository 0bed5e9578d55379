"""One Lightning fit that can be killed at any point and resumed with the same result."""

import inspect
import logging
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
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import LightningEnvironment
from omegaconf import DictConfig, OmegaConf

from eisdl.errors import EisdlError, unknown_choice
from eisdl.runtime.plugins import load_plugins
from eisdl.training.epochs import Epochs, EpochSettings, Progress, Row
from eisdl.training.parallel import Team, local_team
from eisdl.training.signals import KeepSigterm, plain_interrupts
from eisdl.writing.atomic import atomic_path

log = logging.getLogger(__name__)


_FIXED = {
    "logger": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "enable_checkpointing": True,
}


@dataclass(frozen=True)
class Fit(EpochSettings):
    """How to train. `options` are the Trainer's arguments."""

    options: dict[str, Any]
    logs: Path
    plugins: tuple[str, ...]

    @classmethod
    def from_config(
        cls, cfg: DictConfig, overrides: dict[str, Any], path: Path, seed: int, label: str
    ) -> Self:
        configured: Any = OmegaConf.to_container(cfg.trainer)
        options = {"num_sanity_val_steps": 0, **configured, **overrides}
        known = sorted(set(inspect.signature(Trainer).parameters) - {"logger"})
        for key in options.keys() - set(known):
            raise unknown_choice("trainer option", key, known)
        extra = [node for node in cfg.callbacks.values() if isinstance(node, DictConfig)]
        options["callbacks"] = [*overrides.get("callbacks", []), *map(instantiate, extra)]
        return cls(
            path,
            seed,
            label,
            cfg.callbacks.checkpoint_every_s,
            options,
            path.parents[2] / "logs",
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
        with Progress(self.label, self.options["max_epochs"], len(history), shown) as progress:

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
        epochs: Epochs,
        team: Team | None,
    ) -> None:
        placement = team.placement(self.options) if team else _alone()
        options: dict[str, Any] = self.options | _FIXED | placement
        options["callbacks"] = [KeepSigterm(), *options["callbacks"], epochs]
        options["plugins"] = [*options.get("plugins", []), _AtomicIO()]
        options["default_root_dir"] = self.path.parent
        checkpoint = self.path if epochs.history else None
        with _quiet(), plain_interrupts():
            _trainer(options).fit(module, datamodule=data, ckpt_path=checkpoint, weights_only=True)
        data.trainer = None

    def _start_team(self, cleanup: ExitStack) -> Team | None:
        if self.options.get("num_nodes", 1) != 1:
            raise EisdlError("To train on several machines, start each with torchrun.")
        devices = {key: self.options.get(key, "auto") for key in ("accelerator", "devices")}
        if devices["devices"] == 1:
            return None
        with _quiet():
            size = _trainer(devices | _alone() | {"logger": False}).num_devices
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
