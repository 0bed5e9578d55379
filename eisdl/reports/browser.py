"""The part of a report that steps through fits. This gathers its data; browser.js draws them."""

import base64
import gzip
import json
import math
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from plotly.offline import get_plotlyjs

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.parser import series_parts
from eisdl.fitting.curves import dropped_points
from eisdl.fitting.time_constants import QUANTITIES, relaxations
from eisdl.reports.page import Page
from eisdl.reports.parts import placed_parts
from eisdl.reports.schematic import schematic
from eisdl.spectra import Complexes, Floats, Spectra, natural_key
from eisdl.spectra.plots import ohm_unit

# These keep the file near 15 MB at most, and a step quick.
MOST_SPECTRA = 2000
MOST_POINTS = 150_000
_FEWEST_SPECTRA = 20
_CURVE_POINTS = 120
_PART_POINTS = 60
_LARGEST_SHORT = 2**15 - 1
_UNIT_NAMES = {
    "s^a/ohm": "sᵅ/Ω", "ohm*s^a": "Ω sᵅ", "ohm/s^0.5": "Ω/√s", "ohm": "Ω", "1": "", "exponent": "",
}  # fmt: skip


def unit_name(unit: str) -> str:
    return _UNIT_NAMES.get(unit, unit)


def add_browser(
    page: Page,
    spectra: Spectra,
    fits: pd.DataFrame,
    circuits: Sequence[str],
    network: pd.DataFrame | None = None,
) -> None:
    """`circuits` has one a row. `network` holds the unrefined answers, for a second curve."""
    rows, statement = sample(spectra, fits)
    if statement:
        page.text(statement)
    spectra, fits = spectra[rows], fits.iloc[rows]
    kinds, texts = pd.factorize(np.array([circuits[row] for row in rows], dtype=object))
    parsed = [Circuit(text) for text in texts]
    if network is not None:
        network = network.iloc[rows]
        fits = fits.assign(network_residual_pct=network["residual_pct"].to_numpy())
    tables = {"fit": fits} | ({} if network is None else {"network": network})
    values = [
        {name: table[each.parameter_names].to_numpy(float) for name, table in tables.items()}
        for each in parsed
    ]
    dropped = fits["dropped_hz"].tolist() if "dropped_hz" in fits else [None] * len(fits)
    size, unit = ohm_unit(spectra.z_ohm)
    curves = [
        _curves(
            *spectra.points(row),
            parsed[kind],
            {name: array[row] for name, array in values[kind].items()},
            dropped[row],
            size,
        )
        for row, kind in enumerate(kinds)
    ]
    cells = fits["cell"].dropna().unique() if "cell" in fits else []
    data = {
        "unit": unit,
        "positions": (rows + 1).tolist(),
        "columns": [_column(name, column) for name, column in fits.items()],
        "labels": [str(name) for name in spectra.labels],
        "cells": sorted(map(str, cells), key=natural_key),
        "circuits": [_circuit(each) for each in parsed],
        "kinds": kinds.tolist(),
        "curves": curves,
    }
    # With no < in it, no label can end the script element or open a comment.
    text = json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c")
    markup, script = (
        files("eisdl.reports").joinpath(name).read_text("utf-8")
        for name in ("browser.html", "browser.js")
    )
    page.embed(Template(markup).substitute(data=text, plotly=_plotly(), script=script))


