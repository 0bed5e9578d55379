"""Eleven 600 mAh LFP cells, measured with a Hioki BT4560."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from eisdl.datasets.catalog import folder_of
from eisdl.datasets.layout import assemble, find, matching, note_copies, parsing
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

_SPECTRUM = r"(?P<cell>B\d+)/EIS[^/]*/Test_(?P<test>\d+)/Hioki/[^/]*_SoC_(?P<soc>\d+)_[^/]*\.csv"
_CAPACITY = r"(?P<cell>B\d+)/Capacity[^/]*/[^/]*\.csv"


def load(folder: PathLike | None = None, *, drop_copies: bool = False) -> Spectra:
    """440 spectra of 28 points, labelled by `cell`, `cycle` (the test), `soc`, `temperature_c`
    and, where the capacity files are present, `capacity_mah`.

    As published, test 2 of B01 is a copy of test 1 of B04. `drop_copies` leaves the former out.
    """
    parts = [_read(path, match) for path, match in find("lfp", folder, _SPECTRUM).items()]
    spectra = assemble("lfp", parts, ["cell", "cycle", "soc"])
    labels = spectra.labels
    capacity_files = matching(folder_of("lfp", folder), _CAPACITY)
    if capacity := {m["cell"].upper(): _capacity_mah(path) for path, m in capacity_files.items()}:
        labels["capacity_mah"] = labels["cell"].map(capacity)

    suspect = ((labels["cell"] == "B01") & (labels["cycle"] == 2)).to_numpy()
    groups = spectra.duplicate_groups()
    copies = suspect & np.isin(groups, groups[~suspect])
    note = f"lfp: {copies.sum()} spectra of B01/Test_2 are copies of B04/Test_1"
    return note_copies(spectra, copies, note, drop=drop_copies)


def _read(path: Path, match: re.Match[str]) -> Spectra:
    cell, test, soc = match["cell"].upper(), int(match["test"]), int(match["soc"])
    with parsing("lfp", path) as text:
        table = pd.read_csv(text, dtype=float)
        labels = {
            "spectrum": f"{cell}_test{test}_soc{soc}",
            "cell": cell,
            "cycle": test,
            "soc": float(soc),
            "temperature_c": table["T(deg C)"].median(),
        }
        z = table["R(ohm)"].to_numpy() + 1j * table["X(ohm)"].to_numpy()
        return Spectra.from_arrays(table["Frequency(Hz)"], z, [labels])


def _capacity_mah(path: Path) -> float:
    """The integral of the discharge current; the header's own figure is rounded."""
    with parsing("lfp", path) as text:
        table = pd.read_csv(text, skiprows=10, dtype=float)
        return round(float(np.trapezoid(table["Cur(A)"], table["Time(S)"])) / 3.6, 2)
