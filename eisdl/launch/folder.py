"""The folder of a run or sweep: claiming it, and the record that lets it be resumed."""

import itertools
import json
import logging
import platform
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from eisdl.errors import EisdlError
from eisdl.writing.atomic import write_json

log = logging.getLogger(__name__)

RECORD = "run.json"
# What eisdl itself writes, but for a sweep's job folders. A task may write more: see `_recording`.
_ENTRIES = (
    "metrics.json", "model", "report.html", "predictions.csv", "figures", "checkpoints", "logs",
    "wandb", "error.log", "config.yaml", "model.onnx", "sweep.csv", ".submitit", "circuit.txt",
    "prior.json", RECORD,
)  # fmt: skip
_PACKAGES = (
    "eisdl", "hydra-core", "lightning", "numpy", "optuna", "pandas", "safetensors", "scikit-learn",
    "scipy", "timm", "torch", "torchvision", "wandb",
)  # fmt: skip

Record = dict[str, Any]


def make_folder(wanted: Path, *, fresh: bool) -> Path:
    """Create `wanted`. If it must be `fresh` and is taken, create `wanted-2`, and so on."""
    with _writable(wanted):
        wanted.parent.mkdir(parents=True, exist_ok=True)
        folder, number = wanted, 1
        while True:
            try:
                folder.mkdir(exist_ok=not fresh)
                return folder
            except FileExistsError:
                if not fresh:
                    raise
                number += 1
                folder = wanted.with_name(f"{wanted.name}-{number}")


def read_record(folder: Path) -> Record | None:
    path = folder / RECORD
    if not path.is_file():
        return None
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        record = None
    if not isinstance(record, dict) or not {"status", "overrides", "cwd"} <= set(record):
        raise EisdlError(f"{path} is damaged, or is not eisdl's. Train into another folder.")
    return record


def update_record(folder: Path, **fields: Any) -> None:
    write_json(folder / RECORD, {**(read_record(folder) or {}), **fields})


def began_before_0_4(record: Record) -> bool:
    """Only later releases note the one that a run began under."""
    return record.get("began_under", "earlier") == "earlier"


def git_commit(folder: str) -> dict[str, Any]:
    """The commit that is checked out where the user works, if that is a git repository."""

    def git(*words: str) -> str:
        command = ["git", "--no-optional-locks", "-C", folder, *words]
        return subprocess.check_output(command, stderr=subprocess.DEVNULL, timeout=10).decode()

    try:
        changes = git("status", "--porcelain", "--untracked-files=no")
        return {"git_commit": git("rev-parse", "HEAD").strip(), "git_dirty": bool(changes)}
    except (OSError, ValueError, subprocess.SubprocessError):
        return {}


def job_records(sweep: Path) -> dict[Path, Record]:
    """The records of a sweep's jobs by folder, however `hydra.sweep.subdir` names those."""
    found: dict[Path, Record] = {}
    for folder in sweep.iterdir():
        if folder.is_dir() and not folder.is_symlink() and folder.name != "previous":
            record = read_record(folder)
            if record is None:
                found |= job_records(folder)
            elif "job" in record:
                found[folder] = record
    return found


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


@contextmanager
def claim(folder: Path, *, resume: bool) -> Iterator[None]:
    """Hold the folder for one process. Unless resuming, an earlier run moves to previous/N.

    If the new run then fails, the two change places, so a slip never displaces a finished run.
    """
    with _locked(folder):
        earlier = read_record(folder)
        if earlier is None and (own := _entries(folder)):
            raise EisdlError(
                f"{folder} already has {own[0].name}, which a run would replace, but is not a "
                "run folder. Give another hydra.run.dir."
            )
        for scratch in [*folder.glob(".partial-*"), *folder.glob("checkpoints/**/.partial-*")]:
            shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink()
        if resume or earlier is None:
            with _recording(folder):
                yield
            return
        shelf = _shelve(folder)
        log.warning("The run that was in %s is now in %s.", folder, shelf)
        try:
            with _recording(folder):
                yield
        except EisdlError as error:
            if earlier["status"] != "finished":
                raise
            failed = _shelve(folder)
            _move(shelf, folder)
            shelf.rmdir()
            raise EisdlError(
                f"{error}\nThe earlier run is back in {folder}, and this one is in {failed}."
            ) from error


@contextmanager
def _recording(folder: Path) -> Iterator[None]:
    """List in the record whatever else the run writes, so that the next run finds none of it."""
    before = {path.name for path in folder.iterdir()} | {*_ENTRIES}
    try:
        yield
    finally:
        with suppress(EisdlError, OSError):
            new = [path for path in folder.iterdir() if path.name not in before]
            names = [path.name for path in new if not (path / RECORD).exists()]
            if names and (record := read_record(folder)):
                update_record(folder, written=sorted({*record.get("written", []), *names}))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / ".lock")
    with _writable(folder):
        try:
            lock.acquire(timeout=1)
        except Timeout:
            raise EisdlError(
                f"Another run is writing to {folder}. Wait for it, or give another hydra.run.dir."
            ) from None
        except NotImplementedError:
            pass  # Some cluster file systems have no locks.
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _writable(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise EisdlError(
            f"The run folder {folder} cannot be made: {error.strerror}. Give another hydra.run.dir."
        ) from error


def _entries(folder: Path) -> list[Path]:
    """All that belongs to the run in this folder. The record comes last, and so moves last."""
    record = read_record(folder) or {}
    jobs = job_records(folder) if record.get("multirun") else {}
    names = {*_ENTRIES, *record.get("written", [])}
    names |= {job.relative_to(folder).parts[0] for job in jobs}
    own = [path for path in folder.iterdir() if path.name in names]
    return sorted(own, key=lambda path: (path.name == RECORD, path.name))


def _shelve(folder: Path) -> Path:
    shelves = (folder / "previous" / str(number) for number in itertools.count(1))
    shelf = next(path for path in shelves if not path.exists())
    shelf.mkdir(parents=True)
    _move(folder, shelf)
    return shelf


def _move(source: Path, target: Path) -> None:
    for path in _entries(source):
        path.rename(target / path.name)
