"""Object code on disk. It gets run, so only what nobody else could have written is read."""

import hashlib
import os
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

_DIGEST_BYTES = 32


def read(key: str) -> bytes | None:
    if (folder := _folder()) is None:
        return None
    with suppress(OSError), open(folder / f"{key}.bin", "rb", opener=_open_plainly) as file:
        # Asked of the open file, which cannot be swapped for another after the check.
        status = os.fstat(file.fileno())
        if stat.S_ISREG(status.st_mode) and _is_private(status):
            digest, code = file.read(_DIGEST_BYTES), file.read()
            # Damaged code would crash the process.
            return code if digest == _checksum(key, code) else None
    return None


def write(key: str, code: bytes) -> None:
    """Keep the code if that is possible. Without a cache, only the compile time is lost."""
    if (folder := _folder()) is None:
        return
    with suppress(OSError):
        # Unlike `atomic_path`, this ignores the umask, and replaces a link rather than its target.
        descriptor, scratch = tempfile.mkstemp(prefix=".partial-", dir=folder)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, code) + code)
            Path(scratch).replace(folder / f"{key}.bin")
        finally:
            Path(scratch).unlink(missing_ok=True)


def _folder() -> Path | None:
    """None if the user has no home, or the folder is someone else's or cannot be made private."""
    with suppress(OSError, RuntimeError, KeyError):
        folder = user_cache_path("eisdl") / "kernels"
        if folder.is_absolute():
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.lstat()
            if stat.S_ISDIR(status.st_mode) and _is_own(status) and status.st_mode & 0o077:
                folder.chmod(0o700)
            return folder if _is_private(folder.stat()) else None
    return None


def _is_own(status: os.stat_result) -> bool:
    return sys.platform != "win32" and status.st_uid == os.geteuid()


def _is_private(status: os.stat_result) -> bool:
    # Windows shows no owner or mode here. The access list of the user's profile guards the folder.
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return sys.platform == "win32" or (_is_own(status) and not shared)


def _open_plainly(path: str, flags: int) -> int:
    """Follow no link, and wait for no pipe."""
    return os.open(path, flags | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0))


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()
