"""`Spectra`, the one container, with its plots, its summary and the search for duplicates."""

from eisdl.spectra.container import (
    GRID_TOLERANCE,
    POINT_COLUMNS,
    Complexes,
    Floats,
    Spectra,
    natural_key,
    residual_pct,
)

__all__ = [
    "GRID_TOLERANCE",
    "POINT_COLUMNS",
    "Complexes",
    "Floats",
    "Spectra",
    "natural_key",
    "residual_pct",
]
