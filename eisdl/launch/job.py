"""One training job, from its config to its run folder, in whichever process it is launched."""

import logging
import os
import time
import traceback
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from eisdl.errors import EisdlError, in_a_line
from eisdl.launch.checks import check_config, chosen_keys
from eisdl.launch.config import allow_imports, plain_errors
from eisdl.launch.folder import (
    Record,
    began_before_0_4,
    claim,
    git_commit,
    read_record,
    update_record,
    versions,
)
from eisdl.launch.memory import InMemory
from eisdl.launch.moved import upgrade
from eisdl.launch.overrides import parse, resume_advice
from eisdl.launch.resume import resumed_config
from eisdl.options import is_under, leaves
from eisdl.runtime.plugins import load_plugins
from eisdl.runtime.terminal import any_letters, short_path, show
from eisdl.training.settings import build, note_unread
from eisdl.writing.atomic import write_text

if TYPE_CHECKING:
    from eisdl.spectra import Spectra

log = logging.getLogger(__name__)

# Overrides that say where a run goes, and so have no part in its name.
_UNNAMED = ("logger", "plugins", "threads", "trainer.enable_progress_bar")
_LONGEST_NAME = 120
# The objective that stands in for val_mae, which a text label lacks.
_FOR_TEXT = "val_balanced_error_pct"


