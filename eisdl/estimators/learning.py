"""Training the learner of a model's YAML, with nothing left behind but the model."""

import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from eisdl.errors import EisdlError, require_choice
from eisdl.launch.checks import check_config, chosen_keys
from eisdl.launch.config import Configs, plain_errors
from eisdl.launch.moved import upgrade
from eisdl.launch.overrides import parse
from eisdl.runtime.plugins import load_plugins
from eisdl.saving.seen import Seen
from eisdl.spectra import Spectra
from eisdl.supervised.model import LabelModel
from eisdl.supervised.protocols import Protocols
from eisdl.supervised.target import Target
from eisdl.training.run import Run
from eisdl.training.settings import build, note_unread

# Hydra and the random generators belong to the whole process, so its threads take turns.
_ONE_AT_A_TIME = threading.RLock()


def compose(overrides: Sequence[str]) -> tuple[DictConfig, set[str]]:
    """The checked config of a model of a label, and the keys in it that the user chose."""
    whole = _composed(("logger=csv", "trainer.enable_progress_bar=false", *overrides))
    model = whole.hydra.runtime.choices.model
    cfg = OmegaConf.masked_copy(deepcopy(whole), [str(key) for key in whole if key != "hydra"])
    with plain_errors():
        typed = [o.key_or_group for o in map(parse, overrides) if not o.is_delete()]
        chosen = chosen_keys(cfg, upgrade(cfg, typed))
        OmegaConf.resolve(cfg)
    check_config(cfg)
    if "protocol" not in cfg.task:
        raise EisdlError(
            f"The model {model} predicts no label. Choose one that "
            "does, such as state. For a circuit's parameters, use CircuitFeatures."
        )
    build(cfg, "task")
    require_choice("An estimator's task.protocol", cfg.task.protocol, ("holdout", "ensemble"))
    if cfg.get("network") and "network" not in cfg.model:
        raise EisdlError(
            f"The model {model} takes no network. Leave out one of the two. To compare them, "
            f"search over [{{'model': ['{model}']}}, {{'network': [Net]}}]."
        )
    return cfg, chosen


@lru_cache(maxsize=64)
def _composed(overrides: tuple[str, ...]) -> DictConfig:
    """Kept for the next fold, as composing takes longer than a small model's fit."""
    with _ONE_AT_A_TIME, Configs() as configs:
        return configs.compose(overrides)


def learn(
    cfg: DictConfig,
    chosen: set[str],
    objects: dict[str, Any],
    spectra: Spectra,
    name: str,
    *,
    classify: bool,
) -> LabelModel:
    """A model of all the spectra, as a run with `task.refit=true` saves."""
    with (
        _ONE_AT_A_TIME,
        _own_random_state(),
        TemporaryDirectory(prefix="eisdl-") as folder,
        Run(cfg, Path(folder), objects=objects) as run,
    ):
        load_plugins(cfg.plugins or ())
        task, split = run.cfg.task, run.cfg.split
        target = Target.learn(spectra, name, discrete=classify or task.discrete)
        learner, ensemble = build(run.cfg, "model")(), task.protocol == "ensemble"
        protocols = Protocols(
            learner, [target], run.seed, task.shuffle_labels, run.stage, split.group_by
        )
        most = split.folds if ensemble else None
        [model] = protocols.refit(spectra, ensemble=ensemble, most=most)
        model.seen = Seen.of(spectra) | (run.started_from.seen if run.started_from else None)
    config: Any = OmegaConf.to_container(cfg)
    note_unread(config, chosen, run.reads)
    return model


@contextmanager
def _own_random_state() -> Iterator[None]:
    """Training seeds the global generators, which the caller may be drawing from."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(devices=gpus):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002
