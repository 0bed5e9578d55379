"""What a task works with. A task is a function `(run, spectra, **options) -> Outcome`."""

import copy
import math
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import torch
from omegaconf import DictConfig, OmegaConf

from eisdl.options import Whole, check
from eisdl.reports.page import Page
from eisdl.saving.model import Model
from eisdl.saving.store import save_model
from eisdl.spectra import Floats, Spectra
from eisdl.spectra.grids import MOST_POINTS, log_spaced_grid_hz
from eisdl.training.internals import watch
from eisdl.training.seeds import seed_everything
from eisdl.training.settings import made, objects_in
from eisdl.training.start import Start
from eisdl.training.tracking import Tracker
from eisdl.writing.atomic import atomic_path, write_json
from eisdl.writing.tables import write_table

if TYPE_CHECKING:
    from lightning import LightningDataModule, LightningModule
    from lightning.pytorch.loggers import Logger


@dataclass(frozen=True)
class Outcome:
    """A task's result. `metrics` is flat and holds no timings; `summary` is printed at the end."""

    model: Model
    metrics: Mapping[str, Any]
    report: Page
    predictions: pd.DataFrame
    summary: Sequence[str] = field(default_factory=list)


class Run:
    """One job: its config, its folder, and the stages in which it trains.

    `provenance` is tracked beside the config: the model's name, the data's hash and so on.
    `reads` collects the keys of `cfg` that any code reads. `objects` are parts that a Python
    caller has handed over, by their dotted keys.
    """

    def __init__(
        self,
        cfg: DictConfig,
        folder: Path,
        *,
        sweep: Path | None = None,
        provenance: Mapping[str, Any] | None = None,
        objects: Mapping[str, Any] | None = None,
    ) -> None:
        self.cfg, self.reads = copy.deepcopy(cfg), set[str]()
        watch(self.cfg, self.reads)
        self.folder, self.provenance = folder, dict(provenance or {})
        self.objects = dict(objects or {})
        self.seed: int = self.cfg.seed
        self.simulated: bool = self.cfg.data.get("simulated", False)
        config: Any = OmegaConf.to_container(cfg)
        self.tracker = Tracker(self.cfg.logger, config | self.provenance, folder, sweep)
        self.cleanup = ExitStack()
        self.last_checkpoint: Path | None = None
        self.started_from: Start | None = None
        self._stages: dict[str | None, Stage] = {}

    def __enter__(self) -> Self:
        self.cleanup.push(self.tracker.close)
        if self.cfg.threads:
            self.cleanup.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(self.cfg.threads)
        seed_everything(self.seed)
        return self

    def __exit__(self, *details: Any) -> None:
        self.cleanup.__exit__(*details)

    def grid_hz(self, spectra: Spectra) -> Floats:
        """Their common grid. A run that began before 0.4.0 keeps the one that it had then."""
        if self.provenance.get("began_before_0_4") and spectra.shared_grid_hz is None:
            return log_spaced_grid_hz(spectra.frequency_hz, MOST_POINTS)
        return spectra.common_grid_hz()

    def start(self) -> Start | None:
        """What `init=` names. Once a model has asked for it, it is `started_from`."""
        if self.started_from is None and (name := self.cfg.get("init")) is not None:
            freeze = made("freeze", {"freeze": self.cfg.get("freeze")})["freeze"]
            check("freeze", freeze, bool | Whole | str | list[str] | None)
            self.started_from = Start.of(str(name), self.objects.get("init"), freeze)
        return self.started_from

    @contextmanager
    def stage(self, name: str | None = None) -> Iterator["Stage"]:
        """A part of the job, such as a fold, with its own W&B run and CSV log.

        With no name it is the job's own, which also receives the outcome.
        """
        if name not in self._stages:
            self._stages[name] = Stage(self, name)
            self.cleanup.callback(self._stages[name].close)
        stage = self._stages[name]
        self.tracker.log(name)
        stage.reseed()
        failed = True
        try:
            yield stage
            failed = False
        finally:
            if name is not None:
                stage.close()
                self.tracker.finish(name, failed=failed)

    def finish(self, outcome: Outcome) -> None:
        """Write the outcome. metrics.json comes last, so a folder that has it is complete."""
        metrics = _numbers(outcome.metrics)
        save_model(outcome.model, self.folder / "model")
        for name, image in outcome.report.images.items():
            with atomic_path(self.folder / "figures" / f"{name}.png") as scratch:
                scratch.write_bytes(image)
        outcome.report.write(self.folder / "report.html")
        write_table(outcome.predictions, self.folder / "predictions.csv")
        with self.stage() as stage:
            stage.log(metrics)
        write_json(self.folder / "metrics.json", metrics)
        self.tracker.publish(outcome.predictions)

    def prune_checkpoints(self) -> None:
        """Of its own checkpoints, a finished run needs only the last fit's weights."""
        folder = self.folder / "checkpoints"
        if self.last_checkpoint and not (folder / "last.ckpt").exists():
            self.last_checkpoint.replace(folder / "last.ckpt")
        for stage in self._stages.values():
            for path in stage.checkpoints:
                path.unlink(missing_ok=True)
                # The folder stays if a user's callback has written there.
                with suppress(OSError):
                    path.parent.rmdir()


