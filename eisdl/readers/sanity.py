"""Checks on what any reader returns: nonsense, absent probes and duplicates."""

import logging
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.readers.source import Source, quote
from eisdl.spectra import Complexes, Floats, Spectra

logger = logging.getLogger(__name__)

_EXAMPLES = 3
# From below liquid nitrogen to above a solid-oxide cell. An open thermocouple reads beyond.
_PROBE_RANGE_C = (-200.0, 1100.0)
_BAND_HZ = (1e-7, 1e11)

Test = Callable[[Floats, Complexes], NDArray[np.bool_]]
# What cannot hold at every point of a sweep.
_NONSENSE: dict[str, Test] = {
    "has one frequency only, so is no sweep": lambda f, _: np.abs(f / f[:, :1] - 1) < 1e-6,
    "has Z'' = 0 at every point, as no measurement does": lambda _, z: z.imag == 0,
    "has a Z' that is nowhere positive, as no cell does": lambda _, z: z.real <= 0,
    "has the same numbers for Z' and Z''": lambda _, z: np.abs(z.real) == np.abs(z.imag),
    "has the frequency in place of Z' or Z''": lambda f, z: (z.real == f) | (np.abs(z.imag) == f),
}


def check_spectra(source: Source, spectra: Spectra) -> Spectra:
    """Note what cannot be a sweep, and empty the temperatures that no probe measured."""
    frequency, z = spectra.frequency_hz, spectra.z_ohm
    for problem, test in _NONSENSE.items():
        # Two points clear nearly every spectrum, so the test costs next to nothing.
        rows: slice | NDArray[np.intp] = slice(None)
        for width in (2, None):
            f = frequency[rows, :width]
            holds = (test(f, z[rows, :width]) | np.isnan(f)).all(axis=1)
            rows = np.arange(len(spectra))[rows][holds]
        _note(source, spectra, np.asarray(rows), problem)
    grid = frequency[:1] if frequency.strides[0] == 0 else frequency
    low, high = np.fmin.reduce(grid, axis=1), np.fmax.reduce(grid, axis=1)
    outside = np.flatnonzero((low < _BAND_HZ[0]) | (high > _BAND_HZ[1]))
    _note(source, spectra, outside, "has frequencies beyond any instrument's, which seem corrupt")
    _drop_missing_probes(source, spectra)
    return spectra


def report_duplicates(spectra: Spectra) -> None:
    """Log one note on the spectra that repeat an earlier one, with the labels that disagree."""
    kinds = spectra.duplicate_groups()
    original = np.unique(kinds, return_index=True)[1][kinds]
    copies = np.flatnonzero(original != np.arange(len(spectra)))
    if not len(copies):
        return
    disagree = []
    for name in spectra.labels.columns[1:]:
        values = pd.factorize(spectra.labels[name])[0]
        if (values[copies] != values[original[copies]]).any():
            disagree.append(str(name))
    pairs = [f"{spectra.name(row)} = {spectra.name(original[row])}" for row in copies[:_EXAMPLES]]
    logger.warning(
        "%s identical to an earlier one%s: %s%s. Duplicates are kept, but never fall on both "
        "sides of a split.",
        "1 spectrum is" if len(copies) == 1 else f"{len(copies):,} spectra are each",
        f", under a different {', '.join(disagree)}" if disagree else "",
        "; ".join(pairs),
        "; …" if len(copies) > _EXAMPLES else "",
    )


def _note(source: Source, spectra: Spectra, rows: NDArray[np.intp], problem: str) -> None:
    if len(rows):
        more = f" (like {len(rows) - 1:,} more)" if len(rows) > 1 else ""
        source.note(f"spectrum {quote(spectra.name(rows[0]))}{more} {problem}. Check the file.")


def _drop_missing_probes(source: Source, spectra: Spectra) -> None:
    celsius = spectra.labels.get("temperature_c")
    if celsius is None or celsius.dtype.kind not in "iuf":
        return
    absurd = (celsius <= _PROBE_RANGE_C[0]) | (celsius >= _PROBE_RANGE_C[1])
    if absurd.any():
        source.note(
            f"a temperature of {celsius[absurd].iloc[0]:g} °C means that no probe was attached, "
            "so it is not a label."
        )
        spectra.labels["temperature_c"] = celsius.mask(absurd)
        if spectra.labels["temperature_c"].isna().all():
            del spectra.labels["temperature_c"]
