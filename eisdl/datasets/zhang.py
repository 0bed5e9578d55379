"""Twelve Eunicell LR2032 coin cells, measured at full charge as they age."""

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd

from eisdl.datasets.catalog import folder_of
from eisdl.datasets.layout import assemble, find, matching, parsing
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

log = logging.getLogger(__name__)

_FILE = r"EIS_state_V_(?P<cell>(?P<temperature>\d+)C\d+)\.txt"
_CAPACITY_FILE = r"Capacity_data_(?P<cell>\d+C\d+)\.txt"
_POINTS = 60
_END_OF_LIFE = 80.0
# `cycle` numbers the spectra, and one was taken every second cycle.
_CYCLES_A_SPECTRUM = 2
# These two capacity files carry each other's names, as the authors' own training table shows.
_SWAPPED = {"25C02": "25C03", "25C03": "25C02"}


def load(folder: PathLike | None = None, *, capacity: bool = False) -> Spectra:
    """2,788 spectra of 60 points, labelled by `cell`, `cycle` and `temperature_c`.

    With `capacity`, 2,593 also have `capacity_mah`, and `soh` as a percentage of the cell's first
    capacity. `cycles_left` counts to the first SOH under 80%, which 25C04 never reaches.
    `load_dataset` and `data=zhang` turn it on. It is off here because a run that release
    0.1.0 stopped resumes only on the labels that it began with.
    """
    parts = [_read(path, match) for path, match in find("zhang", folder, _FILE).items()]
    spectra = assemble("zhang", parts, ["cell", "cycle"])
    return _with_capacity(spectra, folder_of("zhang", folder)) if capacity else spectra


def _with_capacity(spectra: Spectra, root: Path) -> Spectra:
    """Line i of a cell's file belongs to its cycle i. The files end before the spectra do."""
    tables = {}
    for path, match in matching(root, _CAPACITY_FILE).items():
        cell = _SWAPPED.get(match["cell"].upper(), match["cell"].upper())
        with parsing("zhang", path) as text:
            mah = np.array([float(line) for line in text.read().rstrip().splitlines()])
            if not len(mah) or not (np.isfinite(mah) & (mah > 0)).all():
                raise ValueError("it does not have a positive capacity on each line")
        cycle = np.arange(len(mah)) + 1
        soh = 100 * mah / mah[0]
        end = next(iter(cycle[soh < _END_OF_LIFE]), -1)
        left = np.where(cycle <= end, _CYCLES_A_SPECTRUM * (end - cycle), np.nan)
        tables[cell] = pd.DataFrame(
            {"cell": cell, "cycle": cycle, "capacity_mah": mah, "soh": soh, "cycles_left": left}
        )
    if lacking := set(spectra.labels["cell"]) - set(tables):
        log.warning(
            "zhang: %d cells have no capacity file, and so no soh. `eisdl data zhang` gets them.",
            len(lacking),
        )
    if not tables:
        return spectra
    labels = spectra.labels.merge(pd.concat(tables.values()), how="left", on=["cell", "cycle"])
    return Spectra(spectra.frequency_hz, spectra.z_ohm, labels)


def _read(path: Path, match: re.Match[str]) -> Spectra:
    cell = match["cell"].upper()
    with parsing("zhang", path) as text:
        # Only some files have the header line, which starts with "time/s".
        table = pd.read_csv(text, sep=r"\s+", header=None, comment="t", dtype=float).to_numpy()
        if len(table) % _POINTS:
            raise ValueError(f"its {len(table)} rows are not whole sweeps of {_POINTS} points")
        cycle, frequency_hz, real, minus_imag = table.T[1:5].reshape(4, -1, _POINTS)
        if (cycle != cycle[:, :1]).any():
            raise ValueError(f"its cycles do not have {_POINTS} points each")
        labels = {
            "spectrum": [f"{cell}_cycle{number:.0f}" for number in cycle[:, 0]],
            "cell": cell,
            "cycle": cycle[:, 0].astype(int),
            "temperature_c": float(match["temperature"]),
        }
        return Spectra.from_arrays(frequency_hz, real - 1j * minus_imag, labels)
