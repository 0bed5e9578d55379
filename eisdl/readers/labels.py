"""Label columns: their standard names, and their types."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from eisdl.readers.text import MISSING, is_blank, is_text, matches, to_numbers
from eisdl.readers.typed_numbers import Note, typed_numbers
from eisdl.spectra import Floats

_STANDARD = {
    "spectrum": r"spectrum(id|no|number|name|index)?",
    "cell": r"(cell|battery|batt)(id|no|number|name)?",
    "cycle": r"(cycle|cyc)(id|no|number|index|count)?",
    "soc": r"(soc|stateofcharge)(pct|percent)?",
    "temperature_c": r"(temperature|temp)(c|degc|celsius)?|t(degc|celsius)",
}
TEXT_LABELS = ("spectrum", "cell")
NUMERIC_LABELS = ("cycle", "soc", "temperature_c")
# No leading zero, no plus sign and no more digits than an integer holds: "007" is a name.
_PLAIN_NUMBER = r"^(-?(0|[1-9]\d{0,17})([.,]\d+)?([eE][+-]\d+)?|-?inf)$"


def standard_name(name: str) -> str | None:
    """`cell` for "Battery ID", `soc` for "SoC (%)" and so on; None for a user's own label."""
    key = re.sub(r"[\W_]", "", name.lower().replace("°", "deg").replace("℃", "degc"))
    return next((label for label, form in _STANDARD.items() if re.fullmatch(form, key)), None)


def label_names(names: Sequence[str]) -> list[str]:
    """Unique names, where each standard one goes to its exact spelling, else to its first alias."""
    out = [name.strip() for name in names]
    standard = [standard_name(name) for name in out]
    for label in _STANDARD:
        aliases = [i for i, found in enumerate(standard) if found == label]
        if aliases and label not in out:
            out[next((i for i in aliases if out[i].lower() == label), aliases[0])] = label
    for i, name in enumerate(out):
        if not name or name in out[:i]:
            out[i] = f"{name or 'column'}_{i + 1}"
    return out


def typed_label(
    name: str, cells: pa.Array, note: Note, decimal: str = ".", *, stay_text: bool = False
) -> pd.Series:
    """Ids stay text. Other text becomes numbers where that loses nothing but how they were typed.

    With `stay_text`, plain numbers do too: the source has types, so they were meant as text.
    """
    if pa.types.is_null(cells.type) or (name in TEXT_LABELS and not is_text(cells)):
        cells = cells.cast(pa.string())
    if not is_text(cells):
        return cells.to_pandas()
    if pc.any(empty := pc.equal(cells, "")).as_py():
        cells = pc.if_else(empty, None, cells)
    if name in TEXT_LABELS:
        return cells.to_pandas()
    encoded = pc.dictionary_encode(cells)
    values = _as_typed(name, encoded.dictionary, decimal, note)
    if values is None and not stay_text:
        values = _parse(name, encoded.dictionary, decimal)
    return (cells if values is None else values.take(encoded.indices)).to_pandas()


def label_numbers(cells: pa.Array) -> Floats:
    """The values of a numeric label, whose cells may carry their unit, as in "50 %"."""
    if is_text(cells) and pc.any(pc.match_substring_regex(cells, "[%Cc]$")).as_py():
        cells = pc.replace_substring_regex(cells, r"\s*(%|(°|deg)?\s*[Cc])$", "")
    return to_numbers(cells, None)


def _as_typed(name: str, distinct: pa.Array, decimal: str, note: Note) -> pa.Array | None:
    # These two tests spare nearly every column a slower look at each of its values.
    if not matches(
        distinct, rf"^\s*([-−+]?[\d.,][\d.,'’\s\x{{a0}}\x{{202f}}]*%?|{MISSING})\s*$"
    ).all():
        return None
    if matches(distinct, r"^-?(0\.\d+|\d+\.(\d{1,2}|\d{4,}))$").any() and _all_match(
        distinct, r"^[-\d.]+$"
    ):
        return None
    texts = distinct.to_pylist()
    numbers = typed_numbers(texts, decimal, lambda text: note(f"the label {name} {text}"))
    if numbers is None:
        return None
    has_no_mark = name == "cycle" and (numbers == np.rint(numbers)).all()
    return pa.array(numbers.astype(np.int64) if has_no_mark else numbers)


def filled_within(cells: pa.Array, group: NDArray[np.integer]) -> pa.Array:
    """With each blank or "n/a" taking the first value of its group, such as its spectrum."""
    if not (changes(cells) & (np.diff(group) == 0)).any() and (np.diff(group) >= 0).all():
        return cells
    blank = is_blank(cells) | (matches(cells, f"^({MISSING})$") if is_text(cells) else False)
    if blank.all() or not blank.any():
        return cells
    rows = np.arange(len(cells))
    first = np.full(group.max() + 1, len(cells))
    np.minimum.at(first, group[~blank], rows[~blank])
    return cells.take(np.where(blank & (first[group] < len(cells)), first[group], rows))


def _parse(name: str, distinct: pa.Array, decimal: str) -> pa.Array | None:
    if len(distinct) == 0:
        return pa.array([], pa.float64())
    if name in NUMERIC_LABELS:
        numbers = label_numbers(distinct)
        if (~np.isfinite(numbers) & ~matches(distinct, f"^({MISSING})$")).any():
            return None
        whole = name == "cycle" and ((abs(numbers) < 2**53) & (numbers == np.rint(numbers))).all()
        return pa.array(numbers.astype(np.int64) if whole else numbers)
    if _all_match(distinct, "^(True|False)$") or _all_match(distinct, "^(TRUE|FALSE)$"):
        return pc.starts_with(distinct, "T")
    if _all_match(distinct, r"^(0|-?[1-9]\d{0,17})$"):
        return distinct.cast(pa.int64())
    if _all_match(distinct, _PLAIN_NUMBER.replace("[.,]", f"[.{decimal}]")):
        numbers = to_numbers(distinct, None)
        # "1.1" beside "1.10" are two names.
        if len(np.unique(numbers)) == len(numbers):
            return pa.array(numbers)
    return None


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(cells, pattern)).as_py())


def changes(cells: pa.Array) -> NDArray[np.bool_]:
    """(N - 1,), true where a cell differs from the one before it."""
    return differ(cells[1:], cells[:-1])


def differ(a: pa.Array, b: pa.Array) -> NDArray[np.bool_]:
    if pa.types.is_null(a.type):
        return np.zeros(len(a), dtype=bool)
    both_missing = pc.and_(a.is_null(nan_is_null=True), b.is_null(nan_is_null=True))
    unequal = pc.and_not(pc.not_equal(a, b).fill_null(True), both_missing)
    return unequal.to_numpy(zero_copy_only=False)
