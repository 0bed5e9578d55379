"""Paths and command lines as a message shows them."""

import shlex
from collections.abc import Iterable
from pathlib import Path


def short_path(folder: Path) -> Path:
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


def shell_line(words: Iterable[str]) -> str:
    """A command line for a POSIX shell, in double quotes where those are safe and plainer."""

    def quote(word: str) -> str:
        plain = "'" in word and not set(word) & set('"$`\\!')
        return f'"{word}"' if plain else shlex.quote(word)

    return " ".join(map(quote, words))
