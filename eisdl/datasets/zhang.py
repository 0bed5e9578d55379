"""Twelve Eunicell LR2032 coin cells, measured at full charge as they age."""

import re
from pathlib import Path

import pandas as pd

from eisdl.datasets.layout import assemble, find, parsing
from eisdl.files import PathLike
from eisdl.spectra import Spectra

_FILE = r"EIS_state_V_(?P<cell>(?P<temperature>\d+)C\d+)\.txt"
_POINTS = 60


def load(folder: PathLike | None = None) -> Spectra:
    """2,788 spectra of 60 points, labelled by `cell`, `cycle` and `temperature_c`."""
    parts = [_read(path, match) for path, match in find("zhang", folder, _FILE).items()]
    return assemble("zhang", parts, ["cell", "cycle"])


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
