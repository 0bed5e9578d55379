"""Every use of the private parts of Hydra, OmegaConf, Lightning and torch's optimisers.

pyproject.toml holds the first three to the minor version that this file was checked against.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.plugins import Plugins
from hydra.core.utils import run_job
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

Job = Callable[[DictConfig], None]


def search_first(hydra: Any, folder: Path) -> None:
    """Have this Hydra look for configs in `folder` before its own."""
    search_path = hydra.config_loader.get_search_path()
    search_path.prepend("user", f"file://{folder}", SearchPathQuery("main"))
    hydra.config_loader = type(hydra.config_loader)(search_path)


def run_alone(hydra: Any, job: Job, cfg: DictConfig) -> None:
    """The steps of `Hydra.run`, which would also compose the config again."""
    callbacks, name = Callbacks(cfg), cfg.hydra.job.config_name
    callbacks.on_run_start(config=cfg, config_name=name)
    ended = run_job(
        task_function=job,
        config=cfg,
        job_dir_key="hydra.run.dir",
        job_subdir_key=None,
        hydra_context=HydraContext(hydra.config_loader, callbacks),
        configure_logging=False,
    )
    callbacks.on_run_end(config=cfg, config_name=name, job_return=ended)
    # Hydra holds back what the job raised until its value is read.
    _ = ended.return_value


def make_launcher(hydra: Any, job: Job, cfg: DictConfig) -> tuple[Any, Callbacks]:
    """The launcher that `cfg` names, and the callbacks to tell of the sweep's start and end."""
    callbacks = Callbacks(cfg)
    context = HydraContext(hydra.config_loader, callbacks)
    plugins = Plugins.instance()
    launcher = plugins.instantiate_launcher(hydra_context=context, task_function=job, config=cfg)
    return launcher, callbacks


class _Watched(DictConfig):
    def _get_child(self, key: Any, *arguments: Any, **options: Any) -> Any:
        """Attributes, items, `get`, `select` and `to_container` all come here."""
        vars(self)["_reads"].add(f"{vars(self)['_prefix']}{key}")
        return super()._get_child(key, *arguments, **options)

    def __deepcopy__(self, memo: dict[int, Any]) -> DictConfig:
        """Nobody can follow a copy, such as `instantiate` makes, so all of it counts as read."""
        OmegaConf.to_container(self)
        return super().__deepcopy__(memo)


def watch(cfg: DictConfig, reads: set[str], prefix: str = "") -> None:
    """From now on, add to `reads` the dotted name of each key that any code reads from `cfg`."""
    for key, child in cfg.items_ex(resolve=False):
        if isinstance(child, DictConfig) and len(child):
            watch(child, reads, f"{prefix}{key!s}.")
    vars(cfg).update(_reads=reads, _prefix=prefix)
    object.__setattr__(cfg, "__class__", _Watched)


def mark_between_epochs(checkpoint: dict[str, Any]) -> None:
    """For one saved as an epoch starts. Lightning would take that epoch for finished."""
    loop = checkpoint["loops"]["fit_loop"]
    for counts in loop["epoch_progress"].values():
        counts["ready"] = counts["completed"]
    batches = loop["epoch_loop.batch_progress"]
    batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)


def stop_looking_for_gpus(optimizer: object) -> None:
    """For one on the CPU. Each step would ask CUDA for a driver, which is slow if there is none."""
    vars(optimizer)["_accelerator_graph_capture_health_check"] = bool
