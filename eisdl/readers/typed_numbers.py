"""Numbers as people type them in a label: "95%", "0,95", "2,865.5" or "2 865"."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from eisdl.readers.source import quote
from eisdl.readers.text import MISSING
from eisdl.spectra import Floats

Note = Callable[[str], None]

_SPACES = " '’\u00a0\u202f"
# By the decimal mark. The other mark, a space or an apostrophe may group the thousands.
_FORMS = {
    mark: re.compile(
        rf"[-−+]?(0|(?=[{mark}])|[1-9]\d{{0,17}}|[1-9]\d{{0,2}}([{other}{_SPACES}]\d{{3}})+)([{mark}]\d+)?"
    )
    for mark, other in (".,", ",.")
}
_MISSING = re.compile(MISSING, re.IGNORECASE)


def typed_numbers(texts: Sequence[str], decimal: str, note: Note) -> Floats | None:
    """The values of a column's distinct texts, or None if they are words or need no such reading.

    One decimal mark must suit them all. If both do, a point is a decimal point. A comma is read
    so that the values lie closer together, or else as the table's own `decimal` mark has it.
    """
    bare = {text: text.strip().removesuffix("%").rstrip() for text in texts}
    numbers = {text: own for text, own in bare.items() if not _MISSING.fullmatch(own)}
    marks = [mark for mark, form in _FORMS.items() if all(map(form.fullmatch, numbers.values()))]
    if not numbers or not marks:
        return None
    read = {mark: np.array([_value(bare[text], mark) for text in texts]) for mark in marks}
    mark = marks[0]
    if len(marks) == 2 and not np.array_equal(read["."], read[","], equal_nan=True):
        mark = _settled(list(texts), read, decimal, note)
    if all(re.fullmatch(r"[-+\d.]+", text) for text in numbers):
        return None
    by_value = pd.Series(list(texts)).groupby(read[mark]).unique()
    for same in by_value[by_value.map(len) > 1][:1] if mark == "," else ():
        note(f"holds {quote(same[0])} and {quote(same[1])}, which are read as one number.")
    in_percent = np.array([text.endswith("%") for text in texts])
    if in_percent.any() and (fractions := ~in_percent & (read[mark] > 0) & (read[mark] <= 1)).any():
        example, other = texts[int(fractions.argmax())], texts[int(in_percent.argmax())]
        note(f"holds {quote(example)} beside {quote(other)}, and both are taken as percent.")
    return read[mark]


def _settled(texts: list[str], read: dict[str, Floats], decimal: str, note: Note) -> str:
    """The decimal mark, where each number has one mark and three digits after it."""
    row = int(np.argmax(np.abs(np.nan_to_num(read["."] - read[","])) > 0))
    typed = "," if "," in texts[row] else "."
    spans = {mark: np.ptp(np.log(np.abs(x[np.abs(x) > 0]))) for mark, x in read.items()}
    closer = None if np.isclose(*spans.values()) else min(spans, key=spans.__getitem__)
    mark = "." if typed == "." else closer or decimal
    # With the decimal mark of plain numbers or of the table, nothing is in doubt.
    is_clear = closer != "," if typed == "." else decimal == mark == ","
    if not is_clear:
        other = read["," if mark == "." else "."][row]
        note(
            f"holds {quote(texts[row])}, which is read as {read[mark][row]:.12g}. If {other:.12g} "
            "is meant, write it so."
        )
    return mark


def _value(text: str, mark: str) -> float:
    if _MISSING.fullmatch(text):
        return np.nan
    return float(re.sub(rf"[^-\d{mark}]", "", text.replace("−", "-")).replace(",", "."))
