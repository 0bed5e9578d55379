"""Thirty-one large NMC cells, measured from −10 to 25 °C as they age."""

import numpy as np
import pandas as pd

from eisdl.datasets.layout import assemble, find, note_copies, parsing
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

# The header rounds these to two digits.
_FREQUENCY_HZ = 10 ** (np.arange(45, -24, -1) / 10)


def load(folder: PathLike | None = None, *, drop_copies: bool = True) -> Spectra:
    """401 spectra of 69 points, labelled by `cell`, `soh`, `soc`, `temperature_c` and
    `paper_split` (`train` or `test`).

    Another 66 published rows share four spectra. Nothing says which row each was measured for,
    so all are left out unless `drop_copies` is false.
    """
    path = next(iter(find("nrel", folder, r"data\.csv")))
    with parsing("nrel", path) as text:
        table = pd.read_csv(text, dtype=float)
        labels = {
            "spectrum": [f"row{row:03d}" for row in range(len(table))],
            "cell": [f"{int(number):02d}" for number in table["seriesIdx"]],
            "soh": 100 * table["q"],
            "soc": (100 * table["soc_EIS"]).round(6),
            "temperature_c": table["TdegC_EIS"],
            "paper_split": np.where(table["isTest"], "test", "train"),
        }
        real, imag = (
            table[[f"{part}_{hz:.2g}Hz" for hz in _FREQUENCY_HZ]].to_numpy()
            for part in ("Zreal", "Zimag")
        )
        published = Spectra.from_arrays(_FREQUENCY_HZ, real + 1j * imag, labels)
    spectra = assemble("nrel", [published], ["spectrum"])

    groups = spectra.duplicate_groups()
    copies = np.bincount(groups)[groups] > 1
    note = f"nrel: {copies.sum()} rows share their spectrum with another row"
    return note_copies(spectra, copies, note, drop=drop_copies)
