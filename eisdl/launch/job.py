"""One training job, from its config to its run folder, in whichever process it is launched."""

import logging
import os
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import get_method, instantiate
from omegaconf import DictConfig, OmegaConf

from eisdl.errors import EisdlError
from eisdl.launch.config import allow_imports, plain_errors
from eisdl.launch.folder import claim, read_record, update_record, versions
from eisdl.launch.memory import InMemory
from eisdl.launch.moved import update_targets
from eisdl.launch.overrides import resume_advice
from eisdl.launch.resume import resumed_config
from eisdl.runtime.plugins import load_plugins
from eisdl.runtime.terminal import any_letters, short_path, show
from eisdl.writing.atomic import write_text

if TYPE_CHECKING:
    from eisdl.spectra import Spectra

log = logging.getLogger(__name__)


@dataclass
class Job:
    """Hydra's task function. It records a failure and returns, so that a sweep goes on."""

    config_dir: Path | None
    resume: bool
    memory: InMemory
    sweep: Path | None = None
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
        update_targets(cfg)
        if record and (folder / "config.yaml").is_file():
            cfg = resumed_config(cfg, folder, record["overrides"], _typed()["task"])
            if record["status"] == "finished":
                show(f"{short_path(folder)} is already finished.")
                return
        self._begin(folder)
        try:
            with plain_errors():
                OmegaConf.resolve(cfg)
            write_text(folder / "config.yaml", OmegaConf.to_yaml(cfg))
            objective = dict(cfg.objective) if cfg.get("objective") else None
            update_record(folder, seed=cfg.seed, objective=objective)
            self._train(cfg, folder)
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

    def _begin(self, folder: Path) -> None:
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
            error=None,
            **({"job": int(hydra.job.num)} if self.sweep else {}),
        )
        (folder / "error.log").unlink(missing_ok=True)

    def _train(self, cfg: DictConfig, folder: Path) -> None:
        began = time.monotonic()
        check_config(cfg)
        load_plugins(cfg.plugins or ())
        # A launcher may have sent this job to another process.
        self.memory.register()
        spectra = _load(cfg) if self.memory.data is None else self.memory.data

        # Imported once the data has loaded, so that a wrong path is reported at once.
        from eisdl.launch.fingerprint import fingerprint, without_later_labels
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
        options: Any = OmegaConf.to_container(cfg.task)
        task = get_method(options.pop("_target_"))
        provenance = {
            "model_name": record.get("model"),
            "data_fingerprint": data["sha256"],
            "versions": record["versions"],
        }
        with Run(cfg, folder, sweep=self.sweep, provenance=provenance) as run:
            outcome = task(run, spectra, **options)
            run.finish(outcome)
            update_record(folder, status="finished", seconds=round(time.monotonic() - began, 1))
            run.prune_checkpoints()
            lines = [*outcome.summary, f"Run folder: {short_path(folder)} (see report.html)"]
            show("\n".join(lines))


def _typed() -> Any:
    """The overrides as typed: reading them from the config would resolve any ${...} in them."""
    return OmegaConf.to_container(HydraConfig.get().overrides)


def _load(cfg: DictConfig) -> "Spectra":
    from eisdl.spectra import Spectra

    _require_key(cfg, "data.load._target_")
    spectra = instantiate(cfg.data.load, _convert_="all")
    if not isinstance(spectra, Spectra):
        raise EisdlError(f"{cfg.data.load._target_} must return Spectra: see Spectra.from_arrays.")
    return spectra


def _require_key(cfg: DictConfig, key: str) -> None:
    if OmegaConf.select(cfg, key) is None:
        raise EisdlError(f"The config has no {key}. Choose a model and a dataset that set it.")


def check_config(cfg: DictConfig) -> None:
    _require_key(cfg, "task._target_")
    if not 0 <= cfg.seed < 2**32:
        raise EisdlError(f"seed is {cfg.seed}, but must be from 0 to {2**32 - 1}.")
    for key in ("trainer.max_epochs", "threads"):
        value = OmegaConf.select(cfg, key)
        if value is not None and (type(value) is not int or value < 1):
            raise EisdlError(f"{key} is {value}, but must be a whole number of at least 1.")
    for key in sorted(OmegaConf.missing_keys(cfg), key=len):
        raise EisdlError(f"{key} has no value. Add {key}=...")


def _explain(error: BaseException, folder: Path) -> str:
    """The user's own fault from any depth, or else the cause in a line and a traceback on file."""
    cause = error
    while isinstance(cause, InstantiationException) and cause.__cause__:
        cause = cause.__cause__
    if isinstance(cause, EisdlError):
        return str(cause)
    with suppress(EisdlError):
        write_text(folder / "error.log", "".join(traceback.format_exception(error)))
    first_line = str(cause).strip().partition("\n")[0].rstrip(".")
    return f"{type(cause).__name__}: {first_line}. Details are in {short_path(folder)}/error.log"
