"""Which cells and spectra a model was trained on, so that no later test counts them as unseen."""

import hashlib
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.spectra import Spectra, natural_key
from eisdl.spectra.cells import cell_key

_DIGITS = 12


@dataclass(frozen=True)
class Seen:
    """`spectra` are short hashes of the impedances, which tell nothing of their values."""

    cells: frozenset[str] = frozenset()
    spectra: frozenset[str] = frozenset()

    @classmethod
    def of(cls, spectra: Spectra) -> Self:
        return cls(_cells(spectra), frozenset(_hashes(spectra)))

    def __or__(self, other: "Seen | None") -> "Seen":
        return Seen(self.cells | other.cells, self.spectra | other.spectra) if other else self

    def holds(self, spectra: Spectra) -> NDArray[np.bool_]:
        """(N,), true for each of these very spectra that was trained on."""
        return np.array([one in self.spectra for one in _hashes(spectra)], dtype=bool)

    def cells_among(self, spectra: Spectra) -> list[str]:
        """The ids of these spectra's cells that were trained on, in any spelling."""
        keys = set(map(cell_key, self.cells))
        return sorted((x for x in _cells(spectra) if cell_key(x) in keys), key=natural_key)

    def settings(self) -> dict[str, Any]:
        return {"cells": sorted(self.cells), "spectra": "".join(sorted(self.spectra))}

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        text = settings["spectra"]
        hashes = (text[first : first + _DIGITS] for first in range(0, len(text), _DIGITS))
        return cls(frozenset(settings["cells"]), frozenset(hashes))


def _cells(spectra: Spectra) -> frozenset[str]:
    return frozenset(map(str, spectra.labels.get("cell", pd.Series()).dropna()))


def _hashes(spectra: Spectra) -> list[str]:
    """The same for any order of the points."""
    rows = np.sort(spectra.z_ohm.astype(np.complex64) + 0.0, axis=1)
    pairs = zip(rows, spectra.n_points, strict=True)
    return [hashlib.sha256(row[:count].tobytes()).hexdigest()[:_DIGITS] for row, count in pairs]
