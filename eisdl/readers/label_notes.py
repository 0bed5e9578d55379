"""Notes on labels whose values look like a slip, such as a wrong unit."""

import logging
import re

import pandas as pd

from eisdl.readers.labels import NUMERIC_LABELS
from eisdl.readers.source import quote

logger = logging.getLogger(__name__)

_OTHER_TEMPERATURE = re.compile(
    r"(?i)(t|temp|temperature)[\W_]+(deg\W?)?(k|f|kelvin|fahrenheit)\W*"
)


def note_labels(labels: pd.DataFrame) -> None:
    for name in ("soc", "temperature_c"):
        if name in labels and labels[name].dtype.kind not in "iuf":
            words = labels[name].dropna()
            words = words[pd.to_numeric(words, errors="coerce").isna()]
            if len(words):
                logger.warning("%s holds %s, so it is text.", name, quote(words.iloc[0]))
    if "soc" in labels and labels["soc"].dtype.kind == "f":
        cells = labels["cell"].fillna("") if "cell" in labels else pd.Series("", labels.index)
        soc = labels["soc"].groupby(cells).agg(["min", "max"])
        fraction = (soc["min"] >= 0) & (soc["min"] < soc["max"]) & (soc["max"] <= 1)
        everywhere = 0 < labels["soc"].max() <= 1 and labels["soc"].nunique() > 1
        if everywhere or fraction.any():
            where = "" if everywhere else f" in cell {quote(fraction.idxmax())}"
            logger.warning(
                "soc lies between 0 and 1%s, but is taken as percent. Is it a fraction?", where
            )
    celsius = labels.get("temperature_c")
    if celsius is not None and celsius.dtype.kind in "iuf" and (celsius > 200).any():
        logger.warning(
            "temperature_c reaches %g, which is taken as °C. Is it in kelvin, or was no probe "
            "attached?",
            celsius.max(),
        )
    if "temperature_c" not in labels:
        for name in filter(_OTHER_TEMPERATURE.fullmatch, map(str, labels.columns)):
            logger.warning("%s is not in °C, so no model reads it. Add temperature_c.", quote(name))
    for name in labels.select_dtypes("float") if "cell" in labels else ():
        if name not in NUMERIC_LABELS:
            _note_fractions(labels[name], labels["cell"])


def _note_fractions(values: pd.Series, cell: pd.Series) -> None:
    """A cell in fractions among cells in percent: 100 times its values would be like theirs."""
    cells = values.groupby(cell).agg(["min", "median", "max"]).dropna()
    small, large = cells[cells["max"] <= 1.2], cells[cells["median"] > 10]
    if len(small) + len(large) < len(cells) or not len(large) or large["max"].max() > 150:
        return
    small = small[(small["min"] >= 0) & (100 * small["median"] >= large["min"].min() / 2)]
    if len(small):
        logger.warning(
            "%s lies between 0 and 1 in cell %s%s, with values such as %g, but others have values "
            "such as %g. Is that a fraction among percentages? Give all the cells one unit.",
            *(values.name, quote(small.index[0]), f" and {len(small) - 1} more" * (len(small) > 1)),
            *(small["min"].iloc[0], large["min"].iloc[0]),
        )
