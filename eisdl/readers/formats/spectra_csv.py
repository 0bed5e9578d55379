"""The spectra table as text, in any encoding, separator and decimal mark."""

import csv
import io
import re
from typing import Any

import pyarrow as pa
import pyarrow.csv

from eisdl.readers import limits
from eisdl.readers.source import Source
from eisdl.readers.spectra_table import read_batches, table_names
from eisdl.readers.text import detect_encoding
from eisdl.spectra import Spectra


def read(source: Source) -> Spectra | None:
    lines = source.head_text.split("\n")
    for number, line in enumerate(lines[:200]):
        if len(line) < limits.MAX_LINE_CHARACTERS and re.search("z.real.ohm", line, re.I):
            for separator in ",;\t|":
                header = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                if names := table_names(header):
                    return _read(source, names, separator, number + 1, lines[number + 1 :])
    return None


def _read(source: Source, names: list[str], separator: str, skip: int, body: list[str]) -> Spectra:
    source.check_size(source.size, limits.MAX_TABLE_BYTES)
    encoding = source.options.encoding or detect_encoding(source.head)
    with source.path.open(encoding=encoding, errors="replace") as file:
        for _ in range(skip):
            file.readline()
        stream = io.BufferedReader(_Utf8(file))
        reader = pa.csv.open_csv(
            stream,
            pa.csv.ReadOptions(column_names=names, use_threads=False),
            pa.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        batches = (batch.columns for batch in reader)
        return read_batches(
            source, names, batches, lambda row: f"line {row + skip + 1}", escaped=True
        )


class _Utf8(io.RawIOBase):
    def __init__(self, file: Any) -> None:
        self.file = file

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.file.read(max(len(buffer) // 4, 1)).encode()
        buffer[: len(data)] = data
        return len(data)
