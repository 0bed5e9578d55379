"""Downloading the public datasets, with every file checked against a known checksum."""

import hashlib
import logging
import re
import shlex
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from email.utils import mktime_tz, parsedate_tz
from importlib.resources import files
from pathlib import Path
from urllib.parse import quote

from eisdl.datasets.catalog import PUBLIC, SIMULATED, folder_of
from eisdl.errors import EisdlError, require_type
from eisdl.writing.atomic import PathLike, atomic_path

log = logging.getLogger(__name__)

_CONNECTIONS = 4
_TIMEOUT_S = 30.0
_BACKOFF_S = (1.0, 2.0, 4.0, 8.0, 16.0)
_LONGEST_WAIT_S = 300
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)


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
    if wanted and not damaged and all(_optional(name, path) for path in wanted):
        return f"complete, but for {len(wanted)} optional files"
    counts = {"missing": len(wanted) - damaged, "damaged": damaged}
    faults = [f"{count} {fault}" for fault, count in counts.items() if count]
    return f"{' and '.join(faults)} of {len(known)} files" if faults else "complete"


def download_dataset(
    name: str, folder: PathLike | None = None, *, mirror: str | None = None
) -> Path:
    """Fetch the files of a public dataset that are missing or damaged, and return its folder.

    `mirror` is the address of another copy of that folder, to use instead of the built-in one.
    """
    require_type("name", name, str)
    from tqdm import tqdm

    known, root = registry(name), folder_of(name, folder)
    wanted = sorted(_wanted(root, known), key=lambda path: _optional(name, path))
    pool, fetch = ThreadPoolExecutor(_CONNECTIONS), _Fetcher()
    try:
        jobs = {p: pool.submit(fetch, _url(name, p, mirror), root / p, known[p]) for p in wanted}
        for path in tqdm(jobs, desc=name, unit="file", disable=not jobs):
            jobs[path].result()
    except EisdlError as error:
        if _optional(name, path):
            log.warning("%s %s loads without it. Run the command again to retry.", error, name)
            return root
        raise EisdlError(
            f"{error} Run the command again to continue, or download {name} from "
            f"https://doi.org/{PUBLIC[name].doi} and unpack it into {root}."
        ) from error
    finally:
        fetch.stopped.set()
        pool.shutdown(cancel_futures=True)
    return root


def _optional(name: str, path: str) -> bool:
    return path.partition("/")[0] in PUBLIC[name].optional


def _url(name: str, path: str, mirror: str | None) -> str:
    if not mirror and _optional(name, path):
        folder, _, path = path.partition("/")
        mirror = PUBLIC[name].optional[folder]
    return f"{(mirror or PUBLIC[name].mirror).rstrip('/')}/{quote(path)}"


class _Fetcher:
    """Fetches files from several threads. When one has to wait for the server, all do."""

    def __init__(self) -> None:
        self.stopped = threading.Event()
        self._not_before = 0.0
        self._lock = threading.Lock()

    def __call__(self, url: str, path: Path, sha256: str) -> None:
        with atomic_path(path) as scratch:
            self._download(url, scratch)
            if _sha256(scratch) != sha256:
                raise EisdlError(f"{url} does not match its checksum, and was discarded.")

    def _download(self, url: str, path: Path) -> None:
        import pooch

        download = pooch.HTTPDownloader(chunk_size=1 << 16, timeout=_TIMEOUT_S)
        for backoff_s in (*_BACKOFF_S, None):
            while (left_s := self._not_before - time.monotonic()) > 0:
                if self.stopped.wait(left_s):
                    raise EisdlError("The download was stopped.")
            try:
                download(url, str(path), None)
                return
            except (OSError, ValueError) as error:
                wait_s, cause = _retry_after_s(error), _cause(error)
                if wait_s is None or backoff_s is None or wait_s > _LONGEST_WAIT_S:
                    cause += f", and asks for a wait of {wait_s:.0f} s" if wait_s else ""
                    raise EisdlError(f"{url} could not be downloaded: {cause}.") from error
                self._pause(max(wait_s, backoff_s), cause)

    def _pause(self, seconds: float, cause: str) -> None:
        with self._lock:
            now = time.monotonic()
            if now >= self._not_before:
                log.info("Trying again in %.0f s: %s.", seconds, cause)
            self._not_before = max(self._not_before, now + seconds)


def _retry_after_s(error: Exception) -> float | None:
    """The wait that the server asks for, 0 if it names none, or None if a retry is of no use."""
    response = getattr(error, "response", None)
    if response is None:
        # Only a fault of the connection carries a request. A bad address is a ValueError too.
        return 0 if hasattr(error, "request") and not isinstance(error, ValueError) else None
    asked = response.headers.get("Retry-After", "").strip()
    if asked.isdecimal():
        return float(asked)
    with suppress(ValueError, OverflowError):
        if date := parsedate_tz(asked):
            return max(0, mktime_tz(date) - time.time())
    return 0 if response.status_code in _PASSING_STATUSES else None


def _cause(error: Exception) -> str:
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code} {response.reason}"
    if "timed out" in str(error):
        return f"the server was silent for {_TIMEOUT_S:g} s"
    if "IncompleteRead" in str(error) or "RemoteDisconnected" in str(error):
        return "the server closed the connection early"
    # The HTTP library wraps the system's own short reason in several long ones.
    reason = re.search(r"\[Errno -?\d+\] ([\w ]+)", str(error))
    return reason[1] if reason else str(error).rstrip(".")


def _wanted(root: Path, known: dict[str, str]) -> list[str]:
    """A file unpacked by hand may sit deeper than the mirror has it, and counts as present.

    A dataset may hold one file twice, so a file on disk stands only for the entry most like it.
    """
    by_name: dict[str, list[str]] = {}
    for entry in known:
        by_name.setdefault(Path(entry).name, []).append(entry)
    present = set()
    for path in root.rglob("*"):
        sha256 = _sha256(path) if path.name in by_name else None
        folders = set(path.relative_to(root).as_posix().lower().split("/"))
        if same := [entry for entry in by_name.get(path.name, ()) if known[entry] == sha256]:
            present.add(max(same, key=lambda entry: len(folders & set(entry.lower().split("/")))))
    return [
        entry
        for entry, sha256 in known.items()
        if (_sha256(root / entry) != sha256 if (root / entry).exists() else entry not in present)
    ]


def _sha256(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""
