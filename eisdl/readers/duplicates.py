"""Telling the user about spectra that are copies of each other."""

import logging

import numpy as np
import pandas as pd

from eisdl.spectra import Spectra

logger = logging.getLogger(__name__)
_EXAMPLES = 3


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
