"""Writing files so that a reader sees the whole of one or none of it."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from eisdl.errors import EisdlError

PathLike = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden scratch path with the same suffix, which replaces `path` on success."""
    target = Path(path)
    if target.is_dir():
        raise EisdlError(f"{target} is a folder. Give the name of a file to write.")
    if target.exists() and not target.is_file():
        raise EisdlError(f"{target} is a device or a pipe. Give the name of a file to write.")
    real = target.resolve()
    scratch = real.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        real.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(real)
    except OSError as error:
        raise EisdlError(f"{target} cannot be written: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: PathLike, value: Any) -> None:
    """Write strict JSON: the caller turns NaN and infinity into null."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")
