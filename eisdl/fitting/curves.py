"""The fitted impedance at each measured point, from a table of fits."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError, require_type
from eisdl.fitting.problem import NEAR_ZERO
from eisdl.spectra import Floats, Spectra
from eisdl.writing.tables import POINT_COLUMNS

_POINTS_PER_PART = 250_000


def fitted_curves(
    spectra: Spectra, fits: pd.DataFrame, circuit: str | Circuit | None = None
) -> pd.DataFrame:
    """The spectra table, with the fit at each point in `z_real_fit_ohm` and `z_imag_fit_ohm`.

    `fits` is what `fit` or an ECM model's `predict` returned for these spectra; one with a
    `circuit` column needs no `circuit`. Points in its `dropped_hz` are left out.
    """
    require_type("spectra", spectra, Spectra)
    require_type("fits", fits, pd.DataFrame)
    return pd.concat(curve_parts(spectra, fits, circuit), ignore_index=True)


def curve_parts(
    spectra: Spectra, fits: pd.DataFrame, circuit: str | Circuit | None
) -> Iterator[pd.DataFrame]:
    """`fitted_curves` in parts of bounded size."""
    spectra.require_some("give curves for")
    circuits = circuits_of(spectra, fits, circuit)
    step = max(_POINTS_PER_PART // spectra.z_ohm.shape[1], 1)
    for start in range(0, len(spectra), step):
        rows = slice(start, start + step)
        yield _curves(spectra[rows], fits.iloc[rows], circuits[rows])


def circuits_of(spectra: Spectra, fits: pd.DataFrame, circuit: str | Circuit | None) -> list[str]:
    """Each row's circuit, once it is sure that these are its fits to these spectra."""
    if circuit is not None and str(circuit).lower() not in ("auto", "best"):
        circuits = [str(circuit)] * len(fits)
    elif "circuit" in fits:
        circuits = fits["circuit"].tolist()
    else:
        raise EisdlError("Name the circuit that these fits belong to.")
    for text in dict.fromkeys(circuits):
        for name in ("spectrum", *Circuit(text).parameter_names, "residual_pct", "converged"):
            if name not in fits:
                raise EisdlError(f"These are not fits of {text}: they have no column {name}.")
    if not circuits or not np.array_equal(fits["spectrum"], spectra.labels["spectrum"]):
        raise EisdlError("The fits do not belong to these spectra: their ids differ.")
    return circuits


def dropped_points(frequency_hz: Floats, error: Floats, listed: Any) -> list[int]:
    """The points at the listed, rounded frequencies. Of repeats, the one furthest from the fit."""
    points: list[int] = []
    for word in [] if pd.isna(listed) else str(listed).split():
        distance = np.abs(frequency_hz / float(word) - 1)
        distance[points] = np.inf
        nearest = int(np.lexsort((-error, distance))[0])
        if distance[nearest] < 0.01:
            points.append(nearest)
    return points


def _curves(spectra: Spectra, fits: pd.DataFrame, circuits: list[str]) -> pd.DataFrame:
    frequency_hz, z = spectra.frequency_hz, spectra.z_ohm
    z_fit = np.empty(z.shape, np.complex128)
    kinds, texts = pd.factorize(np.array(circuits, dtype=object))
    for kind, circuit in enumerate(map(Circuit, texts)):
        rows = kinds == kind
        parameters = fits[circuit.parameter_names].to_numpy(float)[rows]
        # As in the solver, so that a short circuit divides by no zero.
        z_fit[rows] = circuit.impedance(np.maximum(parameters, NEAR_ZERO), frequency_hz[rows])
    keep = spectra.mask.copy()
    for row, listed in enumerate(fits.get("dropped_hz", ())):
        if listed != "":
            error = np.abs(z_fit[row] - z[row])
            keep[row, dropped_points(frequency_hz[row], error, listed)] = False

    z, z_fit = z[keep], z_fit[keep]
    columns = dict(zip(POINT_COLUMNS, (frequency_hz[keep], z.real, z.imag), strict=True))
    columns |= {"z_real_fit_ohm": z_fit.real, "z_imag_fit_ohm": z_fit.imag}
    # With no results of its own, this only renames the labels that are named like a column.
    labels = spectra.with_results(dict.fromkeys(columns)).drop(columns=list(columns))
    labels = labels.take(np.nonzero(keep)[0]).reset_index(drop=True)
    return pd.DataFrame({"spectrum": labels.pop("spectrum"), **columns, **labels}, copy=False)
