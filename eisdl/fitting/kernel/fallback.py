"""When NumPy does the kernel's work."""

import logging
import os
from collections.abc import Callable
from functools import cache
from typing import TypeVar

log = logging.getLogger(__name__)
Code = TypeVar("Code")


def turned_off() -> bool:
    return os.environ.get("EISDL_COMPILE") == "0"


def attempt(make: Callable[[], Code]) -> Code | None:
    """What `make` compiles, or else None, and one note for each cause."""
    try:
        return make()
    except Exception as error:
        # llvmlite's interface changes between releases, so it may fail with any kind of error.
        _advise(" ".join(str(error).split()).rstrip(".") or type(error).__name__)
        return None


@cache
def _advise(cause: str) -> None:
    log.warning(
        "Fits run in NumPy, which is slower, because llvmlite cannot make the fast solver here: "
        "%s. Set EISDL_COMPILE=0 to hide this note.",
        cause,
    )
