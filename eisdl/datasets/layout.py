"""Finding and parsing the files of a public dataset, with errors that say how to restore them."""

import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from eisdl.datasets.catalog import PUBLIC, folder_of
from eisdl.errors import EisdlError
from eisdl.readers.text import decode
from eisdl.spectra import Spectra
from eisdl.writing.atomic import PathLike

log = logging.getLogger(__name__)


def matching(root: Path, pattern: str) -> dict[Path, re.Match[str]]:
    """The files whose path ends in `pattern`, at any depth and in any letter case."""
    ending = re.compile(rf"(?:^|/){pattern}$", re.IGNORECASE)
    return {
        path: match
        for path in sorted(root.rglob("*"))
        if (match := ending.search(path.relative_to(root).as_posix()))
        and not path.name.startswith(".")
        and path.is_file()
    }


def find(name: str, folder: PathLike | None, pattern: str) -> dict[Path, re.Match[str]]:
    """As `matching`, in the dataset's folder, where finding nothing is an error."""
    root = folder_of(name, folder)
    if found := matching(root, pattern):
        return found
    raise EisdlError(
        f"The {name} dataset is not in {root}. Download it with `eisdl data {name}`, fill that "
        f"folder from https://doi.org/{PUBLIC[name].doi}, or set EISDL_DATA_DIR to the folder "
        f"that holds {name}/."
    )


@contextmanager
def parsing(name: str, path: Path) -> Iterator[io.StringIO]:
    """Yield the file's text, and name the file in any fault met while it is parsed."""
    try:
        yield io.StringIO(decode(path.read_bytes()))
    except (EisdlError, OSError, ValueError, LookupError, TypeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).strip(". \n")
        raise EisdlError(
            f"{path} is not as published: {cause}. `eisdl data {name}` replaces damaged files."
        ) from error


def assemble(name: str, parts: list[Spectra], order: list[str]) -> Spectra:
    """Join the files' spectra in the order of the named labels, and check that all are there."""
    spectra = Spectra.concat(parts)
    ids = spectra.labels["spectrum"]
    if ids.duplicated().any():
        raise EisdlError(
            f"The {name} folder holds spectrum {ids[ids.duplicated()].iloc[0]} more than once. "
            "Remove the extra copy."
        )
    if len(spectra) != PUBLIC[name].spectra:
        log.warning(
            "The %s folder holds %d spectra where %d are expected. `eisdl data %s` fetches any "
            "that are missing.",
            *(name, len(spectra), PUBLIC[name].spectra, name),
        )
    return spectra[spectra.labels.sort_values(order, kind="stable").index]


def note_copies(spectra: Spectra, copies: NDArray[np.bool_], note: str, *, drop: bool) -> Spectra:
    """Log `note` if any spectra are `copies`, and leave those out if `drop`."""
    if copies.any():
        ending = ", and are left out." if drop else ". drop_copies=True leaves them out."
        log.warning("%s%s", note, ending)
    return spectra[~copies] if drop else spectra
