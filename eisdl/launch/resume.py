"""The config with which a stopped run goes on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from eisdl.errors import EisdlError
from eisdl.launch.config import plain_errors
from eisdl.launch.moved import update_targets
from eisdl.launch.overrides import parse

# Settings that may change when a run resumes: they say where it runs, not what it learns.
_FREE = (
    "logger", "callbacks.checkpoint_every_s", "threads", "trainer.accelerator",
    "trainer.devices", "trainer.num_nodes", "trainer.strategy", "trainer.enable_progress_bar",
)  # fmt: skip


def resumed_config(
    cfg: DictConfig, folder: Path, began_with: Sequence[str], overrides: Sequence[str]
) -> DictConfig:
    """The run's own saved config, with the free settings of `cfg`.

    Defaults may have changed since, with a new release or an edited YAML file, and its checkpoints
    suit only the old ones. So only a changed override that changes a setting is refused.
    """
    with plain_errors():
        saved = OmegaConf.load(folder / "config.yaml")
        if not isinstance(saved, DictConfig):
            raise EisdlError(f"{folder / 'config.yaml'} is damaged. Start a new run.")
        update_targets(saved)
        before = _flatten(OmegaConf.to_container(saved))
        now = _flatten(OmegaConf.to_container(cfg, resolve=True))
    changed = {parse(line).key_or_group for line in {*began_with} ^ {*overrides}}
    changed = {key for key in changed if not _under(key, (*_FREE, "hydra"))}
    # A group such as model= can change any setting, but trainer= only its own.
    broad = any(key not in now for key in changed - {"trainer"})
    for key in sorted(before.keys() | now.keys()):
        if _under(key, _FREE):
            if key in now:
                OmegaConf.update(saved, key, now[key], force_add=True)
        elif before.get(key) != now.get(key) and (broad or _under(key, [*changed])):
            raise EisdlError(
                f"{folder} began with {key}={before.get(key)}, so it cannot resume with "
                f"{now.get(key)}. Give the old value, or start a new run."
            )
    return saved


def _under(key: str, names: Sequence[str]) -> bool:
    return any(key == name or key.startswith(f"{name}.") for name in names)


def _flatten(tree: Any, prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        flat |= _flatten(value, f"{name}.") if isinstance(value, dict) else {name: value}
    return flat
