"""Downloading the public datasets, with every file checked against a known checksum."""

import hashlib
import re
import shlex
from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from pathlib import Path
from urllib.parse import quote

from eisdl.datasets.catalog import PUBLIC, SIMULATED, folder_of
from eisdl.errors import EisdlError
from eisdl.files import PathLike, atomic_path

_CONNECTIONS = 4


def registry(name: str) -> dict[str, str]:
    """The SHA-256 of each file of a public dataset, by its path in the dataset's folder."""
    if name not in PUBLIC:
        cause = "is simulated when it is loaded" if name in SIMULATED else "is not a dataset"
        raise EisdlError(f"{name!r} {cause}. The downloads are {', '.join(PUBLIC)}.")
    text = (files("eisdl.datasets") / "checksums" / f"{name}.txt").read_text(encoding="utf-8")
    return dict(map(shlex.split, text.splitlines()))


def status(name: str) -> str:
    """Whether a public dataset's folder holds all of its files, intact."""
    folder, known = folder_of(name), registry(name)
    wanted = _wanted(folder, known)
    damaged = sum((folder / path).exists() for path in wanted)
    if len(wanted) - damaged == len(known):
        return "not downloaded"
    counts = {"missing": len(wanted) - damaged, "damaged": damaged}
    faults = [f"{count} {fault}" for fault, count in counts.items() if count]
    return f"{' and '.join(faults)} of {len(known)} files" if faults else "complete"


def download_dataset(
    name: str, folder: PathLike | None = None, *, mirror: str | None = None
) -> Path:
    """Fetch the files of a public dataset that are missing or damaged, and return its folder.

    `mirror` is the address of another copy of that folder, to use instead of the built-in one.
    """
    from tqdm import tqdm

    known, root = registry(name), folder_of(name, folder)
    base = (mirror or PUBLIC[name].mirror).rstrip("/")
    wanted = _wanted(root, known)
    pool = ThreadPoolExecutor(_CONNECTIONS)
    try:
        jobs = [pool.submit(_fetch, f"{base}/{quote(p)}", root / p, known[p]) for p in wanted]
        for job in tqdm(jobs, desc=name, unit="file", disable=not jobs):
            job.result()
    except EisdlError as error:
        raise EisdlError(
            f"{error} Run the command again to continue, or download {name} from "
            f"https://doi.org/{PUBLIC[name].doi} and unpack it into {root}."
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)
    return root


def _fetch(url: str, path: Path, sha256: str) -> None:
    import pooch

    with atomic_path(path) as scratch:
        try:
            pooch.HTTPDownloader(chunk_size=1 << 16)(url, str(scratch), None)
        except (OSError, ValueError) as error:
            raise EisdlError(f"{url} could not be downloaded: {_cause(error)}.") from error
        if pooch.file_hash(str(scratch)) != sha256:
            raise EisdlError(f"{url} does not match its checksum, and was discarded.")


def _cause(error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code} {response.reason}"
    # The HTTP library wraps the system's own short reason in several long ones.
    reason = re.search(r"\[Errno -?\d+\] ([\w ]+)", str(error))
    return reason[1] if reason else str(error).rstrip(".")


def _wanted(root: Path, known: dict[str, str]) -> list[str]:
    """A file unpacked by hand may sit deeper than the mirror has it, and counts as present."""
    names = {Path(path).name for path in known}
    present = {_sha256(path) + path.name for path in root.rglob("*") if path.name in names}
    return [
        path
        for path, sha256 in known.items()
        if (
            _sha256(root / path) != sha256
            if (root / path).exists()
            else sha256 + Path(path).name not in present
        )
    ]


def _sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""
