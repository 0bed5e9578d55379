"""The list of file formats, tried in order on each file's content."""

from eisdl.readers.formats import parquet, spectra_csv
from eisdl.readers.source import Source
from eisdl.spectra import Spectra


def read_file(source: Source) -> Spectra:
    for reader in (parquet.read, spectra_csv.read):
        if (spectra := reader(source)) is not None:
            return spectra
    raise source.error("this is not a spectra table.")
