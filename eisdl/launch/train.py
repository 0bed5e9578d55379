"""From overrides to a finished run or sweep."""

import os
from collections.abc import Mapping, Sequence
from contextlib import chdir
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.types import RunMode

from eisdl.errors import EisdlError, require_type
from eisdl.launch.config import Configs, allow_imports, plain_errors
from eisdl.launch.folder import RECORD, make_folder, read_record
from eisdl.launch.job import Job
from eisdl.launch.memory import InMemory
from eisdl.launch.overrides import command, from_agent, override_lines, parse, quoted
from eisdl.runtime.terminal import any_letters
from eisdl.writing.atomic import PathLike

if TYPE_CHECKING:
    from torch import nn

    from eisdl.spectra import Spectra

_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


@any_letters()
def train(
    overrides: Sequence[str] | str = (),
    *,
    data: "Spectra | None" = None,
    network: "type[nn.Module] | str | None" = None,
    input: Any = None,
    augment: Any = None,
    loss: Any = None,
    metrics: Mapping[str, Any] | None = None,
    init: Any = None,
    multirun: bool = False,
    config_dir: PathLike | None = None,
) -> Path:
    """Train as `eisdl train` does, and return the folder of the run or sweep.

    `overrides` is a list such as `["model=discriminant", "seed=1"]`, or one string that is split
    as a shell would, though Windows paths keep their backslashes. `config_dir` is a folder of your
    own configs and the modules that they name. `resume=FOLDER` imports the code that FOLDER names.

    `data` takes the place of the config's dataset. `network` is a module's class, whose options
    are overrides such as `network.width=32`; with no model named, it gets `model=network`.
    `input`, `augment` and `loss` are modules, classes or functions, and `augment` may be a list
    of them. `metrics` maps names to functions, and `init` is a model or its folder.
    """
    require_type("config_dir", config_dir, os.PathLike, optional=True)
    words = override_lines(overrides)
    memory = InMemory(data, network, input, augment, loss, metrics, init)
    if "WANDB_SWEEP_ID" in os.environ and not multirun:
        words = list(map(from_agent, words))
    if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ["WORLD_SIZE"] == "1":
        return _lead(words, memory, multirun, config_dir)

    from eisdl.training.parallel import torchrun_team

    with torchrun_team() as team:
        if team.rank == 0:
            return _lead(words, memory, multirun, config_dir)
        allow_imports(config_dir)
        memory.register()
        team.follow()
    raise SystemExit(0)


def _lead(
    words: Sequence[str], memory: InMemory, multirun: bool, config_dir: PathLike | None
) -> Path:
    parsed = [parse(word) for word in words]
    lines = [str(o.input_line) for o in parsed if o.key_or_group != "resume"]
    given = {o.key_or_group: o for o in parsed}
    resume = given["resume"].value() if "resume" in given else None
    if resume is None or isinstance(resume, bool):
        if resume and not given.keys() & set(_FOLDER_KEYS):
            raise EisdlError("resume=true needs hydra.run.dir. Or name the folder: resume=FOLDER")
        return _start(lines, memory, multirun, config_dir, resume=bool(resume))

    folder = _find_run(Path(str(resume)).expanduser())
    for key in given.keys() & set(_FOLDER_KEYS):
        if Path(str(given[key].value())).resolve() != folder:
            raise EisdlError(f"A run resumes in its own folder, {folder}. Leave out {key}.")
    record = read_record(folder)
    assert record is not None
    if missing := [name for name in record.get("in_memory", []) if name not in memory.arguments]:
        call = command([f"resume={resume}"], in_memory=record["in_memory"])
        raise EisdlError(
            f"This run was given its {' and '.join(missing)} in Python, which its folder does not "
            f"hold. Resume it there, with the same objects: {call}"
        )
    config_dir = Path(config_dir).resolve() if config_dir else record["config_dir"]
    earlier = [line for line in record["overrides"] if parse(line).key_or_group not in given]
    lines = [line for line in earlier + lines if parse(line).key_or_group not in _FOLDER_KEYS]
    # Relative paths in the overrides mean what they meant when the run began.
    with chdir(record["cwd"] if Path(record["cwd"]).is_dir() else Path.cwd()):
        lines.append(quoted("hydra.run.dir", folder))
        return _start(lines, memory, record.get("multirun", False), config_dir, resume=True)


def _find_run(path: Path) -> Path:
    """The run folder itself, or the one that holds a checkpoint."""
    path = path.resolve()
    inside = [parent.parent for parent in (path, *path.parents) if parent.name == "checkpoints"]
    for folder in (path, *inside):
        if (folder / RECORD).is_file():
            return folder
    raise EisdlError(f"There is no run to resume in {path}: it has no {RECORD}.")


def _start(
    lines: list[str], memory: InMemory, multirun: bool, config_dir: PathLike | None, *, resume: bool
) -> Path:
    lines = memory.overrides(lines)
    keys = {parse(line).key_or_group for line in lines}
    multirun = multirun or "sweep" in keys or "hydra.mode=MULTIRUN" in lines
    with Configs(config_dir) as configs:
        if not multirun:
            cfg = configs.compose(lines)
            multirun = cfg.hydra.mode == RunMode.MULTIRUN or "sweep" in cfg
        if multirun:
            from eisdl.launch.sweep import Sweep

            sweep = Sweep(configs, lines, memory)
            cfg = sweep.cfg
        key = "hydra.sweep.dir" if multirun else "hydra.run.dir"
        with plain_errors():
            folder = Path(str(cfg.hydra.sweep.dir if multirun else cfg.hydra.run.dir))
        folder = folder.expanduser()
        folder = make_folder(folder, fresh=not (resume or keys & {key, "hydra.run.dir"})).resolve()
        if multirun:
            sweep.run(folder, resume=resume)
            return folder
        job = Job(configs.config_dir, resume=resume, memory=memory)
        configs.run(job, cfg, folder)
    if job.error:
        raise job.error
    return folder
