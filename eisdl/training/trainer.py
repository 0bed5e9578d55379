"""The arguments of Lightning's `Trainer`, from a config's `trainer` and `callbacks`."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from omegaconf import DictConfig

from eisdl.errors import EisdlError, unknown_choice
from eisdl.options import check_arguments, parameters_of
from eisdl.training.module import TrainingModule
from eisdl.training.settings import called, made, objects_in

log = logging.getLogger(__name__)

Options = dict[str, Any]

_DEFAULTS = {"num_sanity_val_steps": 0, "enable_model_summary": False}
_SHORT_FLOATS = ("16-true", "bf16-true", "transformer-engine", "transformer-engine-float16")


def trainer_options(cfg: DictConfig, overrides: Options, checkpoints: Path) -> Options:
    """A `ModelCheckpoint` with no `dirpath` writes in the folder `checkpoints`."""
    configured = made("trainer", cfg.trainer)
    known = sorted(parameters_of(Trainer).keys() - {"self", "args", "kwargs", "logger"})
    for key in {*configured, *overrides} - {*known}:
        raise unknown_choice("trainer option", key, known)
    check_arguments("trainer.", Trainer, configured)
    options = _DEFAULTS | {"default_root_dir": checkpoints.parent} | configured | overrides
    for key in ("callbacks", "plugins"):
        options[key] = [*_listed(overrides.get(key)), *_listed(configured.get(key))]
    for key, kind in objects_in("callbacks", cfg.get("callbacks") or {}).items():
        in_folder = isinstance(kind.func, type) and issubclass(kind.func, ModelCheckpoint)
        place = {"dirpath": checkpoints} if in_folder and not kind.keywords.get("dirpath") else {}
        options["callbacks"].append(called(key, Callback, kind, **place))
    if options.get("precision") == "32-true":
        # That is the default, and Lightning refuses any precision beside a plugin for it.
        del options["precision"]
    strategy = options.get("strategy", "auto")
    if strategy != "auto" and not str(strategy).startswith("ddp"):
        raise EisdlError(f"trainer.strategy is {strategy}, but must be auto or ddp.")
    return options


def suited_to(module: TrainingModule, options: Options) -> Options:
    """With a device and a precision that a built-in network can train in."""
    if (precision := options.get("precision")) in _SHORT_FLOATS:
        raise EisdlError(
            f"trainer.precision is {precision}, which has too few digits for impedances. "
            "Use bf16-mixed or 16-mixed, which keep those in float32."
        )
    on_apple = options.get("accelerator") != "cpu" and MPSAccelerator.is_available()
    if on_apple and (module.needs_float64 or str(precision).startswith("64")):
        log.warning("This training needs float64, which Apple's GPUs lack, so it uses the CPU.")
        options = options | {"accelerator": "cpu"}
    if str(precision).startswith("16") and options.get("accelerator") == "cpu":
        log.warning("A CPU has no 16-mixed precision, so this uses bf16-mixed.")
    return options


def new_trainer(options: Options) -> Trainer:
    try:
        return Trainer(**options)
    except Exception as error:
        raise EisdlError(f"The trainer settings cannot be used: {error}") from error


@contextmanager
def quiet() -> Iterator[None]:
    """Lightning's notices and tips concern choices that eisdl has made on purpose.

    A profiler or a callback prints only what the user has asked for.
    """
    levels = {"pytorch": "ERROR", "fabric": "ERROR"}
    levels |= {"pytorch.profilers": "INFO", "pytorch.callbacks": "INFO"}
    with ExitStack() as stack:
        for name, level in levels.items():
            logger = logging.getLogger(f"lightning.{name}")
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module=r"lightning\.")
        warnings.filterwarnings("ignore", message="Grad strides do not match")
        yield


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
