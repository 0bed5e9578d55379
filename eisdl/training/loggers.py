"""The Lightning loggers of a stage: its W&B run, any that `logger=` names, and its CSV log."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, WandbLogger
from omegaconf import DictConfig

from eisdl.options import parameters_of
from eisdl.training.settings import called, objects_in

Row = dict[str, Any]


def named_loggers(cfg: DictConfig, folder: Path) -> list[Logger]:
    """One that takes a `save_dir`, and is given none, writes in `folder`."""
    loggers = []
    for key, kind in objects_in("logger", cfg.logger).items():
        place = {"save_dir": str(folder)} if "save_dir" in parameters_of(kind.func) else {}
        loggers.append(called(key, Logger, kind, **place | kind.keywords))
    return loggers


class EpochLogger(Logger):
    """Keeps the latest of what callbacks log, for the epoch's row in logs/metrics.csv."""

    name, version = "logs", 0

    def __init__(self) -> None:
        super().__init__()
        self.latest: Row = {}

    def log_hyperparams(self, params: Any, *arguments: Any, **options: Any) -> None:
        """The run's config.yaml has them."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        numbers = {k: x.item() if hasattr(x, "item") else x for k, x in _own(metrics).items()}
        self.latest |= {k: x for k, x in numbers.items() if isinstance(x, int | float)}


class RunLogger(WandbLogger):
    """Lightning's own, on the stage's open run. `send` logs a row, and survives an outage."""

    def __init__(self, run: Any, send: Callable[[Row], None], folder: Path) -> None:
        super().__init__(experiment=run, save_dir=folder)
        self.send = send

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if own := _own(metrics):
            self.send(own if step is None else own | {"trainer/global_step": step})


def _own(metrics: Mapping[str, Any]) -> Row:
    """Without Lightning's copies of what the stage records each epoch. They come with `epoch`."""
    recorded = ("epoch", "train_loss") if "epoch" in metrics else ()
    return {
        key: value
        for key, value in metrics.items()
        if not (recorded and (key in recorded or key.startswith("val_")))
    }
