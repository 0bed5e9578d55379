"""Composing configs with Hydra, from the built-in folder and the user's own."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import yaml
from hydra import initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Override
from hydra.errors import ConfigCompositionException, HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from eisdl.errors import EisdlError, unknown_choice
from eisdl.launch import overrides as checks
from eisdl.launch.moved import BUILT_IN, LATER_GROUPS, primary_with
from eisdl.runtime.terminal import shell_line
from eisdl.training.internals import run_alone, search_first
from eisdl.writing.atomic import PathLike

NAME = "train"

_LAUNCHER_EXTRAS = {"joblib": "joblib", "submitit_local": "slurm", "submitit_slurm": "slurm"}


def allow_imports(config_dir: PathLike | None) -> None:
    """Let a `_target_` name a module that lies in the user's config folder."""
    if config_dir is not None and str(config_dir) not in sys.path:
        sys.path.append(str(config_dir))


class Configs:
    """A Hydra session, as a context manager."""

    def __init__(self, config_dir: PathLike | None = None) -> None:
        self.config_dir = None if config_dir is None else Path(config_dir).expanduser().resolve()
        if self.config_dir and not self.config_dir.is_dir():
            raise EisdlError(f"The config folder {config_dir} does not exist.")
        self._stack = ExitStack()
        # Those of `LATER_GROUPS` that the user's configs list. Once found they hold for the whole
        # session, because a launcher composes every job from one primary config.
        self._own_groups: list[str] = []
        # Hydra reads its files anew for each question, and a sweep asks the same for every job.
        self._options: dict[str, list[str]] = {}
        self._defaults: dict[tuple[str, ...], Any] = {}

    def __enter__(self) -> Self:
        shared = GlobalHydra.instance()
        # The caller may be a Hydra application itself.
        self._stack.callback(setattr, shared, "hydra", shared.hydra)
        shared.clear()
        self._stack.enter_context(initialize_config_dir(str(BUILT_IN), NAME, version_base="1.3"))
        assert shared.hydra is not None
        self.hydra = shared.hydra
        if self.config_dir:
            search_first(self.hydra, self.config_dir)
        return self

    def __exit__(self, *details: object) -> None:
        self._stack.close()

    @cached_property
    def groups(self) -> list[str]:
        """The folders at the top of the search path. Hydra is slow to list them."""
        names = self.hydra.config_loader.list_groups("")
        return [name for name in names if name != "hydra" and not name.startswith("_")]

    def options(self, group: str) -> list[str]:
        if group not in self._options:
            names = self.hydra.config_loader.get_group_options(group)
            self._options[group] = [x for x in names if group != "augment" or "+" not in x]
        return self._options[group]

    def is_group(self, override: Override) -> bool:
        key = override.key_or_group
        may_be_folder = key in self.groups or ("/" in key and "." not in key)
        return may_be_folder and bool(self.options(key))

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        """The config with its `hydra` node, after checking every override."""
        parsed = [checks.parse(text) for text in overrides]
        search = [str(o.input_line) for o in parsed if o.key_or_group == "hydra.searchpath"]
        choices = [o for o in parsed if self.is_group(o) and not isinstance(o.value(), dict)]
        values = [o for o in parsed if o not in choices and not o.is_hydra_override()]
        for override in parsed:
            if override.is_sweep_override():
                key, _, text = str(override.input_line).partition("=")
                raise EisdlError(
                    f"{override.input_line} gives several values. Add -m to sweep over them, or "
                    f"write a list as {key}=[{text}], or text as "
                    f"{shell_line([checks.quoted(key, text)])}"
                )
        if search:
            # Groups and choices on that path cannot be seen from here.
            choices = [o for o in parsed if "." not in o.key_or_group]
            values = [o for o in values if o not in choices]
        else:
            for override in choices:
                self._check_choice(override)
        if values:
            defaults = self._defaults_of((*search, *(str(o.input_line) for o in choices)))
            added = {o.key_or_group for o in values if o.is_add() or o.is_force_add()}
            for override in values:
                if override.key_or_group not in added:
                    checks.check_value(override, defaults, self.groups)
        return self._compose([str(override.input_line) for override in parsed])

    def run(self, job: Callable[[DictConfig], None], cfg: DictConfig, folder: Path) -> None:
        """Call `job` in `folder`."""
        cfg.hydra.mode = RunMode.RUN
        cfg.hydra.run.dir = str(folder)
        with plain_errors():
            run_alone(self.hydra, job, cfg)

    def show(self, overrides: Sequence[str], part: str, *, resolve: bool) -> str:
        cfg = self.compose(overrides)
        HydraConfig.instance().set_config(cfg)
        keys = [key for key in cfg if part == "all" or (key == "hydra") == (part == "hydra")]
        with plain_errors():
            tree = OmegaConf.to_container(cfg, resolve=False)
            assert isinstance(tree, dict)
            return OmegaConf.to_yaml({key: tree[key] for key in keys}, resolve=resolve)

    def _defaults_of(self, choices: tuple[str, ...]) -> Any:
        """The config of these choices alone, as plain dicts."""
        if choices not in self._defaults:
            self._defaults[choices] = OmegaConf.to_container(self._compose(list(choices)))
        return self._defaults[choices]

    def _compose(self, overrides: list[str]) -> DictConfig:
        own = self._own_groups
        copied = self.config_dir / f"{NAME}.yaml" if self.config_dir else None
        path = copied if copied and copied.is_file() else BUILT_IN / f"{NAME}.yaml"
        listed = [group for group in LATER_GROUPS if group not in own]
        with plain_errors():
            primary = primary_with(path, listed) if own or path == copied else NAME
            try:
                return self.hydra.compose_config(primary, overrides, RunMode.RUN)
            except ConfigCompositionException as error:
                for group in own:
                    if f"Could not override '{group}'" in str(error):
                        raise EisdlError(
                            f"The group {group} is added, but this model has one already. Write "
                            f"{group}=NAME with no plus sign, or give your own group another name."
                        ) from error
                # Hydra refuses a group that is listed twice: by train.yaml, and by the user.
                twice = [group for group in LATER_GROUPS if f"values for {group}." in str(error)]
                if set(twice) <= set(own):
                    raise
        own += twice
        return self._compose(overrides)

    def _check_choice(self, override: Override) -> None:
        group = override.key_or_group
        options = self.options(group)
        name = override.value()
        if group == "hydra/sweeper" and name != "basic":
            raise EisdlError("Sweeper plugins are not used. For a search, write sweep=optuna.")
        if override.is_delete() or isinstance(name, list) or name in options:
            return
        if group == "augment" and "+" in str(name):
            parts = str(name).split("+")
            for unknown in sorted({*parts} - {*options}):
                raise unknown_choice(group, unknown, options)
            entries = {"defaults": [f"{part}@{part}" for part in dict.fromkeys(parts)]}
            ConfigStore.instance().store(str(name), entries, group)
            return
        if group == "hydra/launcher" and name in _LAUNCHER_EXTRAS:
            raise EisdlError(
                f"The {name} launcher is not installed. In eisdl's folder, run: "
                f'pip install ".[{_LAUNCHER_EXTRAS[str(name)]}]"'
            )
        if "/" in str(name) and self.options(f"{group}/{str(name).rpartition('/')[0]}"):
            return
        kind = "dataset" if group == "data" else group
        raise unknown_choice(kind, "null" if name is None else str(name), options)


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn the faults of Hydra, OmegaConf and YAML into one line."""
    try:
        yield
    except yaml.YAMLError as error:
        raise EisdlError(f"A config is not valid YAML: {' '.join(str(error).split())}") from error
    except (HydraException, OmegaConfBaseException) as error:
        text = str(error) or str(error.__cause__)
        text = text.split("Config search path:")[0].split("reference_type=")[0]
        text = text.split("object_type=")[0].replace("full_key:", "in")
        raise EisdlError(" ".join(text.split())) from error
