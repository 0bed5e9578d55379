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
    items = np.ravel(value).tolist()
    return [_decoded(item) if isinstance(item, bytes) else str(item) for item in items]


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        # As the µ of µOhm is, in files from Windows.
        return text.decode("cp1252", "replace")
