"""Four Samsung ICR18650-26J cells, measured at the University of Perugia."""

import numpy as np
import pandas as pd

from eisdl.datasets.layout import assemble, find, parsing
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike


def load(folder: PathLike | None = None) -> Spectra:
    """240 spectra of 14 points, labelled by `cell`, `cycle` (the discharge) and `soc`."""
    path = next(iter(find("perugia", folder, r"frequencies\.csv")))
    with parsing("perugia", path) as text:
        grid = pd.read_csv(text, index_col="FREQUENCY_ID")["FREQUENCY_VALUE"].astype(float)

    path = next(iter(find("perugia", folder, r"impedance\.csv")))
    with parsing("perugia", path) as text:
        table = pd.read_csv(text, dtype={"MEASURE_ID": str, "BATTERY_ID": str})
        table["z"] = [complex(literal) for literal in table["IMPEDANCE_VALUE"]]
        wide = table.pivot(
            index=["BATTERY_ID", "MEASURE_ID", "SOC"], columns="FREQUENCY_ID", values="z"
        )
        labels = [
            {
                "spectrum": f"{measure}_soc{soc}",
                "cell": cell,
                "cycle": int(measure.split("_")[1]),
                "soc": float(soc),
            }
            for cell, measure, soc in wide.index
        ]
        spectra = Spectra.from_arrays(grid.loc[wide.columns], np.asarray(wide), labels)
    return assemble("perugia", [spectra], ["cell", "cycle", "soc"])
