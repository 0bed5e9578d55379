"""What the user has told W&B: a mode, a login, an agent's sweep. wandb itself is asked for each."""

import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, chdir, contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig


def choose_mode(wanted: str) -> str:
    """The mode to log in, for a `logger.mode`. Finding it neither prompts nor sends anything."""
    if wanted == "auto":
        # wandb reads the variable only once, and a notebook may set it between two runs.
        wanted = os.environ.get("WANDB_MODE") or _settings().mode
    if wanted == "disabled":
        return wanted
    return "offline" if wanted in ("offline", "dryrun") or not _logged_in() else wanted


def opening_run(*, for_agent: bool) -> AbstractContextManager[None]:
    """A context for `wandb.init`. Under `wandb agent`, every run would take the agent's one id."""
    return _changed() if for_agent and not _own_run() else _changed(sweep_id=None, launch=False)


def _own_run() -> Any:
    """The run that the calling program has opened for itself, if any."""
    return getattr(sys.modules.get("wandb"), "run", None)


def _logged_in() -> bool:
    # In any other mode, wandb.login says no without looking.
    with _changed(mode="online"):
        import wandb

        if run := _own_run():  # It does so too while such a run is open.
            return not (run.offline or run.disabled)
        return wandb.login(prompt=False, verify=False)


def _settings() -> Any:
    """wandb's settings for this process, from its files and variables."""
    # Offline must mean that nothing leaves the machine, W&B's own telemetry included.
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    # `wandb offline` writes to the user's working folder, which hydra.job.chdir leaves.
    with chdir(HydraConfig.get().runtime.cwd if HydraConfig.initialized() else Path.cwd()):
        return wandb.setup().settings


@contextmanager
def _changed(**values: Any) -> Iterator[None]:
    settings = _settings()
    with ExitStack() as stack:
        for name, value in values.items():
            stack.callback(setattr, settings, name, getattr(settings, name))
            setattr(settings, name, value)
        yield