def sample(spectra: Spectra, fits: pd.DataFrame) -> tuple[NDArray[np.intp], str]:
    """The rows to show, ascending, and what to tell the reader if they are not all."""
    affordable = int(MOST_POINTS / max(spectra.n_points.mean(), 1))
    count = min(MOST_SPECTRA, max(affordable, _FEWEST_SPECTRA))
    if len(fits) <= count:
        return np.arange(len(fits)), ""
    residual = fits["residual_pct"].to_numpy(float)
    worst = np.argsort(-residual, kind="stable")[: min(count // 10, np.isfinite(residual).sum())]
    rest = np.delete(np.arange(len(fits)), worst)
    rest = np.random.default_rng(0).permutation(rest)
    failed = rest[~fits["converged"].to_numpy(bool)[rest]][: count // 10]
    drawn = rest[~np.isin(rest, failed)][: count - len(worst) - len(failed)]
    more = f"{len(failed):,} more that did not converge, " if len(failed) else ""
    return np.sort(np.concatenate([worst, failed, drawn])), (
        f"The plots hold a sample, {count:,} of the {len(fits):,} spectra: the {len(worst):,} with "
        f"the largest residuals, {more}and {len(drawn):,} drawn at random. "
        "So poor fits are commoner here than in the batch."
    )


def _curves(
    frequency_hz: Floats,
    z_ohm: Complexes,
    circuit: Circuit,
    parameters: dict[str, Floats],
    dropped_hz: Any,
    unit_ohm: float,
) -> dict[str, Any]:
    """One spectrum's points, its residuals, and a smooth curve for each set of parameters."""
    order = np.argsort(frequency_hz, kind="stable")
    frequency_hz, z_ohm = frequency_hz[order], z_ohm[order]
    curves: dict[str, Any] = {"data": _packed(frequency_hz, z_ohm / unit_ohm)}
    if not len(frequency_hz):
        return curves
    smooth_hz = np.geomspace(frequency_hz[0], frequency_hz[-1], _CURVE_POINTS)
    with np.errstate(all="ignore"):
        for name, values in parameters.items():
            if np.isfinite(values).all():
                curves[name] = _packed(smooth_hz, circuit.impedance(values, smooth_hz) / unit_ohm)
        error = (z_ohm - circuit.impedance(parameters["fit"], frequency_hz)) / np.abs(z_ohm)
        if "fit" in curves:
            curves["residual"] = _packed(frequency_hz, 100 * error)
            part_hz = np.geomspace(frequency_hz[0], frequency_hz[-1], _PART_POINTS)
            curves["parts"] = _parts(circuit, parameters["fit"], part_hz, unit_ohm)
    return curves | {"dropped": dropped_points(frequency_hz, np.abs(error), dropped_hz)}


def _parts(circuit: Circuit, values: Floats, frequency_hz: Floats, unit_ohm: float) -> list[Any]:
    """Each part's size, and its points as 16-bit shares of that, which keeps the file small."""
    packed = []
    for z in placed_parts(circuit, values, frequency_hz) / unit_ohm:
        size = np.abs(z).max()
        if not 0 < size < np.inf:
            size, z = 1.0, np.empty(0, complex)
        shares = np.round(np.array([z.real, z.imag]) / size * _LARGEST_SHORT).astype("<i2")
        packed.append([float(f"{size / _LARGEST_SHORT:.7g}"), _base64(shares.tobytes())])
    return packed


def _packed(frequency_hz: Floats, z: Complexes) -> str:
    with np.errstate(over="ignore"):
        return _base64(np.array([frequency_hz, z.real, z.imag], dtype="<f4").tobytes())


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _column(name: object, column: pd.Series) -> dict[str, Any]:
    """JSON has no NaN or infinity: the first becomes null, and the second goes as text."""
    numeric = column.dtype.kind in "iuf" and name not in ("spectrum", "cell", "dropped_hz")
    values = [
        None if pd.isna(x) else x if numeric and math.isfinite(x) else str(x)
        for x in column.tolist()
    ]
    return {"name": str(name), "numeric": numeric, "values": values}


def _circuit(circuit: Circuit) -> dict[str, Any]:
    return {
        "text": circuit.text,
        "diagram": "data:image/svg+xml;base64," + _base64(schematic(circuit)),
        "parameters": list(
            zip(circuit.parameter_names, map(unit_name, circuit.units), strict=True)
        ),
        "parts": [str(part) for part in series_parts(circuit.tree)],
        "derived": [
            (f"{arc.name}_{end}", unit, [circuit.parameter_names[i] for i in arc.positions])
            for arc in relaxations(circuit)
            for end, unit in QUANTITIES.items()
        ],
    }


@cache
def _plotly() -> str:
    """plotly.js, compressed to two fifths of its size, since every run of a sweep has a copy."""
    return _base64(gzip.compress(get_plotlyjs().encode(), compresslevel=4, mtime=0))
