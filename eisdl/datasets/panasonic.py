"""One Panasonic NCR18650PF cell at five temperatures, measured with a Digatron tester."""

from pathlib import Path

import pandas as pd

from eisdl.datasets.layout import assemble, find, parsing
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

_SPECTRUM = r"(?P<temperature>-?\d+)degC/EIS/[^/]*_EIS\d+\.csv"
_CAPACITY_AH = 2.9


def load(folder: PathLike | None = None) -> Spectra:
    """58 spectra of 11 to 57 points, labelled by `cell`, `soc` and `temperature_c`."""
    files = find("panasonic", folder, _SPECTRUM)
    # The folder gives the temperature, because the chamber's own column reads 0 at 10 °C.
    parts = [_read(path, float(match["temperature"])) for path, match in files.items()]
    return assemble("panasonic", parts, ["temperature_c", "soc"])


def _read(path: Path, temperature_c: float) -> Spectra:
    with parsing("panasonic", path) as text:
        table = pd.read_csv(text, sep=";", skiprows=29, dtype=str)
        points = table[table["Status"] == "EIS"]
        points = points[["ActFreq", "Zreal1", "Zimg1", "AhAccu"]].astype(float)
        labels = {
            "spectrum": path.stem,
            "cell": "NCR18650PF",
            "soc": round(100 * (1 + points["AhAccu"].iloc[0] / _CAPACITY_AH), 1),
            "temperature_c": temperature_c,
        }
        z_milliohm = points["Zreal1"].to_numpy() + 1j * points["Zimg1"].to_numpy()
        return Spectra.from_arrays(points["ActFreq"], z_milliohm / 1000, [labels])
