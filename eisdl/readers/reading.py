"""`read`: files and folders to one `Spectra`."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from eisdl.files import PathLike
from eisdl.readers.duplicates import report_duplicates
from eisdl.readers.registry import read_file
from eisdl.readers.source import Source
from eisdl.spectra import Spectra

logger = logging.getLogger(__name__)


def read(
    paths: PathLike | Sequence[PathLike],
    *,
    columns: str | Mapping[str, str | int] | None = None,
    unit: str | None = None,
    sign: str | None = None,
    encoding: str | None = None,
    pattern: str | None = None,
    labels: PathLike | pd.DataFrame | None = None,
    skip_unreadable: bool = False,
) -> Spectra:
    """Read spectra tables."""
    files = [Path(paths)] if isinstance(paths, str | Path) else [Path(p) for p in paths]
    spectra = Spectra.concat([read_file(Source(path, path.stem)) for path in files])
    report_duplicates(spectra)
    return spectra
