"""Parquet tables."""

from eisdl.readers.source import Source
from eisdl.readers.spectra_table import read_batches, table_names
from eisdl.spectra import Spectra


def read(source: Source) -> Spectra | None:
    if not source.head.startswith(b"PAR1"):
        return None
    import pyarrow.parquet as pq

    with pq.ParquetFile(source.path) as file:
        names = table_names(file.schema_arrow.names)
        if names is None:
            return None
        batches = (batch.columns for batch in file.iter_batches())
        return read_batches(source, names, batches, lambda row: f"row {row + 1}", typed=True)
