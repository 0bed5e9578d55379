"""The peaks in a DRT table, for all its spectra at once."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from eisdl.analysis.drt.grid import STEP, Counts
from eisdl.analysis.drt.lobes import Lobes, lobes
from eisdl.analysis.drt.table import CURVES, FIGURES, PEAKS, SHOULDERS, first_rows
from eisdl.analysis.drt.tracking import processes
from eisdl.errors import EisdlError, require_type

MIN_SHARE = 0.01
# A peak with less of R∞ is not listed, or a plain resistor would have dozens.
_ROUNDING = 1e-6
_PEAKS_IN_A_ROW = 4


def drt_peaks(table: pd.DataFrame, *, min_share: float = MIN_SHARE) -> pd.DataFrame:
    """A row for each peak of `eisdl.drt`'s table that lies in the band, fastest first.

    A peak is `significant` if the spectrum cannot be fitted without it. It then has a fitted
    `resistance_ohm` with an error, and a `process`, which is its number through the whole batch.
    A loop's resistance is negative. A `shoulder` is such an arc with no maximum of its own in γ.
    `misfit` marks the peaks of a spectrum that they fit poorly. Peaks with under `min_share` of
    their spectrum's peaks' total resistance are left out.
    """
    require_type("table", table, pd.DataFrame)
    check_share(min_share)
    if missing := [name for name in ("spectrum", *CURVES, "r_inf_ohm") if name not in table]:
        raise EisdlError(f"The table has no column {missing[0]}. Give what eisdl.drt returned.")
    ids, tau = table["spectrum"].to_numpy(), table["tau_s"].to_numpy(float)
    same = (ids[1:] == ids[:-1]) & np.isclose(np.diff(np.log(tau)), STEP, rtol=0.01)
    owner = np.cumsum(np.r_[False, ~same])[: len(table)]
    tops, columns = _peaks(table, owner, min_share)
    needed, process = columns["significant"], pd.Series(pd.NA, range(len(tops)), dtype="Int64")
    # Under a shoulder, γ may be pulled below zero by the leads.
    height = np.copysign(columns["gamma_ohm"], columns["resistance_ohm"])
    given = owner[tops], columns["tau_s"], height, columns["width_decades"]
    process[needed] = processes(*(array[needed] for array in given))
    peaks = pd.DataFrame(columns).assign(process=process)
    results = "spectrum", *CURVES, *PEAKS, *SHOULDERS, *FIGURES[1:]
    rest = [name for name in table if name not in results]
    found = table.iloc[tops].reset_index(drop=True)
    # A table that an earlier release wrote has no verdict.
    peaks["misfit"] = found.get("parts_misfit", pd.Series(pd.NA, found.index, dtype="boolean"))
    labels = found[rest].rename(columns={name: f"label_{name}" for name in peaks})
    return pd.concat([found["spectrum"], peaks, labels], axis=1)


def check_share(min_share: float) -> None:
    if not (isinstance(min_share, Real) and 0 <= float(min_share) < 1):
        raise EisdlError(
            f"The least share of a peak is {min_share}, but must be from 0 to under 1."
        )


def spectrum_rows(table: pd.DataFrame, owner: Counts) -> dict[str, Any]:
    """Columns with a value a spectrum: its figures and largest significant peaks, fastest first."""
    first = first_rows(owner)
    tops, columns = _peaks(table, owner, MIN_SHARE)
    peaks = pd.DataFrame(columns, index=owner[tops])[columns["significant"]]
    out = {name: table[name].array.take(first) for name in FIGURES}
    out["peaks"] = np.bincount(peaks.index, minlength=len(first))
    size = peaks["resistance_ohm"].abs().groupby(level=0).rank(method="first", ascending=False)
    peaks = peaks[size.to_numpy() <= _PEAKS_IN_A_ROW]
    place = peaks.groupby(level=0).cumcount().to_numpy()
    for number in range(_PEAKS_IN_A_ROW):
        chosen = peaks[place == number].reindex(range(len(first)))
        for name in ("tau_s", "resistance_ohm", "width_decades"):
            out[f"peak{number + 1}_{name}"] = chosen[name].to_numpy()
    return out


def _peaks(
    table: pd.DataFrame, owner: Counts, min_share: float
) -> tuple[Counts, dict[str, np.ndarray]]:
    """The table's row at the top of each peak, and the peaks' columns."""
    tau, gamma, low, high, inside = (table[name].to_numpy(float) for name in CURVES)
    found = lobes(np.nan_to_num(gamma), owner)
    found = found.take(inside[found.top] > 0)
    found, shoulder = _with_shoulders(found, table)
    if {*PEAKS} <= {*table}:
        fitted, stderr = (table[name].to_numpy(float)[found.top] for name in PEAKS)
        significant = ~np.isnan(fitted)
    else:
        # A table that an earlier release wrote has only γ and its band to go by.
        fitted, stderr = found.area, np.full(len(found.top), np.nan)
        significant = np.sign(low[found.top]) == np.sign(high[found.top])
    resistance = np.where(significant, fitted, found.area)
    total = np.bincount(owner[found.top], np.abs(resistance))[owner[found.top]]
    least = _ROUNDING * np.abs(table["r_inf_ohm"].to_numpy(float)[found.top])
    kept = np.abs(resistance) >= np.maximum(min_share * total, least)
    found, resistance = found.take(kept), resistance[kept]
    tops, tau_s = found.top, tau[found.top] * np.exp(STEP * found.shift)
    return tops, {
        "peak": 1 + np.arange(len(tops)) - np.searchsorted(owner[tops], owner[tops]),
        "tau_s": tau_s,
        "resistance_ohm": resistance,
        "width_decades": found.width_decades,
        "gamma_ohm": gamma[tops],
        "significant": significant[kept],
        "resistance_stderr_ohm": stderr[kept],
        "frequency_hz": 1 / (2 * np.pi * tau_s),
        "capacitance_f": tau_s / resistance,
        "shoulder": shoulder[kept],
    }


def _with_shoulders(found: Lobes, table: pd.DataFrame) -> tuple[Lobes, np.ndarray]:
    """The lobes and the table's shoulders, in the order of τ, and which are shoulders."""
    if not {*SHOULDERS, *PEAKS} <= {*table}:
        return found, np.zeros(len(found.top), bool)
    tau, width = (table[name].to_numpy(float) for name in SHOULDERS)
    rows = np.flatnonzero(~np.isnan(tau))
    shift = np.log(tau[rows] / table["tau_s"].to_numpy(float)[rows]) / STEP
    shoulders = Lobes(rows, shift, table[PEAKS[0]].to_numpy(float)[rows], width[rows])
    both = Lobes._make(np.r_[pair] for pair in zip(shoulders, found, strict=True))
    # Where both have one row, the first is kept: a maximum there is one that no arc needed.
    order = np.unique(both.top, return_index=True)[1]
    order = order[np.argsort((both.top + both.shift)[order], kind="stable")]
    return both.take(order), order < len(rows)
