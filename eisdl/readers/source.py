"""One file being read: its content, the user's options, and what was assumed about it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import pandas as pd

from eisdl.errors import EisdlError
from eisdl.readers import limits
from eisdl.readers.text import decode, detect_encoding
from eisdl.spectra import Floats, Spectra

HEAD_BYTES = 2**18
ADVICE = "Name the columns with --columns, as in --columns frequency=1,real=2,imag=3."
FREQUENCY_ADVICE = (
    "Give them with --frequencies, as a file, as a list such as 1000,100,10, or as "
    "log:FIRST:LAST:COUNT."
)


class NoEis(EisdlError):
    """A file of another `kind`, which a folder may hold. With `doubt`, it may be damaged EIS."""

    kind = ""
    doubt = False


class UnknownLayout(EisdlError):
    """A vendor's file in a layout that its reader does not know, but the tolerant one may."""


@dataclass(frozen=True)
class Options:
    """The user's answers to what a file leaves open, already checked."""

    columns: dict[str, str] = field(default_factory=dict)
    ohms_per_unit: float | None = None
    sign: int | None = None
    encoding: str | None = None
    frequencies: Floats | None = None


@dataclass
class Source:
    path: Path
    name: str
    options: Options = field(default_factory=Options)
    notes: list[str] = field(default_factory=list)
    # Found in a folder or by a wildcard, and not named by the user.
    in_folder: bool = False
    # If set, a spectra table hands this all its parts but the last, which is returned.
    on_part: Callable[[Spectra], None] | None = None

    @cached_property
    def size(self) -> int:
        return self.path.stat().st_size

    @cached_property
    def head(self) -> bytes:
        with self.path.open("rb") as file:
            return file.read(HEAD_BYTES)

    @cached_property
    def head_text(self) -> str:
        """The start of the text, for telling formats apart without loading a large file."""
        return decode(self.head, self.options.encoding)

    @cached_property
    def data(self) -> bytes:
        self.check_size(self.size, limits.MAX_FILE_BYTES)
        return self.head if self.size <= HEAD_BYTES else self.path.read_bytes()

    @cached_property
    def encoding(self) -> str:
        return self.options.encoding or detect_encoding(self.data)

    @cached_property
    def text(self) -> str:
        return decode(self.data, self.encoding)

    @cached_property
    def lines(self) -> list[str]:
        if self.text.count("\n") > limits.MAX_LINES:
            raise self.error(
                f"it has more than {limits.MAX_LINES:,} lines, the limit for anything but a "
                "spectra table. Split it into several files."
            )
        lines = self.text.split("\n")
        if max(map(len, lines)) > limits.MAX_LINE_CHARACTERS:
            number = next(i for i, s in enumerate(lines, 1) if len(s) > limits.MAX_LINE_CHARACTERS)
            raise self.error(
                f"the line is longer than the limit of {limits.MAX_LINE_CHARACTERS:,} characters. "
                "Is this a table, with a row a point?",
                f"line {number}",
            )
        return lines

    def note(self, message: str) -> None:
        """Tell the user something. Files that share a message are reported together."""
        if message not in self.notes:
            self.notes.append(message)

    def without_notes(self) -> "Source":
        """The same file and options, for a trial whose notes are thrown away."""
        return Source(self.path, self.name, self.options)

    def note_code_page(self, encoding: str, labels: pd.DataFrame) -> None:
        """A code page is a guess, which matters only if a label has letters beyond ASCII."""
        if self.options.encoding or encoding.startswith("utf"):
            return
        text = labels.select_dtypes(exclude="number")
        for value in (*labels.columns, *(v for name in text for v in text[name].unique())):
            if not str(value).isascii() and not str(value).startswith(self.name):
                self.note(
                    f"the text is not Unicode, and was read as {encoding}, which gives "
                    f"{quote(value)}. If that is wrong, name the code page with --encoding."
                )
                return

    def error(self, message: str, place: str = "") -> EisdlError:
        return EisdlError(f"{self.path}{', ' if place else ''}{place}: {message}")

    def no_eis(self, message: str, kind: str, *, doubt: bool = False) -> NoEis:
        error = NoEis(f"{self.path}: {message}")
        error.kind, error.doubt = kind, doubt
        return error

    def unknown_layout(self, message: str) -> UnknownLayout:
        return UnknownLayout(f"{self.path}: {message}")

    def check_size(self, n_bytes: int, limit: int, state: str = "") -> None:
        if n_bytes > limit:
            raise self.error(
                f"it holds {n_bytes / 2**20:,.0f} MiB{state}, and the limit for this kind of file "
                f"is {limit / 2**20:,.0f} MiB. Split it into several files."
            )


def quote(cell: object) -> str:
    """A cell's content for a message: short, and with no control characters."""
    text = "".join(c if c.isprintable() else "?" for c in str(cell)[:41])
    return f'"{text[:40]}…"' if len(text) > 40 else f'"{text}"'
