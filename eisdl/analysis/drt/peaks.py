"""The peaks in a DRT table, for all its spectra at once."""

from typing import Any

import numpy as np
import pandas as pd

from eisdl.analysis.drt.grid import PER_DECADE, STEP, Counts
from eisdl.analysis.drt.table import CURVES, FIGURES, first_rows
from eisdl.errors import EisdlError, require_type

# A peak with less of its spectrum's peaks' total resistance is not listed.
_LEAST_SHARE = 0.01
# Nor is one with less of R∞, or a plain resistor would have dozens.
_ROUNDING = 1e-6
_PEAKS_IN_A_ROW = 4


def drt_peaks(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each peak of `eisdl.drt`'s table that lies in the band, fastest first.

    `resistance_ohm` is the area between the peak's valleys or zeros, and is negative for an
    inductive loop. `width_decades` is the full width at half height, cut off at a higher valley.
    `significant` says that the 90% band at its top excludes zero.
    """
    require_type("table", table, pd.DataFrame)
    if missing := [name for name in ("spectrum", *CURVES, "r_inf_ohm") if name not in table]:
        raise EisdlError(f"The table has no column {missing[0]}. Give what eisdl.drt returned.")
    ids, tau = table["spectrum"].to_numpy(), table["tau_s"].to_numpy(float)
    same = (ids[1:] == ids[:-1]) & np.isclose(np.diff(np.log(tau)), STEP, rtol=0.01)
    tops, columns = _peaks(table, np.cumsum(np.r_[False, ~same])[: len(table)])
    rest = [name for name in table if name not in ("spectrum", *CURVES, *FIGURES[1:])]
    found = table.iloc[tops].reset_index(drop=True)
    labels = found[rest].rename(columns={name: f"label_{name}" for name in columns})
    return pd.concat([found["spectrum"], pd.DataFrame(columns), labels], axis=1)


def spectrum_rows(table: pd.DataFrame, owner: Counts) -> dict[str, Any]:
    """Columns with a value a spectrum: its figures, and its largest peaks, fastest first."""
    first = first_rows(owner)
    tops, columns = _peaks(table, owner)
    peaks = pd.DataFrame(columns, index=owner[tops])
    out = {name: table[name].array.take(first) for name in FIGURES}
    out["peaks"] = np.bincount(owner[tops], minlength=len(first))
    size = peaks["resistance_ohm"].abs().groupby(level=0).rank(method="first", ascending=False)
    peaks = peaks[size.to_numpy() <= _PEAKS_IN_A_ROW]
    place = peaks.groupby(level=0).cumcount().to_numpy()
    for number in range(_PEAKS_IN_A_ROW):
        chosen = peaks[place == number].reindex(range(len(first)))
        for name in ("tau_s", "resistance_ohm", "width_decades"):
            out[f"peak{number + 1}_{name}"] = chosen[name].to_numpy()
    return out


def _peaks(table: pd.DataFrame, owner: Counts) -> tuple[Counts, dict[str, np.ndarray]]:
    """The table's row at the top of each peak, and the peaks' columns."""
    tau, gamma, low, high, inside = (table[name].to_numpy(float) for name in CURVES)
    gamma = np.nan_to_num(gamma)
    size = np.abs(gamma)
    # Work on the intervals between nodes. A lobe is a run of them that rises and then falls.
    real = owner[1:] == owner[:-1]
    joined = real & (np.sign(gamma[1:]) == np.sign(gamma[:-1]))
    rising = size[1:] > size[:-1]
    begins = np.ones_like(joined)
    begins[1:] = ~joined[1:] | ~joined[:-1] | (rising[1:] & ~rising[:-1])
    lobe = np.cumsum(begins) - 1
    areas = STEP * real * (gamma[1:] + gamma[:-1]) / 2
    tops = 1 + np.flatnonzero(joined[:-1] & joined[1:] & rising[:-1] & ~rising[1:])
    tops = tops[inside[tops] > 0]
    resistance = np.bincount(lobe, areas)[lobe[tops]]
    total = np.bincount(owner[tops], np.abs(resistance))[owner[tops]]
    kept = np.abs(resistance) >= _LEAST_SHARE * total
    kept &= np.abs(resistance) >= _ROUNDING * np.abs(table["r_inf_ohm"].to_numpy(float)[tops])
    tops, resistance = tops[kept], resistance[kept]

    before, at, after = (np.log(size[tops + step]) for step in (-1, 0, 1))
    shift = 0.5 * (before - after) / np.minimum(before - 2 * at + after, -1e-12)
    half = np.zeros(len(lobe))
    half[lobe[tops]] = size[tops] / 2
    rise = np.maximum(np.abs(np.diff(size)), 1e-9 * half[lobe] + 1e-300)
    above = (np.maximum(size[1:], size[:-1]) - half[lobe]).clip(0, rise) / rise
    return tops, {
        "peak": 1 + np.arange(len(tops)) - np.searchsorted(owner[tops], owner[tops]),
        "tau_s": tau[tops] * np.exp(STEP * shift),
        "resistance_ohm": resistance,
        "width_decades": np.bincount(lobe, above)[lobe[tops]] / PER_DECADE,
        "gamma_ohm": gamma[tops],
        "significant": np.sign(low[tops]) == np.sign(high[tops]),
    }
