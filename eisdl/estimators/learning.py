"""Training the learner of a model's YAML, with nothing left behind but the model."""

import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from eisdl.errors import EisdlError, require_choice
from eisdl.launch.config import Configs, plain_errors
from eisdl.launch.job import check_config
from eisdl.runtime.plugins import load_plugins
from eisdl.spectra import Spectra
from eisdl.supervised.learner import Learner
from eisdl.supervised.model import LabelModel
from eisdl.supervised.protocols import Protocols
from eisdl.supervised.target import Target
from eisdl.training.run import Run

# Hydra and the random generators belong to the whole process, so its threads take turns.
_ONE_AT_A_TIME = threading.RLock()


def compose(overrides: Sequence[str]) -> DictConfig:
    """The checked config of a model of a label."""
    whole = _composed(("logger=csv", "trainer.enable_progress_bar=false", *overrides))
    model = whole.hydra.runtime.choices.model
    cfg = OmegaConf.masked_copy(deepcopy(whole), [str(key) for key in whole if key != "hydra"])
    with plain_errors():
        OmegaConf.resolve(cfg)
    check_config(cfg)
    if "protocol" not in cfg.task:
        raise EisdlError(
            f"The model {model} predicts no label. Choose one that "
            "does, such as state. For a circuit's parameters, use CircuitFeatures."
        )
    require_choice("An estimator's task.protocol", cfg.task.protocol, ("holdout", "ensemble"))
    if cfg.get("network") and "network" not in cfg.model:
        raise EisdlError(
            f"The model {model} takes no network. Leave out one of the two. To compare them, "
            f"search over [{{'model': ['{model}']}}, {{'network': [Net]}}]."
        )
    return cfg


@lru_cache(maxsize=64)
def _composed(overrides: tuple[str, ...]) -> DictConfig:
    """Kept for the next fold, as composing takes longer than a small model's fit."""
    with _ONE_AT_A_TIME, Configs() as configs:
        return configs.compose(overrides)


def learn(cfg: DictConfig, spectra: Spectra, target: Target) -> LabelModel:
    """A model of all the spectra, as a run with `task.refit=true` saves."""
    with (
        _ONE_AT_A_TIME,
        _own_random_state(),
        TemporaryDirectory(prefix="eisdl-") as folder,
        Run(cfg, Path(folder)) as run,
    ):
        load_plugins(cfg.plugins or ())
        shuffle, group_by = cfg.task.shuffle_labels, cfg.split.group_by
        protocols = Protocols(_learner(cfg), target, run.seed, shuffle, run.stage, group_by)
        ensemble = cfg.task.protocol == "ensemble"
        return protocols.refit(spectra, ensemble=ensemble, most=cfg.split.folds)


def _learner(cfg: DictConfig) -> Learner:
    try:
        return instantiate(cfg.model, _convert_="all")
    except InstantiationException as error:
        raise EisdlError(str(error.__cause__ or error)) from error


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
