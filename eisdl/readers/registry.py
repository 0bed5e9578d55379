"""The file formats, which are tried in order on each file's content."""

import stat
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from eisdl.errors import EisdlError
from eisdl.readers.formats import (
    autolab_fra,
    biologic_binary,
    biologic_text,
    delimited,
    digatron,
    excel,
    gamry,
    ivium,
    palmsens,
    parquet,
    spectra_csv,
    versastudio,
    zahner,
    zplot,
)
from eisdl.readers.source import Source
from eisdl.readers.tables.interpret import number_repeats
from eisdl.spectra import Spectra

UserFormat = Callable[[Path], Spectra | None]

_BUILT_IN = (
    parquet.read,
    excel.read,
    biologic_binary.read,
    spectra_csv.read,
    biologic_text.read,
    gamry.read,
    zplot.read,
    versastudio.read,
    palmsens.read,
    autolab_fra.read,
    zahner.read,
    ivium.read,
    digatron.read,
)
_user_formats: list[UserFormat] = []


def register_format(function: UserFormat) -> UserFormat:
    """Teach `read` a format: `function(path)` returns `Spectra`, or None for another kind of file.

    It is tried before the built-in formats, and works as a decorator.
    """
    _user_formats.insert(0, function)
    return function


def read_file(source: Source) -> Spectra:
    try:
        if not stat.S_ISREG(source.path.stat().st_mode):
            raise source.error("this is a device or a pipe. Save its content to a file first.")
        if not source.head:
            raise source.error("the file is empty.")
    except OSError as error:
        raise source.error(f"it cannot be read: {error.strerror}.") from error
    for function in _user_formats:
        if (spectra := function(source.path)) is not None:
            return _named(source, spectra)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # Guesses are tried on any numbers, and what is kept is checked to be finite.
            warnings.simplefilter("ignore", RuntimeWarning)
            for reader in _BUILT_IN:
                if (spectra := reader(source)) is not None:
                    return spectra
            return delimited.read(source)
    except (EisdlError, MemoryError):
        raise
    except Exception as error:
        # The parsers of zip, XML, JSON and Parquet have no closed set of errors for damaged input.
        reason = (str(error).splitlines() or [type(error).__name__])[0][:120]
        raise source.error(
            f"the file is damaged or cut short ({reason}). Copy or export it again."
        ) from error


def _named(source: Source, spectra: Spectra) -> Spectra:
    """Spectra that are merely numbered take the file's name, as those of built-in formats do."""
    labels = spectra.labels.copy()
    if list(labels["spectrum"]) == [str(row) for row in range(len(spectra))]:
        labels["spectrum"] = source.name
    return number_repeats(Spectra(spectra.frequency_hz, spectra.z_ohm, labels))
