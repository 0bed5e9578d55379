"""Synthetic spectra at the points where their references were measured."""

import numpy as np
import pandas as pd

from eisdl.augment.references import References
from eisdl.augment.synthetic import Samples
from eisdl.spectra import Spectra

# One sample in this many stays on the grid, which is all that an exported network gets.
_ON_GRID = 8


def as_measured(references: References, samples: Samples, rng: np.random.Generator) -> Spectra:
    """Each sample on a reference's sweep, with that reference's misfit there.

    What the sample adds to that misfit is interpolated, and held at its last value past the grid.
    """
    circuit, grid_hz, sweeps = references.circuit, references.grid_hz, references.sweeps
    assert sweeps is not None
    # Half take another reference's sweep, so that no kind of cell is tied to one kind of sweep.
    other = rng.integers(len(sweeps), size=len(samples.reference))
    near = np.where(rng.random(len(other)) < 0.5, other, samples.reference)
    frequency_hz = sweeps.frequency_hz[near]
    with np.errstate(invalid="ignore"):
        misfit = sweeps.z_ohm / circuit.impedance(references.parameters, sweeps.frequency_hz)
    added = samples.z_ohm / circuit.impedance(samples.parameters, grid_hz)
    added -= (references.z_ohm / circuit.impedance(references.parameters, grid_hz))[near]
    points = np.arange(len(grid_hz))
    place = np.interp(np.log(np.nan_to_num(frequency_hz, nan=1.0)), np.log(grid_hz), points)
    below, above = (np.take_along_axis(added, x(place).astype(int), 1) for x in (np.floor, np.ceil))
    z = circuit.impedance(samples.parameters, frequency_hz)
    z *= misfit[near] + below + (above - below) * (place % 1)

    # The grid has no more points than the longest sweep.
    stays = rng.integers(_ON_GRID, size=len(z)) == 0
    frequency_hz[stays], z[stays] = np.nan, np.nan
    frequency_hz[stays, : len(points)], z[stays, : len(points)] = grid_hz, samples.z_ohm[stays]
    return Spectra(frequency_hz, z, pd.DataFrame({"spectrum": np.arange(len(z)).astype(str)}))
