"""Telling whether a resumed run has the data that it began with."""

import hashlib
import logging
import math
from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import numpy as np
import pandas as pd

from eisdl.spectra import Spectra

log = logging.getLogger(__name__)

# Enough for every choice among ten labels. It bounds the time that refusing changed data takes.
_MOST_CHOICES = 1100


def fingerprint(spectra: Spectra) -> str:
    """SHA-256 of the points and labels, whatever files they came from."""
    return _with_labels(_of_points(spectra), spectra.labels)


def without_later_labels(spectra: Spectra, sha256: str) -> Spectra:
    """`spectra` with just the labels that give this fingerprint, or as they are if none do.

    A later release may find more labels in the same file, such as HDF5's attributes.
    """
    points, names = _of_points(spectra), [name for name in spectra.labels if name != "spectrum"]
    for later in islice(_choices(names), _MOST_CHOICES):
        labels = spectra.labels.drop(columns=list(later))
        if _with_labels(points, labels) == sha256:
            if not later:
                break
            log.warning(
                "The run began without the labels %s, so goes on without them. To use them, "
                "start a new run.",
                ", ".join(later),
            )
            return Spectra(spectra.frequency_hz, spectra.z_ohm, labels)
    return spectra


def _choices(names: Sequence[str]) -> Iterator[Sequence[str]]:
    """The likeliest first: none, the last few, and then very few or nearly all."""
    yield from (names[first:] for first in range(len(names), -1, -1))
    for count in sorted(range(1, len(names)), key=lambda count: math.comb(len(names), count)):
        yield from combinations(names, count)


def _of_points(spectra: Spectra) -> "hashlib._Hash":
    digest = hashlib.sha256()
    for array in (spectra.frequency_hz, spectra.z_ohm):
        digest.update(np.nan_to_num(array).tobytes())
    return digest


def _with_labels(points: "hashlib._Hash", labels: pd.DataFrame) -> str:
    digest = points.copy()
    digest.update(labels.to_csv(index=False, lineterminator="\n").encode(errors="replace"))
    return digest.hexdigest()
