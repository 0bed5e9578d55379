"""Telling whether a resumed run has the data that it began with."""

import hashlib
from itertools import chain, combinations, islice

import numpy as np

from eisdl.spectra import Spectra

# Every choice among eight labels, which bounds the time that changed data takes to be refused.
_MOST_CHOICES = 256


def fingerprint(spectra: Spectra) -> str:
    """SHA-256 of the points and labels, whatever files they came from."""
    digest = hashlib.sha256()
    for array in (spectra.frequency_hz, spectra.z_ohm):
        digest.update(np.nan_to_num(array).tobytes())
    digest.update(spectra.labels.to_csv(index=False, lineterminator="\n").encode(errors="replace"))
    return digest.hexdigest()


def without_later_labels(spectra: Spectra, sha256: str) -> Spectra:
    """`spectra` with just the labels that give this fingerprint, or as they are if none do.

    A later release may find more labels in the same file, such as HDF5's attributes.
    """
    if fingerprint(spectra) == sha256:
        return spectra
    names = [name for name in spectra.labels if name != "spectrum"]
    choices = chain.from_iterable(combinations(names, count) for count in range(len(names)))
    for kept in islice(choices, _MOST_CHOICES):
        labels = spectra.labels.drop(columns=[name for name in names if name not in kept])
        earlier = Spectra(spectra.frequency_hz, spectra.z_ohm, labels)
        if fingerprint(earlier) == sha256:
            return earlier
    return spectra
