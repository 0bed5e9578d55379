"""The files that a user's paths stand for, and the labels that a pattern finds in their names."""

import glob
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from eisdl.errors import EisdlError
from eisdl.readers.labels import NUMERIC_LABELS, label_names
from eisdl.spectra import natural_key
from eisdl.writing.atomic import PathLike
from eisdl.writing.tables import POINT_COLUMNS

# What operating systems and editors leave in folders.
_CLUTTER = re.compile(r"(?i)\..*|~\$.*|__MACOSX|Thumbs\.db|desktop\.ini")
_MAX_WILDCARDS = 12


def find_files(paths: Sequence[PathLike]) -> dict[Path, str]:
    """Each file once, with its name: its path below the folder given, without the suffix."""
    files: dict[Path, str] = {}
    seen = set()
    for given in paths:
        for root in _expand(given):
            inside = list(_walk(root, set())) if root.is_dir() else [root]
            if not inside:
                raise EisdlError(f"{root}: the folder has no files.")
            for path in inside:
                if (real := os.path.realpath(path)) not in seen:
                    seen.add(real)
                    relative = Path(path.name) if path == root else path.relative_to(root)
                    files[path] = printable((relative.parent / relative.stem).as_posix())
    if not files:
        raise EisdlError("No files were given. Name a table, an instrument file or a folder.")
    return files


def printable(name: str) -> str:
    """A file's name as valid text, with its accents composed whichever system stored it."""
    return unicodedata.normalize("NFC", name.encode(errors="replace").decode())


class PathPattern:
    """`{label}` takes part of a name, `*` and `?` skip part of one, and `**/` skips folders."""

    def __init__(self, text: str) -> None:
        self.text = text
        pieces = re.split(r"(\{[^{}/]+\}|\*\*/|\*+|\?)", text.replace("\\", "/").removeprefix("./"))
        fields = [piece[1:-1] for piece in pieces[1::2] if piece[0] == "{"]
        self.names = label_names(list(dict.fromkeys(fields)))
        stray = re.search("[{}]", "".join(pieces[::2])) or set(self.names) & set(POINT_COLUMNS)
        if stray or len(pieces) > 2 * _MAX_WILDCARDS + 1:
            raise EisdlError(
                f'The pattern "{text}" is not valid. Write up to {_MAX_WILDCARDS} labels and '
                'wildcards, as in "{cell}/SoC_{soc}_*.csv".'
            )
        numbers = {field: number for number, field in enumerate(dict.fromkeys(fields))}
        expression = ""
        for position, piece in enumerate(pieces):
            if position % 2 == 0:
                expression += re.escape(piece)
            elif piece[0] != "{":
                expression += {"**/": "(?:[^/]*/)*", "?": "[^/]"}.get(piece, "[^/]*?")
            elif f"<g{(number := numbers[piece[1:-1]])}>" in expression:
                expression += f"(?P=g{number})"
            elif self.names[number] in NUMERIC_LABELS:
                # A hyphen after a letter or a digit parts words; only a temperature is negative.
                minus = "(?:(?<![0-9])-)?" if self.names[number] == "temperature_c" else ""
                expression += rf"(?P<g{number}>{minus}(?<![0-9])[0-9]+(?:[.,][0-9]+)?(?![0-9]))"
            else:
                expression += f"(?P<g{number}>[^/]+?)"
        start = "" if expression.startswith("/") else "(?:^|/)"
        self._expression = re.compile(f"{start}{expression}$", re.IGNORECASE)

    def match(self, path: Path) -> dict[str, str] | None:
        """The labels in the end of `path`, or None if it does not fit."""
        full = printable(Path(os.path.normpath(path.absolute())).as_posix())
        found = self._expression.search(full)
        return dict(zip(self.names, found.groups(), strict=True)) if found else None


def _expand(given: PathLike) -> list[Path]:
    if not os.fspath(given):
        raise EisdlError(f"{given!r} is not a path. Name a table, an instrument file or a folder.")
    name = os.path.expanduser(given)  # noqa: PTH111 (Path's own fails on "~$book.xlsx")
    if os.path.lexists(name):
        return [Path(name)]
    # Neither Hydra nor a Windows shell expands wildcards.
    if found := sorted(glob.glob(name, recursive=True), key=natural_key):  # noqa: PTH207
        return [Path(path) for path in found]
    raise EisdlError(f"{given}: there is no such file or folder.")


def _walk(folder: Path, above: set[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) in above:
        return
    try:
        entries = sorted(folder.iterdir(), key=lambda path: natural_key(path.name))
    except OSError as error:
        raise EisdlError(f"{folder}: the folder cannot be read: {error.strerror}.") from error
    for path in entries:
        if not _CLUTTER.fullmatch(path.name):
            yield from _walk(path, above | {real}) if path.is_dir() else [path]
