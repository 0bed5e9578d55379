"""The tree of variables that every loader gives, and the cap on its size.

In MATLAB's words, a dict is a struct and a list is a cell array. A leaf is an array, a text,
a `Table`, an `Unreadable`, or None for what is empty or of no use.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eisdl.readers import limits
from eisdl.readers.source import Source
from eisdl.readers.tables.columns import USER_ROLES, complex_heading
from eisdl.readers.tables.headers import LOOSE, parse_heading, without_unit

Struct = dict[str, Any]
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Unreadable:
    """Stands for a variable that was not loaded."""

    reason: str
    # Its unit is that of something else, so with no frequencies beside it the file is no EIS.
    other_quantity: bool = False


MATLAB_OBJECT = Unreadable(
    "a MATLAB object, such as a table, which only MATLAB can open. Save it with writetable, or "
    "as a struct"
)


@dataclass
class Hdf5Node:
    """A group or dataset, before `hdf5_attributes` makes it part of a tree."""

    # A group's members by name, an array, or a table's fields by name. None if it was not loaded.
    content: Any
    attributes: dict[str, Any]
    is_group: bool = False

    def text(self, attribute: str) -> str:
        return "".join(texts(self.attributes.get(attribute, [])))


@dataclass
class Budget:
    """Counts what a file unpacks to, since a few bytes can announce any amount."""

    source: Source
    n_bytes: int = 0
    n_variables: int = 0

    def spend(self, *, n_bytes: int = 0, n_variables: int = 0, depth: int = 0) -> None:
        self.n_bytes += n_bytes
        self.n_variables += n_variables
        self.source.check_size(self.n_bytes, limits.MAX_UNPACKED_BYTES, " once unpacked")
        if self.n_variables > limits.MAX_VARIABLES or depth > limits.MAX_DEPTH:
            raise self.source.error(
                f"it passes the limit of {limits.MAX_VARIABLES:,} variables, nested up to "
                f"{limits.MAX_DEPTH} deep. Is it damaged? If not, save the spectra alone."
            )


def role_of(name: str, array: np.ndarray, source: Source | None = None) -> str:
    """The quantity that a name gives, such as "real", or "". With `source`, `--columns` counts."""
    for word, chosen in source.options.columns.items() if source else ():
        if word in USER_ROLES and chosen.lower() in (name.lower(), without_unit(name).lower()):
            return USER_ROLES[word].role
    if array.dtype.kind == "c":
        heading = complex_heading(name)
        return heading.role if heading.rank <= LOOSE else ""
    return parse_heading(name).role if array.dtype.kind in "iuf" else ""


def texts(value: Any) -> list[str]:
    items = np.ravel(value)
    if items.dtype.kind == "S":
        items = decoded(items)
    return list(map(str, items.tolist()))


def decoded(text: np.ndarray) -> np.ndarray:
    try:
        return np.char.decode(text, "utf-8")
    except UnicodeDecodeError:
        # As the µ of µOhm is, in files from Windows.
        return np.char.decode(text, "cp1252", "replace")
