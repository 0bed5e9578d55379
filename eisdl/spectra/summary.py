"""The table that a notebook shows for spectra."""

from html import escape

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MOST_LABELS = 30
_EXAMPLES = 4


def summary_html(
    frequency_hz: NDArray[np.float64], z_ohm: NDArray[np.complex128], labels: pd.DataFrame
) -> str:
    """The range of the (N, F) points, and of each label."""
    measured = ~np.isnan(frequency_hz)
    rows = []
    if measured.any():
        rows += [
            ("points", _span(measured.sum(axis=1))),
            ("frequency", f"{_span(frequency_hz)} Hz"),
            ("|Z|", f"{_span(np.abs(z_ohm))} Ω"),
        ]
    rows += [(str(name), _values(x)) for name, x in labels.iloc[:, :MOST_LABELS].items()]
    if (more := labels.shape[1] - MOST_LABELS) > 0:
        rows.append(("…", f"{more:,} more labels"))
    # The class keeps Jupyter from typesetting what stands between two dollar signs.
    return (
        '<table class="tex2jax_ignore mathjax_ignore"><tr><th colspan="2" style="text-align:left">'
        f"{len(labels):,} {'spectrum' if len(labels) == 1 else 'spectra'}</th></tr>"
        + "".join(
            f'<tr><th>{escape(name)}</th><td style="text-align:left">{escape(text)}</td></tr>'
            for name, text in rows
        )
        + "</table>"
    )


def _span(values: NDArray[np.number]) -> str:
    low, high = f"{np.nanmin(values):.5g}", f"{np.nanmax(values):.5g}"
    return low if low == high else f"{low} to {high}"


def _values(label: pd.Series) -> str:
    known = label.dropna()
    if known.empty:
        return "no values"
    if label.dtype.kind in "iuf":
        count, text = known.nunique(), _span(known.to_numpy(dtype=float))
    else:
        distinct = known.astype(str).unique()
        count = len(distinct)
        text = ", ".join(word[:40] for word in distinct[:_EXAMPLES])
        text += ", …" if count > _EXAMPLES else ""
    notes = [f"{count:,} values"] if count > 1 else []
    if missing := len(label) - len(known):
        notes.append(f"{missing:,} missing")
    return f"{text} ({', '.join(notes)})" if notes else text
