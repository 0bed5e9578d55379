"""The file formats, which are tried in order on each file's content."""

import stat
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from eisdl.errors import EisdlError
from eisdl.readers.clutter import refuse_by_name, refuse_by_start
from eisdl.readers.formats import (
    analyser,
    array_file,
    autolab_fra,
    biologic_binary,
    biologic_text,
    delimited,
    digatron,
    excel,
    gamry,
    ivium,
    list_cells,
    palmsens,
    parquet,
    spectra_csv,
    versastudio,
    zahner,
    zplot,
)
from eisdl.readers.sanity import check_spectra
from eisdl.readers.source import Source, UnknownLayout
from eisdl.readers.tables.interpret import number_repeats, read_tables
from eisdl.spectra import Spectra

UserFormat = Callable[[Path], Spectra | None]

_BUILT_IN = (
    parquet.read,
    array_file.read,
    excel.read,
    biologic_binary.read,
    list_cells.read,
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
    analyser.read,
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
        empty = not source.head
    except OSError as error:
        refuse_by_name(source)
        raise source.error(f"it cannot be read: {error.strerror}.") from error
    for function in [] if empty else _user_formats:
        if (spectra := function(source.path)) is not None:
            return check_spectra(source, _named(source, spectra))
    refuse_by_name(source)
    with parsing(source):
        refuse_by_start(source)
        return check_spectra(source, _built_in(source))


@contextmanager
def parsing(source: Source) -> Iterator[None]:
    """Turn whatever a parser raises into an error that names the file."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            # Guesses are tried on any numbers, and what is kept is checked to be finite.
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except EisdlError:
        raise
    except MemoryError:
        raise source.error("it does not fit in memory. Split it, or is it damaged?") from None
    except Exception as error:
        # The parsers of zip, XML, JSON and Parquet have no closed set of errors for damaged input.
        reason = (str(error).splitlines() or [type(error).__name__])[0][:120]
        raise source.error(
            f"the file is damaged or cut short ({reason}). Copy or export it again."
        ) from error


def _built_in(source: Source) -> Spectra:
    try:
        for reader in _BUILT_IN:
            if (found := reader(source)) is not None:
                return found if isinstance(found, Spectra) else read_tables(source, found)
    except UnknownLayout as unknown:
        source.notes.clear()
        if (spectra := delimited.read_named(source)) is None:
            raise unknown from None
        return spectra
    return delimited.read(source)


def _named(source: Source, spectra: Spectra) -> Spectra:
    """Spectra that are merely numbered take the file's name, as those of built-in formats do."""
    labels = spectra.labels.copy()
    if list(labels["spectrum"]) == [str(row) for row in range(len(spectra))]:
        labels["spectrum"] = source.name
    return number_repeats(Spectra(spectra.frequency_hz, spectra.z_ohm, labels))