class Stage:
    """Fits and metrics that belong together. On resume a task must ask for the same fits again."""

    def __init__(self, run: Run, name: str | None) -> None:
        self.run = run
        self.name = name
        self._slug = "main" if name is None else _slug(name)
        self._rows: list[dict[str, Any]] = []
        self._fits = 0
        self.checkpoints: list[Path] = []
        # The keys that callbacks send to W&B themselves.
        self._sent: set[str] = set()
        logs = run.folder / "logs"
        self._logs = logs if name is None else logs / self._slug

    def fit(
        self, module: "LightningModule", datamodule: "LightningDataModule", **trainer_options: Any
    ) -> pd.DataFrame:
        """Train `module` in place, and return a row an epoch: `epoch`, `lr` and what it logged.

        Resuming and DDP carry over only the module's `state_dict`, so it must hold all that
        training changes. Torch's generator is seeded afresh each epoch.
        """
        # Lightning takes seconds to import, and a baseline never needs it.
        from eisdl.training.loggers import RunLogger
        from eisdl.training.loop import Fit

        self._fits += 1
        path = self.run.folder / "checkpoints" / self._slug / f"fit-{self._fits}.ckpt"
        label = self.name or "training"
        label += f" ({self._fits})" if self._fits > 1 else ""
        self.checkpoints.append(path)
        fit = Fit.of(module, self.run.cfg, trainer_options, path, self._seed("epochs"), label)
        loggers = list(self._named_loggers)
        if tracked := self.run.tracker.open_run(self.name):
            loggers.append(RunLogger(tracked, self._send, self._logs))
        try:
            history = fit.run(
                module, datamodule, loggers, self._add_epoch, self._write, self.run.cleanup
            )
        finally:
            self._write()
        self.run.last_checkpoint = path
        self.reseed()
        return pd.DataFrame(history)

    def log(self, metrics: Mapping[str, Any]) -> None:
        """Record results of the stage, such as a fold's test error."""
        row = _numbers(metrics)
        self._add(row)
        self._write()
        for logger in self._named_loggers:
            logger.log_metrics({k: x for k, x in row.items() if isinstance(x, int | float)})

    def close(self) -> None:
        for logger in vars(self).pop("_named_loggers", []):
            logger.finalize("success")
            # Left open, a user's own W&B logger would gather the next job's metrics too.
            getattr(logger.experiment, "finish", bool)()

    @cached_property
    def _named_loggers(self) -> list["Logger"]:
        if not objects_in("logger", self.run.cfg.logger):
            return []
        from eisdl.training.loggers import named_loggers

        return named_loggers(self.run.cfg, self._logs)

    def reseed(self) -> None:
        # What follows must draw the same numbers whether the fits before it ran or were restored.
        seed_everything(self._seed("between"))

    def _seed(self, purpose: str) -> int:
        return zlib.crc32(f"{self.run.seed} {self._slug} {self._fits} {purpose}".encode())

    def _add_epoch(self, row: dict[str, Any]) -> None:
        self._add({"fit": self._fits, **row})

    def _add(self, row: dict[str, Any]) -> None:
        self._rows.append(row)
        self.run.tracker.log(self.name, {k: x for k, x in row.items() if k not in self._sent})

    def _send(self, row: dict[str, Any]) -> None:
        self._sent |= {key for key in row if key not in ("epoch", "lr") and key[:4] != "val_"}
        self.run.tracker.log(self.name, row)

    def _write(self) -> None:
        if self._rows:
            write_table(pd.DataFrame(self._rows), self._logs / "metrics.csv")


def _numbers(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """Plain Python values, with None for NaN and infinity, which JSON lacks."""
    plain = {key: x.item() if hasattr(x, "item") else x for key, x in metrics.items()}
    return {
        k: None if isinstance(x, float) and not math.isfinite(x) else x for k, x in plain.items()
    }


def _slug(name: str) -> str:
    """A folder name for a stage, whose own name may hold a cell id with any characters."""
    safe = re.sub(r"[^a-z0-9_-]", "_", name.lower())[:60]
    return safe if safe == name != "main" else f"{safe}-{zlib.crc32(name.encode()):08x}"
