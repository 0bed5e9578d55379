"""Tables and lists for the terminal."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS = 200


def as_text(table: "pd.DataFrame", *, digits: int = 6, upright: bool = True) -> str:
    """Numbers keep their significant digits, however small. One row may stand `upright`."""
    if len(table) > _MOST_ROWS:
        rest = f"The first {_MOST_ROWS} of {len(table):,} rows. Add -o FILE.csv for all."
        return f"{as_text(table.head(_MOST_ROWS), digits=digits)}\n{rest}"
    text = table.astype(object).where(table.notna(), "")
    text = text.map(lambda x: f"{x:.{digits}g}" if isinstance(x, float) else str(x))
    if upright and len(table) == 1:
        return text.T.to_string(header=False)
    return text.to_string(index=False)


def n_spectra(count: int) -> str:
    return "1 spectrum" if count == 1 else f"{count:,} spectra"


def listed(names: list[str]) -> str:
    """As in "a, b and c"."""
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last
