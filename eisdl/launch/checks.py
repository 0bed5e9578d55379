"""The types of the keys that every run has, and which keys the user chose."""

import re
from collections.abc import Collection
from typing import Annotated, Any

from omegaconf import DictConfig, OmegaConf

from eisdl.errors import EisdlError
from eisdl.launch.moved import RENAMED, is_default
from eisdl.options import Between, Count, Size, check, is_under, leaves

# A section with a `_target_` is checked against that instead, by `settings.build`.
TYPES = {
    "seed": Annotated[int, Between(0, 2**32 - 1)],
    "threads": Count | None,
    "target": str | int | list[str | int],
    "circuit": str | None,
    "plugins": list[str] | None,
    "data.simulated": bool,
    "split.test_cells": list[str | float] | str | float | None,
    "split.test_fraction": Annotated[float, Between(0, 1)],
    "split.folds": Annotated[int, Between(2)] | None,
    "split.group_by": str | None,
    "split.score_copies": bool,
    "split.new_measurement": dict | None,
    "split.test_where": dict | None,
    "split.test_only": dict | None,
    "trainer.max_epochs": Count,
    "trainer.devices": int | list[int] | str,
    "trainer.precision": str | int | None,
    "callbacks.checkpoint_every_s": Size,
    "logger.timeout_s": Size,
    "logger.tags": list[str | float] | None,
    "optimizer.lr": Size,
    "optimizer.weight_decay": Size,
}
# Read before a run opens or by a sweep, or heeded by a run that shows no bar at all.
_NEVER_UNREAD = (
    "data.load", "data.name", "objective", "plugins", "resume", "sweep",
    "trainer.enable_progress_bar",
)  # fmt: skip


def check_config(cfg: DictConfig) -> None:
    for key in sorted(OmegaConf.missing_keys(cfg), key=len):
        raise EisdlError(f"{key} has no value. Add {key}=...")
    config: Any = OmegaConf.to_container(cfg)
    for key, annotation in TYPES.items():
        section, _, name = key.rpartition(".")
        node = config.get(section) if section else config
        # A group of that name may be the user's own, with any content.
        if isinstance(node, dict) and name in node and section != "optimizer":
            check(key, node[name], annotation)


def chosen_keys(cfg: DictConfig, typed: Collection[str], hydra: Any = None) -> set[str]:
    """Those that are typed, or that a YAML sets to no built-in default. `cfg` is unresolved.

    A key to which an interpolation points is left out, as its value is read under another name.
    """
    config: Any = OmegaConf.to_container(cfg)
    values = dict(leaves(config))
    read = [*_NEVER_UNREAD]
    for key, value in [*values.items(), ("hydra", hydra)]:
        # An earlier name, which only mirrors its key.
        if key not in RENAMED or key == "task.batch_size":
            read += _pointed_to(key, str(value))
    own = {k for k, x in values.items() if "${" not in str(x) and not is_default(k, x)}
    unread = {key for key in {*typed, *own} if not is_under(key, read)}
    return {key for key in unread if not any(is_under(name, [key]) for name in read)}


def _pointed_to(key: str, text: str) -> list[str]:
    found = []
    for dots, name in re.findall(r"\$\{(?:oc\.[\w.]+:)?\s*(\.*)(\w[\w.]*)\s*[},\[]", text):
        found.append(".".join([*key.split(".")[: -len(dots)], name]) if dots else name)
    return found
