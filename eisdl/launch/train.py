"""From overrides to a finished run or sweep."""

import os
import shlex
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

from hydra.types import RunMode

from eisdl.errors import EisdlError
from eisdl.files import PathLike
from eisdl.launch.config import NAME, Configs, allow_imports, plain_errors
from eisdl.launch.folder import RECORD, make_folder, read_record
from eisdl.launch.job import Job
from eisdl.launch.overrides import parse, quoted

_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def train(
    overrides: Sequence[str] | str = (),
    *,
    multirun: bool = False,
    config_dir: PathLike | None = None,
) -> Path:
    """Train as `eisdl train` does, and return the folder of the run or sweep.

    `overrides` is a list such as `["model=soc_physics", "seed=1"]`, or one string that is split
    as a shell would. `config_dir` is a folder of your own configs and the modules that they name.
    """
    words = shlex.split(overrides) if isinstance(overrides, str) else overrides
    if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ["WORLD_SIZE"] == "1":
        return _lead(words, multirun, config_dir)

    from eisdl.training.parallel import torchrun_team

    with torchrun_team() as team:
        if team.rank == 0:
            return _lead(words, multirun, config_dir)
        allow_imports(config_dir)
        team.follow()
    raise SystemExit(0)


def _lead(words: Sequence[str], multirun: bool, config_dir: PathLike | None) -> Path:
    parsed = [parse(word) for word in words]
    lines = [str(o.input_line) for o in parsed if o.key_or_group != "resume"]
    given = {o.key_or_group: o for o in parsed}
    resume = given["resume"].value() if "resume" in given else None
    if resume is None or isinstance(resume, bool):
        if resume and not given.keys() & set(_FOLDER_KEYS):
            raise EisdlError("resume=true needs hydra.run.dir. Or name the folder: resume=FOLDER")
        return _start(lines, multirun, config_dir, resume=bool(resume))

    folder = _find_run(Path(str(resume)).expanduser())
    for key in given.keys() & set(_FOLDER_KEYS):
        if Path(str(given[key].value())).resolve() != folder:
            raise EisdlError(f"A run resumes in its own folder, {folder}. Leave out {key}.")
    record = read_record(folder)
    assert record is not None
    config_dir = Path(config_dir).resolve() if config_dir else record["config_dir"]
    earlier = [line for line in record["overrides"] if parse(line).key_or_group not in given]
    lines = [line for line in earlier + lines if parse(line).key_or_group not in _FOLDER_KEYS]
    # Relative paths in the overrides mean what they meant when the run began.
    with chdir(record["cwd"] if Path(record["cwd"]).is_dir() else Path.cwd()):
        lines.append(quoted("hydra.run.dir", folder))
        return _start(lines, record.get("multirun", False), config_dir, resume=True)


def _find_run(path: Path) -> Path:
    """The run folder itself, or the one that holds a checkpoint."""
    path = path.resolve()
    inside = [parent.parent for parent in (path, *path.parents) if parent.name == "checkpoints"]
    for folder in (path, *inside):
        if (folder / RECORD).is_file():
            return folder
    raise EisdlError(f"There is no run to resume in {path}: it has no {RECORD}.")


def _start(lines: list[str], multirun: bool, config_dir: PathLike | None, *, resume: bool) -> Path:
    keys = {parse(line).key_or_group for line in lines}
    multirun = multirun or "sweep" in keys or "hydra.mode=MULTIRUN" in lines
    with Configs(config_dir) as configs:
        if not multirun:
            cfg = configs.compose(lines)
            multirun = cfg.hydra.mode == RunMode.MULTIRUN or "sweep" in cfg
        if multirun:
            from eisdl.launch.sweep import Sweep

            sweep = Sweep(configs, lines)
            cfg = sweep.cfg
        key = "hydra.sweep.dir" if multirun else "hydra.run.dir"
        with plain_errors():
            folder = Path(str(cfg.hydra.sweep.dir if multirun else cfg.hydra.run.dir))
        folder = folder.expanduser()
        folder = make_folder(folder, fresh=not (resume or keys & {key, "hydra.run.dir"})).resolve()
        if multirun:
            sweep.run(folder, resume=resume)
            return folder
        lines = [line for line in lines if parse(line).key_or_group not in _FOLDER_KEYS]
        job = Job(configs.config_dir, resume=resume)
        configs.hydra.run(NAME, job, [*lines, quoted(key, folder)], False)
    if job.error:
        raise job.error
    return folder
