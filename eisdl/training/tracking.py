"""Weights & Biases: a run for each job or fold. It never prompts, and never fails a training."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from omegaconf import DictConfig

from eisdl.errors import unknown_choice
from eisdl.runtime.terminal import shell_line, short_path
from eisdl.training.account import choose_mode, opening_run
from eisdl.writing.atomic import write_text

log = logging.getLogger(__name__)

_MODES = ("auto", "online", "offline", "disabled")
_MAX_TABLE_ROWS = 10_000
_TIMEOUT_S = 15.0


class Tracker:
    """The W&B runs of one job, by stage name. `options` are the config's `logger`.

    `config` is recorded with each run. Its `job_name` holds the overrides that set the job apart.
    """

    def __init__(
        self, options: DictConfig, config: Mapping[str, Any], folder: Path, sweep: Path | None
    ) -> None:
        self.options, self.config, self.folder, self.sweep = options, config, folder, sweep
        # A YAML that only names Lightning loggers has no mode.
        self.mode: Any = "disabled" if "_target_" in options else options.get("mode", "disabled")
        if self.mode not in _MODES:
            raise unknown_choice("logger.mode", str(self.mode), _MODES)
        self._runs: dict[str | None, Any] = {}
        self._unsent = False
        self._for_agent = sweep is None
        try:
            self.mode = choose_mode(self.mode)
        except Exception as error:
            self._go_offline(error)
        done = self._done_file
        self._done = done.read_text(encoding="utf-8").splitlines() if done.is_file() else []
        self._sent_before = set(self._done)

    def open_run(self, stage: str | None) -> Any:
        """The stage's run, or None if it has none."""
        # A resumed job replays its finished folds, which W&B has already.
        if self.mode != "disabled" and ascii(stage) not in self._sent_before:
            with self._harmless():
                return self._run(stage)
        return None

    def log(self, stage: str | None, row: dict[str, Any] | None = None) -> None:
        if (run := self.open_run(stage)) and row:
            with self._harmless():
                run.log(row)

    def publish(self, predictions: pd.DataFrame) -> None:
        """Send the figures, the prediction table and, when online, the model."""
        if self.mode == "disabled":
            return
        with self._harmless():
            import wandb

            run = self._run(None)
            figures = sorted(self.folder.glob("figures/*.png"))
            media: dict[str, Any] = {f"figures/{p.stem}": wandb.Image(str(p)) for p in figures}
            head = predictions.head(_MAX_TABLE_ROWS)
            rows = head.astype(object).where(head.notna(), None).to_numpy().tolist()
            media["predictions"] = wandb.Table(
                columns=list(map(str, head)), data=rows, allow_mixed_types=True
            )
            run.log(media)
            if not run.offline:
                artifact = wandb.Artifact(f"model-{run.id}", type="model")
                artifact.add_dir(str(self.folder / "model"))
                run.log_artifact(artifact)

    def finish(self, stage: str | None, *, failed: bool) -> None:
        run = self._runs.pop(stage, None)
        if run is None:
            return
        try:
            run.finish(exit_code=int(failed))
        except Exception as error:
            self._go_offline(error)
        if stage is not None and not failed:
            self._done.append(ascii(stage))
            with self._harmless():
                write_text(self._done_file, "".join(f"{name}\n" for name in self._done))

    def close(self, kind: type[BaseException] | None, *details: object) -> None:
        """Finish every run, after a failure too, so that the next job gets its own."""
        for stage in list(self._runs):
            self.finish(stage, failed=kind is not None)
        if self._unsent and kind is None and not self.sweep:
            log.warning("W&B logged offline. To upload: %s", sync_command(self.folder))

    @property
    def _done_file(self) -> Path:
        return self.folder / "wandb" / "finished-stages.txt"

    def _run(self, stage: str | None) -> Any:
        if stage not in self._runs:
            try:
                self._runs[stage] = self._open(stage)
            except Exception as error:
                if self.mode == "offline":
                    raise
                self._go_offline(error)
                self._runs[stage] = self._open(stage)
            self._unsent |= self.mode == "offline"
        return self._runs[stage]

    def _open(self, stage: str | None) -> Any:
        # An agent ranks one run, the job's own. A second attempt must not reuse its id.
        for_agent = stage is None and self._for_agent
        self._for_agent &= not for_agent
        with opening_run(for_agent=for_agent):
            return self._init(stage)

    def _init(self, stage: str | None) -> Any:
        import wandb

        options, timeout_s = self.options, self.options.get("timeout_s", _TIMEOUT_S)
        job = self.config.get("job_name")
        if given := options.get("name") or os.environ.get("WANDB_NAME"):
            # The jobs of a sweep must still differ.
            job = f"{given} {job}" if self.sweep and job else given
        job = job or (f"{self.sweep.name}/{self.folder.name}" if self.sweep else self.folder.name)
        group = options.get("group") or os.environ.get("WANDB_RUN_GROUP")
        tags = [*map(str, options.get("tags") or []), *os.environ.get("WANDB_TAGS", "").split(",")]
        settings = wandb.Settings(
            console="off",
            disable_git=True,
            git_commit=self.config.get("git_commit"),
            disable_job_creation=True,
            save_code=False,
            x_save_requirements=False,
            init_timeout=timeout_s,
            login_timeout=timeout_s,
            finish_timeout=0 if self.mode == "offline" else 4 * timeout_s,
            finish_timeout_raises=True,
        )
        return wandb.init(
            id=os.urandom(6).hex(),
            mode=self.mode,
            dir=self.folder,
            project=options.get("project") or os.environ.get("WANDB_PROJECT", "eisdl"),
            entity=options.get("entity"),
            group=group or (self.sweep or self.folder).name[:128],
            name=job if stage is None else f"{job}/{stage}",
            job_type="train" if stage is None else "fold",
            tags=list(dict.fromkeys(filter(None, map(str.strip, tags)))),
            config={**self.config, "stage": stage},
            reinit="create_new",
            settings=settings,
        )

    def _go_offline(self, error: Exception) -> None:
        log.warning("W&B is out of reach (%s), so it logs offline from here.", _brief(error))
        self.mode, self._unsent = "offline", True

    @contextmanager
    def _harmless(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning("W&B failed (%s), so metrics go to logs/ only.", _brief(error))
            self.mode = "disabled"


def sync_command(folder: Path, jobs: str = "") -> str:
    return f"wandb sync {shell_line([str(short_path(folder))])}/{jobs}wandb/*run-2*"


def _brief(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")[:200] or repr(error)
