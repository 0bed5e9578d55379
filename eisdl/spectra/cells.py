"""Cell ids that are spelled in several ways, such as B05, b05 and B-5, which name one cell."""

import logging
import re
import unicodedata

import pandas as pd

from eisdl.spectra.container import Spectra, natural_key

log = logging.getLogger(__name__)


def cell_key(name: object) -> str:
    """Without case, separators and leading zeros. Numbers stay apart: 1-11 is not 11-1."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    # A sign tells cells apart, as in A+ and A-, or LFP_10C and LFP_-10C. So do a decimal's zeros.
    text = re.sub(r"(?<=[\s_])-(?=[0-9])", "minus", text.strip())
    text = re.sub(r"[0-9]+(\.[0-9]+)?", lambda number: f"N{number[0].lstrip('0')}E", text)
    return re.sub(r"(?<=[^\W_])(?:[\s_#/–-]|\.(?![0-9]))+(?=[^\W_])", "", text)


def one_spelling(ids: pd.Series) -> pd.Series:
    """With each id as the first of its spellings."""
    if ids.dtype.kind != "O":
        return ids
    first: dict[str, str] = {}
    names = sorted(ids.dropna().unique(), key=natural_key)
    spelled = {name: first.setdefault(cell_key(name), name) for name in names}
    return ids if len(first) == len(names) else ids.map(spelled)


def cell_ids(spectra: Spectra) -> pd.Series:
    """The label `cell`, with one spelling for each cell. Every split goes by these."""
    return one_spelling(spectra.labels["cell"])


def note_spellings(spectra: Spectra) -> None:
    if "cell" not in spectra.labels:
        return
    pairs = pd.DataFrame({"first": cell_ids(spectra), "typed": spectra.labels["cell"]})
    pairs = pairs.dropna().drop_duplicates().query("first != typed")
    if len(pairs):
        log.warning(
            "The ids %s and %s differ only in case, separators or leading zeros%s, so they are "
            "taken for one cell, and stay on one side of every split. If they are two, rename one.",
            *(*pairs.iloc[0], f", like {len(pairs) - 1} more" * (len(pairs) > 1)),
        )
