"""Paths and command lines as a message shows them, and printing that cannot fail."""

import codecs
import io
import re
import shlex
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

_SPELLINGS = {
    "′": "'", "″": "''", "−": "-", "Ω": "Ohm", "\u2126": "Ohm", "χ": "chi", "τ": "tau",
    "γ": "gamma", "μ": "u", "²": "^2", "±": "+/-", "×": "x", "→": "->", "≤": "<=", "≥": ">=",
    "…": "...",
}  # fmt: skip


def short_path(folder: Path) -> Path:
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


def shell_line(words: Iterable[str]) -> str:
    """A command line for this system's shell, in double quotes where those are safe and plainer."""
    return " ".join(map(_for_windows if sys.platform == "win32" else _for_posix, words))


def _for_posix(word: str) -> str:
    plain = "'" in word and not set(word) & set('"$`\\!')
    return f'"{word}"' if plain else shlex.quote(word)


def _for_windows(word: str) -> str:
    """cmd.exe knows double quotes only. Backslashes are doubled just before one."""
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'


def show(text: str) -> None:
    """Print about work that is already saved, which a closed pipe or a full disk must not undo."""
    with suppress(OSError):
        print(text, flush=True)


class Forgiving:
    """A stream for notes and progress bars, whose closed pipe or full disk stops no work."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def any_letters() -> Iterator[None]:
    """Spell out what the output's code page lacks, as Ohm for Ω, where printing would raise."""
    codecs.register_error("eisdl.spell", _spell)
    streams = {s: s.errors for s in (sys.stdout, sys.stderr) if isinstance(s, io.TextIOWrapper)}
    for stream in streams:
        with suppress(OSError, ValueError):
            stream.reconfigure(errors="eisdl.spell")
    try:
        yield
    finally:
        for stream, errors in streams.items():
            with suppress(OSError, ValueError):
                stream.reconfigure(errors=errors)


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letters = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(letter, ascii(letter)[1:-1]) for letter in letters), error.end