@dataclass
class Job:
    """Hydra's task function. It records a failure and returns, so that a sweep goes on.

    `swept` are the keys in which the jobs of a `sweep` differ.
    """

    config_dir: Path | None
    resume: bool
    memory: InMemory
    sweep: Path | None = None
    swept: Collection[str] = ()
    error: EisdlError | None = None

    @any_letters()
    def __call__(self, cfg: DictConfig) -> None:
        hydra = HydraConfig.get()
        folder = Path(hydra.runtime.output_dir)
        allow_imports(self.config_dir)
        try:
            with claim(folder, resume=self.resume):
                self._attempt(cfg, folder)
        except EisdlError as error:
            if self.sweep:
                log.warning("Job %s failed: %s", hydra.job.num, error)
            else:
                self.error = error

    def _attempt(self, cfg: DictConfig, folder: Path) -> None:
        record = read_record(folder)
        cells = OmegaConf.select(cfg, "split.test_cells", throw_on_resolution_failure=False)
        if isinstance(cells, str | int | float):
            cfg.split.test_cells = [cells]
        with plain_errors():
            typed = upgrade(cfg, [o.key_or_group for o in _overrides() if not o.is_delete()])
        chosen = chosen_keys(cfg, typed, OmegaConf.to_container(HydraConfig.get()))
        if record and (folder / "config.yaml").is_file():
            cfg = resumed_config(cfg, folder, record, _typed()["task"])
            if record["status"] == "finished":
                show(f"{short_path(folder)} is already finished.")
                return
        self._begin(folder, record)
        try:
            with plain_errors():
                OmegaConf.resolve(cfg)
            write_text(folder / "config.yaml", OmegaConf.to_yaml(cfg))
            objective = dict(cfg.objective) if cfg.get("objective") else None
            update_record(folder, seed=cfg.seed, objective=objective)
            self._train(cfg, folder, chosen)
        except KeyboardInterrupt:
            log.warning(
                "To continue: %s", resume_advice(self.sweep or folder, self.memory.arguments)
            )
            raise
        except Exception as error:
            if os.environ.get("HYDRA_FULL_ERROR") == "1" and not self.sweep:
                raise
            message = _explain(error, folder)
            with suppress(EisdlError):
                update_record(folder, status="failed", error=message)
            raise EisdlError(message) from error

    def _begin(self, folder: Path, earlier: Record | None) -> None:
        hydra = HydraConfig.get()
        given = _typed()
        if self.sweep:
            log.info("Job %s: %s", hydra.job.num, " ".join(given["task"]))
        searchpath = [line for line in given["hydra"] if line.startswith("hydra.searchpath=")]
        update_record(
            folder,
            status="running",
            overrides=given["task"] + searchpath,
            in_memory=self.memory.arguments,
            config_dir=self.config_dir and str(self.config_dir),
            cwd=hydra.runtime.cwd,
            model=hydra.runtime.choices.get("model"),
            versions=versions(),
            began_under=earlier.get("began_under", "earlier")
            if earlier
            else versions().get("eisdl"),
            git=git_commit(hydra.runtime.cwd),
            error=None,
            **({"job": int(hydra.job.num)} if self.sweep else {}),
        )
        (folder / "error.log").unlink(missing_ok=True)

    def _train(self, cfg: DictConfig, folder: Path, chosen: set[str]) -> None:
        began = time.monotonic()
        check_config(cfg)
        load_plugins(cfg.plugins or ())
        # A launcher may have sent this job to another process.
        self.memory.register()
        spectra = _load(cfg) if self.memory.data is None else self.memory.data

        # Imported once the data has loaded, so that a wrong path is reported at once.
        from eisdl.launch.fingerprint import fingerprint, without_later_labels
        from eisdl.spectra.cells import note_spellings
        from eisdl.training.run import Run

        record = read_record(folder) or {}
        if "data" in record:
            spectra = without_later_labels(spectra, record["data"]["sha256"])
        data = {"name": cfg.data.get("name"), "spectra": len(spectra)}
        data |= {"simulated": cfg.data.get("simulated", False), "sha256": fingerprint(spectra)}
        if record.get("data", data) != data:
            raise EisdlError(
                f"The data has changed since {folder} began, so it cannot be resumed. "
                "Restore the data, or start a new run."
            )
        update_record(folder, data=data)
        note_spellings(spectra)
        provenance = {
            "job_name": self._name(),
            "model_name": record.get("model"),
            "data_fingerprint": data["sha256"],
            "versions": record["versions"],
            "began_before_0_4": began_before_0_4(record),
            **record["git"],
        }
        config: Any = OmegaConf.to_container(cfg)
        if "WANDB_SWEEP_ID" in os.environ:
            # The agent's own value of a key such as `model` takes the place of that section.
            groups = {o.key_or_group for o in _overrides()} & config.keys()
            provenance |= dict(leaves({key: config[key] for key in groups}))
        objects = self.memory.objects
        with Run(cfg, folder, sweep=self.sweep, provenance=provenance, objects=objects) as run:
            outcome = build(run.cfg, "task")(run, spectra)
            run.finish(outcome)
            objective = record.get("objective") or {}
            is_text = "val_mae" not in outcome.metrics and _FOR_TEXT in outcome.metrics
            if is_text and objective.get("metric") == "val_mae":
                update_record(folder, objective=objective | {"metric": _FOR_TEXT})
            update_record(folder, status="finished", seconds=round(time.monotonic() - began, 1))
            run.prune_checkpoints()
            note_unread(config, chosen, run.reads)
            lines = [*outcome.summary, f"Run folder: {short_path(folder)} (see report.html)"]
            show("\n".join(lines))

    def _name(self) -> str:
        """The overrides that set this job apart: from its sweep's others, or from the defaults."""
        own = [o for o in _overrides() if o.key_or_group in self.swept or not self.sweep]
        lines = [str(o.input_line) for o in own if not is_under(o.key_or_group, _UNNAMED)]
        return " ".join(lines)[:_LONGEST_NAME]


def _overrides() -> list[Override]:
    return [parse(line) for line in _typed()["task"]]


def _typed() -> Any:
    """The overrides as typed: reading them from the config would resolve any ${...} in them."""
    return OmegaConf.to_container(HydraConfig.get().overrides)


def _load(cfg: DictConfig) -> "Spectra":
    from eisdl.spectra import Spectra

    if OmegaConf.select(cfg, "data.load._target_") is None:
        raise EisdlError("The config has no data.load._target_. Choose a dataset that sets it.")
    spectra = instantiate(cfg.data.load, _convert_="all")
    if not isinstance(spectra, Spectra):
        raise EisdlError(f"{cfg.data.load._target_} must return Spectra: see Spectra.from_arrays.")
    return spectra


def _explain(error: BaseException, folder: Path) -> str:
    """The user's own fault from any depth, or else the cause in a line and a traceback on file."""
    cause = error
    while isinstance(cause, InstantiationException) and cause.__cause__:
        cause = cause.__cause__
    if isinstance(cause, EisdlError):
        return str(cause)
    with suppress(EisdlError):
        write_text(folder / "error.log", "".join(traceback.format_exception(error)))
    return f"{in_a_line(cause)}. Details are in {short_path(folder)}/error.log"
