"""Which datasets exist, whose they are and where they live."""

import importlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import platformdirs

from eisdl.errors import EisdlError, require_type
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

_GITHUB = "https://raw.githubusercontent.com"


@dataclass(frozen=True)
class Source:
    """A public dataset. `mirror` is the address that each file's path is appended to.

    `optional` gives the mirror of each subfolder that the dataset can be loaded without.
    `load_dataset` passes `defaults` to the loader.
    """

    content: str
    credit: str
    doi: str
    spectra: int
    mirror: str
    optional: dict[str, str] = field(default_factory=dict)
    defaults: dict[str, Any] = field(default_factory=dict)


PUBLIC = {
    "perugia": Source(
        "4 Samsung ICR18650-26J cells, 10 SOC levels",
        "Buchicchio, De Angelis, Santoni and Carbone",
        "10.17632/mbv3bx847g",
        240,
        f"{_GITHUB}/electrical-and-electronic-measurement/ml-4-measurement/"
        "7cae40f16baf6623f07f732335fd95651e5f596d/datasets/EIS-vs-SOC-may2022/",
    ),
    "lfp": Source(
        "11 LFP cells, 20 SOC levels",
        "Mustafa, Bourelly, Vitelli, Milano, Molinara and Ferrigno",
        "10.17632/cb887gkmxw",
        440,
        f"{_GITHUB}/nikolasovanj/VP_Projekat/34090c2629167ce8ac9bcb26eea154ebbba331b5/Dataset/",
    ),
    "panasonic": Source(
        "1 Panasonic NCR18650PF cell, 5 temperatures",
        "Kollmeyer",
        "10.17632/wykht8y7tg",
        58,
        f"{_GITHUB}/fededc88/Panasonic-18650PF-Data/6d720489c9b5b95624e448d44e8e2c0e48bdacaf/",
    ),
    "zhang": Source(
        "12 LR2032 coin cells as they age, with SOH",
        "Zhang, Tang, Zhang, Wang, Stimming and Lee",
        "10.5281/zenodo.3633835",
        2788,
        f"{_GITHUB}/NREL/battery_capacity_from_eis/"
        "53a2b62f299991484460bd45e9ae79347bb19097/data/Zhang2020/EIS/",
        optional={
            "capacity": f"{_GITHUB}/Battery-Degradation-Rolston-Lab/LIB-EIS-ML/"
            "c9bff9079b5f5dacdf5d50cb1fa8a528b5183c6f/"
            "battery_gpytorch_rtx4060/battery_gpytorch/data/"
        },
        defaults={"capacity": True},
    ),
    "nrel": Source(
        "31 large NMC cells as they age, with SOH",
        "Gasper, Schiek, Smith, Shimonishi and Yoshida",
        "10.1016/j.xcrp.2022.101184",
        467,
        f"{_GITHUB}/NREL/battery_capacity_from_eis/53a2b62f299991484460bd45e9ae79347bb19097/data/",
    ),
    "uct": Source(
        "20 lead-acid batteries, -40 C to room temperature",
        "UCT MARiS",
        "10.5281/zenodo.14981233",
        122,
        f"{_GITHUB}/UCT-MARiS/SISPS-EXP-SOC-DATA/8e3ea10ac69cd215c1dd2a2225ee6c394a7cabb6/EIS/",
    ),
}

SIMULATED = {
    "lead_acid": "simulated lead-acid batteries",
    "liion_sim": "simulated lithium-ion cells with SOC labels",
}


def load_dataset(name: str, **options: Any) -> Spectra:
    """Load a dataset by name. `options` go to its loader, `eisdl.datasets.<name>.load`.

    A public dataset is read from its `folder` option, else `$EISDL_DATA_DIR/<name>`, else the
    user's cache. Loading never downloads.
    """
    require_type("name", name, str)
    if name not in PUBLIC and name not in SIMULATED:
        raise EisdlError(
            f"There is no dataset {name!r}. Choose from {', '.join([*PUBLIC, *SIMULATED])}."
        )
    defaults = PUBLIC[name].defaults if name in PUBLIC else {}
    return importlib.import_module(f"eisdl.datasets.{name}").load(**defaults | options)


def folder_of(name: str, folder: PathLike | None = None) -> Path:
    require_type("folder", folder, os.PathLike, optional=True)
    if folder is not None:
        return Path(folder).expanduser()
    root = os.environ.get("EISDL_DATA_DIR") or platformdirs.user_cache_dir("eisdl")
    return Path(root).expanduser() / name
