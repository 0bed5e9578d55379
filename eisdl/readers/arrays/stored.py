"""A group or dataset of an HDF5 file, before its attributes have a meaning."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass
class Stored:
    # A group's members by name, an array, or a table's fields by name. None if it was not loaded.
    content: Any
    attributes: dict[str, Any]
    is_group: bool

    def text(self, attribute: str) -> str:
        return "".join(texts(self.attributes.get(attribute, [])))


def texts(value: Any) -> list[str]:
    items = np.ravel(value)
    return list(map(str, (decoded(items) if items.dtype.kind == "S" else items).tolist()))


def decoded(text: np.ndarray) -> np.ndarray:
    try:
        return np.char.decode(text, "utf-8")
    except UnicodeDecodeError:
        # As the µ of µOhm is, in files from Windows.
        return np.char.decode(text, "cp1252", "replace")
