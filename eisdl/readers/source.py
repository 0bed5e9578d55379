"""One file being read: its content, the user's options, and what was assumed about it."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from eisdl.errors import EisdlError
from eisdl.readers import limits
from eisdl.readers.text import decode, detect_encoding

HEAD_BYTES = 2**18


@dataclass(frozen=True)
class Options:
    """The user's answers to what a file leaves open, already checked."""

    columns: dict[str, str] = field(default_factory=dict)
    ohms_per_unit: float | None = None
    sign: int | None = None
    encoding: str | None = None


@dataclass
class Source:
    path: Path
    name: str
    options: Options = field(default_factory=Options)
    notes: list[str] = field(default_factory=list)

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
        return self.text.split("\n")

    def note(self, message: str) -> None:
        """Tell the user something. Files that share a message are reported together."""
        if message not in self.notes:
            self.notes.append(message)

    def error(self, message: str, place: str = "") -> EisdlError:
        return EisdlError(f"{self.path}{', ' if place else ''}{place}: {message}")

    def check_size(self, n_bytes: int, limit: int) -> None:
        if n_bytes > limit:
            raise self.error(
                f"it holds {n_bytes / 2**20:,.0f} MiB, and the limit for this kind of file is "
                f"{limit / 2**20:,.0f} MiB. Split it into several files."
            )


def quote(cell: object) -> str:
    """A cell's content for a message: short, and with no control characters."""
    text = "".join(c if c.isprintable() else "?" for c in str(cell)[:41])
    return f'"{text[:40]}…"' if len(text) > 40 else f'"{text}"'
