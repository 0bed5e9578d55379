"""Parquet: the spectra table is streamed, and any other table goes to the tolerant reader."""

import numpy as np
import pyarrow as pa

from eisdl.readers import limits
from eisdl.readers.points import check_total
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.tables.interpret import read_tables
from eisdl.readers.tables.spectra_table import read_batches, table_names
from eisdl.readers.tables.table import Table
from eisdl.spectra import Spectra


def read(source: Source) -> Spectra | None:
    if not source.head.startswith(b"PAR1"):
        return None
    import pyarrow.parquet as pq

    source.check_size(source.size, limits.MAX_TABLE_BYTES)
    with pq.ParquetFile(source.path, buffer_size=2**20, pre_buffer=False) as file:
        n_rows = file.metadata.num_rows
        if not source.on_part:
            check_total(source, n_rows)
        header = []
        flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
        is_long = any(parse_heading(name).role == "frequency" for name in flat)
        for field in file.schema_arrow:
            if _is_list(field.type) and parse_heading(field.name).role and not is_long:
                header.append(field.name)
            elif pa.types.is_nested(field.type):
                source.note(f"column {quote(field.name)} holds lists or records, so is left out.")
            elif not field.name.startswith("__index_level_"):
                header.append(field.name)
        names = table_names(flat) and table_names(header)
        if names and not source.options.columns:
            batches = file.iter_batches(columns=header, use_threads=False)
            columns = ([_plain(column) for column in batch.columns] for batch in batches)
            return read_batches(source, names, columns, lambda row: f"row {row + 1}", typed=True)
        source.check_size(n_rows * len(header) * 8, 4 * limits.MAX_FILE_BYTES)
        whole = [_plain(column.combine_chunks()) for column in file.read(header).columns]
    return read_tables(source, [Table(header, whole, np.arange(1, n_rows + 1), "row")])


def _is_list(kind: pa.DataType) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests) and not pa.types.is_nested(kind.value_type)


def _plain(column: pa.Array) -> pa.Array:
    # Reading does not check text, and damaged text would fail far from here.
    column.validate(full=True)
    if _is_list(column.type):
        return column.cast(pa.list_(column.type.value_type))
    if pa.types.is_dictionary(column.type):
        return column.dictionary_decode()
    return column.cast(pa.string()) if pa.types.is_string_view(column.type) else column
