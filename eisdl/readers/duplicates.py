"""Telling the user about spectra that are copies of each other."""

import logging

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from eisdl.spectra import Spectra

logger = logging.getLogger(__name__)
_EXAMPLES = 3


def report_duplicates(spectra: Spectra) -> None:
    """Log one note on the spectra that repeat an earlier one, with the labels that disagree."""
    kinds = pd.factorize(_fingerprints(spectra))[0]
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


def _fingerprints(spectra: Spectra) -> NDArray[np.uint64]:
    """A 64-bit hash a spectrum, equal where `Spectra.duplicate_groups` is, in far less memory."""
    out = np.empty(len(spectra), dtype=np.uint64)
    step = max(50_000 // spectra.z_ohm.shape[1], 1)
    for start in range(0, len(spectra), step):
        rows = slice(start, start + step)
        frequency, z = spectra.frequency_hz[rows], spectra.z_ohm[rows]
        mixed = np.zeros(z.shape, dtype=np.uint64)
        for part in (frequency, z.real, z.imag):
            with np.errstate(over="ignore"):
                mixed ^= (part.astype(np.float32) + np.float32(0)).view(np.uint32)
            mixed *= np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(29)
        # A sum, so that the order of the points does not matter.
        out[rows] = mixed.sum(axis=1, where=~np.isnan(frequency))
    return out
