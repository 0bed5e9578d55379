"""The config with which a stopped run goes on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from eisdl.errors import EisdlError
from eisdl.launch.config import plain_errors
from eisdl.launch.folder import Record
from eisdl.launch.moved import upgrade
from eisdl.launch.overrides import parse
from eisdl.options import is_under, leaves

# Settings that may change when a run resumes: they say where it runs, not what it learns.
_FREE = (
    "logger", "callbacks.checkpoint_every_s", "threads", "trainer.accelerator",
    "trainer.devices", "trainer.num_nodes", "trainer.strategy", "trainer.enable_progress_bar",
)  # fmt: skip


def resumed_config(
    cfg: DictConfig, folder: Path, record: Record, overrides: Sequence[str]
) -> DictConfig:
    """The run's own saved config, with the free settings of `cfg`.

    Defaults may have changed since, with a new release or an edited YAML file, and its checkpoints
    suit only the old ones. So only a changed override that changes a setting is refused.
    """
    with plain_errors():
        saved = OmegaConf.load(folder / "config.yaml")
        if not isinstance(saved, DictConfig):
            raise EisdlError(f"{folder / 'config.yaml'} is damaged. Start a new run.")
        upgrade(saved, before_0_4="began_under" not in record)
        before, now = _flat(saved), _flat(cfg)
    changed = {parse(line).key_or_group for line in {*record["overrides"]} ^ {*overrides}}
    changed = {key for key in changed if not is_under(key, (*_FREE, "hydra"))}
    # A group such as model= can change any setting, but trainer= only its own.
    broad = any(key not in now for key in changed - {"trainer"})
    for key in sorted(before.keys() | now.keys()):
        if is_under(key, _FREE):
            if key in now:
                OmegaConf.update(saved, key, now[key], force_add=True)
        elif before.get(key) != now.get(key) and (broad or is_under(key, [*changed])):
            raise EisdlError(
                f"{folder} began with {key}={before.get(key)}, so it cannot resume with "
                f"{now.get(key)}. Give the old value, or start a new run."
            )
    return saved


def _flat(cfg: DictConfig) -> dict[str, Any]:
    tree: Any = OmegaConf.to_container(cfg, resolve=True)
    return dict(leaves(tree))
