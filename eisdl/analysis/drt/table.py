"""From any batch of spectra to the DRT table. A spectrum with no answer is marked, not refused."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from eisdl.analysis.drt.grid import Counts, tau_s
from eisdl.analysis.drt.problem import Sweeps, batches
from eisdl.analysis.drt.resistances import Resistances, resistances
from eisdl.analysis.drt.solver import Z_90, Estimate, Solution, first_solution
from eisdl.errors import EisdlError, unknown_choice
from eisdl.fitting.linkk import MIN_FREQUENCIES, distinct_frequencies
from eisdl.fitting.misfit import is_misfit
from eisdl.fitting.solver import map_chunks
from eisdl.fitting.validity import validity
from eisdl.spectra import Floats, Spectra, residual_pct

Method = Callable[[Sweeps, Solution], Estimate]
Columns = dict[str, Any]

MOST_DECADES = 20
STATUSES = {
    "ok": "",
    "fails_lin_kk": "it breaks the Kramers-Kronig relations, so its γ may be an artefact",
    "too_few_points": f"it has fewer than {MIN_FREQUENCIES} distinct frequencies, and gets no γ",
    "unusable": f"it has an impedance of zero or spans over {MOST_DECADES} decades, and gets no γ",
}
_OK, _FAILS, _TOO_FEW, _UNUSABLE = range(len(STATUSES))
METHODS = ("network", "solver")
CURVES = ("tau_s", "gamma_ohm", "gamma_low_ohm", "gamma_high_ohm", "in_band")
# In one row for each arc that the spectrum needs: the top of its peak, if it has one.
PEAKS = ("peak_resistance_ohm", "peak_resistance_stderr_ohm")
# In the row of an arc that has none, since γ does not show its place or width.
SHOULDERS = ("shoulder_tau_s", "shoulder_width_decades")
RESISTANCES = tuple(
    f"r_{name}{end}_ohm" for name in ("ohmic", "polarisation") for end in ("", "_low", "_high")
)
FIGURES = (
    "status",
    "method",
    "r_inf_ohm",
    "inductance_h",
    "residual_pct",
    *RESISTANCES,
    "parts_residual_pct",
    "parts_misfit",
)
# A resistance is not determined if its 90% interval reaches further than this share of it.
_MOST_HALF_WIDTH = 0.25
# Its model is wrong if that leaves over this many times γ's residual, and over this many percent.
_WRONG_MULTIPLE, _WRONG_PCT = 8.0, 3.0
_CHUNK = 1000


def drt_table(
    spectra: Spectra, method: Method, further: Columns | None = None
) -> tuple[pd.DataFrame, Counts]:
    """A row for each spectrum and τ, and the number of the spectrum that each row belongs to.

    A spectrum with no answer has one row, which is empty but for its id, status and labels.
    `further` columns have a value a spectrum, and follow the labels.
    """
    spectra.require_some("find the DRT of")
    parts = map_chunks(lambda rows: _chunk(spectra[rows], method), len(spectra), _CHUNK, "DRT")
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    owner = np.repeat(np.arange(len(spectra)), joined.pop("nodes"))
    for name, choices in (("status", tuple(STATUSES)), ("method", METHODS)):
        joined[name] = pd.Series(choices).array.take(joined[name], allow_fill=True)
    further = further or {}
    labels = spectra.with_results(dict.fromkeys(joined, 0) | further).drop(columns=list(joined))
    columns = {"spectrum": labels.pop("spectrum").array.take(owner)}
    columns |= {name: joined[name] for name in CURVES}
    columns |= {name: joined[name].take(owner) for name in FIGURES}
    columns |= {name: joined[name] for name in (*PEAKS, *SHOULDERS)}
    columns |= {str(name): values.array.take(owner) for name, values in labels.items()}
    return pd.DataFrame(columns, copy=False), owner


def statuses(spectra: Spectra) -> Counts:
    """Numbers in `STATUSES`, as far as they can be told without a fit. 0 is `ok`."""
    frequency, modulus = np.sort(spectra.frequency_hz, axis=1), np.abs(spectra.z_ohm)
    distinct = distinct_frequencies(frequency)
    extreme = np.zeros(len(spectra), bool)
    for x in (frequency, modulus):
        extreme |= np.fmin.reduce(x, axis=1) <= np.fmax.reduce(x, axis=1) / 10.0**MOST_DECADES
    return np.select([distinct < MIN_FREQUENCIES, extreme], [_TOO_FEW, _UNUSABLE], _OK)


def first_rows(owner: Counts) -> Counts:
    """Each spectrum's first row in the table."""
    return np.flatnonzero(np.diff(owner, prepend=-1))


