"""Twenty 12 V lead-acid batteries, from −40 °C to room temperature, on a Digatron tester."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from eisdl.datasets.layout import assemble, find, parsing
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

_SPECTRUM = r"Batch [AB]/(?P<series>-?\d+|RT\d)/(?P<measurement>\d+)_[^/]*EIS\d+\.csv"
_BATTERY = re.compile(r"^Comment,.*_([AB]\d\d)_", re.MULTILINE)
_SOC_STEP = 20 / 3


def load(folder: PathLike | None = None) -> Spectra:
    """122 spectra of 22 to 27 points, labelled by `cell`, nominal `soc` and `temperature_c`,
    which is missing at room temperature.
    """
    parts = [_read(path, match) for path, match in find("uct", folder, _SPECTRUM).items()]
    return assemble("uct", parts, ["cell", "temperature_c", "spectrum"])


def _read(path: Path, match: re.Match[str]) -> Spectra:
    series = match["series"].upper()
    with parsing("uct", path) as text:
        if not (battery := _BATTERY.search(text.getvalue())):
            raise ValueError("no Comment line names its battery")
        table = pd.read_csv(text, skiprows=29, dtype=str)
        # The other two channels measure the same battery.
        points = table.loc[table["Status"] == "EIS", ["ActFreq", "Zreal1", "Zimg1"]].astype(float)
        cell = battery[1]
        labels = {
            "spectrum": f"{cell}_{series}_{match['measurement']}",
            "cell": cell,
            "soc": round(100 - (int(cell[1:]) - 1) * _SOC_STEP, 2),
            "temperature_c": np.nan if series.startswith("RT") else float(series),
        }
        z_milliohm = points["Zreal1"].to_numpy() + 1j * points["Zimg1"].to_numpy()
        return Spectra.from_arrays(points["ActFreq"], z_milliohm / 1000, [labels])