def map_labels(spectra: Spectra, by: str | None = None) -> list[str]:
    """The labels to map γ against: `by`, or else those of SOC, cycle and temperature that vary."""

    def varies(name: str) -> bool:
        return name in spectra.labels and numbers(spectra.labels[name]).nunique() > 1

    if by is None:
        return [name for name in ("soc", "cycle", "temperature_c") if varies(name)]
    if by not in spectra.labels:
        raise unknown_choice("label", by, list(spectra.labels))
    if not varies(by):
        raise EisdlError(f"The label {by} has fewer than two numbers. Choose another for the map.")
    return [by]


def numbers(label: pd.Series) -> pd.Series:
    values = pd.to_numeric(label, errors="coerce").astype(float)
    return values.where(np.isfinite(values))


def _chunk(spectra: Spectra, method: Method) -> Columns:
    count = len(spectra)
    out: Columns = {name: np.full(count, np.nan) for name in FIGURES[2:]}
    out |= {"status": statuses(spectra), "method": np.full(count, -1), "nodes": np.ones(count, int)}
    out["parts_misfit"] = np.zeros(count, bool)
    waiting, solved = list(batches(spectra, np.flatnonzero(out["status"] == _OK))), []
    while waiting:
        rows = waiting.pop()
        try:
            figures, curves = _solve(spectra[rows], method)
        except (np.linalg.LinAlgError, FloatingPointError):
            if len(rows) > 1:
                waiting += np.array_split(rows, 2)
            else:
                out["status"][rows] = _UNUSABLE
            continue
        for name, values in figures.items():
            out[name][rows] = values
        solved.append((rows, curves))
    starts, total = np.cumsum(out["nodes"]) - out["nodes"], out["nodes"].sum()
    out |= {name: np.full(total, False if name == "in_band" else np.nan) for name in CURVES}
    out |= {name: np.full(total, np.nan) for name in (*PEAKS, *SHOULDERS)}
    for rows, curves in solved:
        places = starts[rows, None] + np.arange(out["nodes"][rows[0]])
        for name, values in zip((*CURVES, *PEAKS, *SHOULDERS), curves, strict=True):
            out[name][places] = values
    return out


def _solve(spectra: Spectra, method: Method) -> tuple[Columns, list[np.ndarray]]:
    sweeps = Sweeps.of(spectra)
    solution = first_solution(sweeps)
    *gammas, names = method(sweeps, solution)
    if not np.isfinite(gammas).all():
        raise FloatingPointError
    series, z_fit = sweeps.rebuild(solution.problem, gammas[0])
    series *= sweeps.unit_ohm
    nodes = len(sweeps.basis.widths)
    checked = validity(spectra.window())
    figures = {
        "status": np.where(checked.fails, _FAILS, _OK),
        "method": names == METHODS[1],
        "nodes": nodes,
        "r_inf_ohm": series[:, 0],
        "inductance_h": series[:, 1] * tau_s(sweeps.first),
        "residual_pct": residual_pct(z_fit, np.where(sweeps.measured, sweeps.z, np.nan)),
    }
    found = resistances(sweeps, gammas[0], z_fit, solution.weights)
    # The parts' model is plainly wrong, so none of its values is given.
    wrong = found.residual_pct > np.maximum(_WRONG_MULTIPLE * figures["residual_pct"], _WRONG_PCT)
    figures |= _resistance_columns(found, sweeps.unit_ohm[:, 0], wrong)
    figures["parts_misfit"] = wrong | is_misfit(found.residual_pct, checked)
    peaks = np.where(wrong[:, None], np.nan, found.peaks * sweeps.unit_ohm)
    shoulder_tau, shoulder_width = np.where(wrong[:, None], np.nan, found.shoulders)
    tau = tau_s(sweeps.first[:, None] + np.arange(nodes))
    curves = [tau, *(x * sweeps.unit_ohm for x in gammas), sweeps.in_band]
    return figures, [*curves, *peaks, shoulder_tau * tau[:, :1], shoulder_width]


def _resistance_columns(found: Resistances, unit_ohm: Floats, wrong: np.ndarray) -> Columns:
    """A value is NaN where the band does not determine it, or where its model is `wrong`."""
    columns = {"parts_residual_pct": found.residual_pct}
    for name, (value, stderr) in ("ohmic", found.ohmic), ("polarisation", found.polarisation):
        value, half_width = value * unit_ohm, Z_90 * stderr * unit_ohm
        low = np.where(value > 0, np.maximum(value - half_width, 0), value - half_width)
        columns[f"r_{name}_ohm"] = np.where(
            half_width <= _MOST_HALF_WIDTH * np.abs(value), value, np.nan
        )
        columns[f"r_{name}_low_ohm"], columns[f"r_{name}_high_ohm"] = low, value + half_width
    columns["r_polarisation_ohm"][found.unbounded] = np.nan
    columns["r_polarisation_high_ohm"][found.unbounded | found.blocking] = np.inf
    for name in RESISTANCES:
        columns[name][wrong] = np.nan
    return columns
