"""The spectra table as text, in any encoding, separator and decimal mark."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from eisdl.readers import limits
from eisdl.readers.source import Source
from eisdl.readers.tables.rows import check_last_row, split
from eisdl.readers.tables.spectra_table import read_batches, table_names
from eisdl.readers.text import WESTERN, detect_encoding, is_text
from eisdl.spectra import Spectra
from eisdl.writing.tables import POINT_COLUMNS

_CHUNK_CHARACTERS = 2**22


def read(source: Source) -> Spectra | None:
    if source.options.columns or not re.search("z.real.ohm", source.head_text, re.I):
        return None
    for line in source.head_text.split("\n", 200)[:200]:
        if len(line) < limits.MAX_LINE_CHARACTERS and re.search("z.real.ohm", line, re.I):
            for separator in ",;\t|":
                header = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                if len(header) <= limits.MAX_COLUMNS and (names := table_names(header)):
                    source.check_size(source.size, limits.MAX_TABLE_BYTES)
                    encoding = source.options.encoding or detect_encoding(source.head)
                    return _Stream(source, line, names, separator, encoding).read()
    return None


@dataclass
class _Stream:
    source: Source
    header: str
    names: list[str]
    separator: str
    encoding: str

    def read(self) -> Spectra:
        try:
            spectra = read_batches(
                self.source, self.names, self.batches(), self.place, escaped=True
            )
        except UnicodeDecodeError as error:
            if self.encoding == "utf-8" and self.source.head.isascii():
                # The first letter beyond ASCII came late in the file.
                self.encoding = WESTERN
                return self.read()
            raise self.source.error(
                f"the text is not valid {self.encoding}: the file is damaged or cut short, or in "
                "another code page, which --encoding can name."
            ) from error
        self.source.note_code_page(self.encoding, spectra.labels)
        return spectra

    @contextmanager
    def open(self) -> Iterator[tuple[TextIO, int]]:
        """The file just after its header, and the header's line number."""
        with self.source.path.open(encoding=self.encoding, newline="") as file:
            lines = enumerate(iter(file.readline, ""), 1)
            yield file, next(n for n, s in lines if s.strip("\ufeff\r\n") == self.header)

    def batches(self) -> Iterator[list[pa.Array]]:
        with self.open() as (file, _):
            while text := file.read(_CHUNK_CHARACTERS):
                text += file.readline(limits.MAX_LINE_CHARACTERS)
                # Go on to the end of a quoted label that holds line breaks.
                quotes = text.count('"') if '"' in text else 0
                for line in islice(iter(file.readline, ""), 100 if quotes % 2 else 0):
                    text += line
                    if (quotes := quotes + line.count('"')) % 2 == 0:
                        break
                text = text.rstrip("\x1a")
                columns = self.parse(text)
                if not text.endswith(("\n", "\r")):
                    self.check_ending(text, columns)
                # Spaces around a cell are padding, unless they stand inside quotes.
                quoted_space = rf'(^|[\n{self.separator}])"\s|\s"[\r\n{self.separator}]'
                if not (quotes and re.search(quoted_space, text)):
                    columns = [pc.utf8_trim_whitespace(x) if is_text(x) else x for x in columns]
                yield columns

    def parse(self, text: str) -> list[pa.Array]:
        # The search for a lone "#" is far faster than the one for "\n#".
        has_comments = "#" in text and (text.startswith("#") or "\n#" in text)
        if not has_comments and ' "' not in text[:2000]:
            # Plain numbers are read fastest as such. Any others are left to the text's checks.
            for number in (pa.float64(), pa.string()) if self.separator == "," else (pa.string(),):
                with suppress(pa.ArrowInvalid):
                    return self.parse_plain(text, number)
        # Comments, lines of spaces and trailing separators need the slower, forgiving parser.
        rows = [row for _, row in self.records(io.StringIO(text, newline=""))]
        if not all(map(self.fits, rows)):
            self.refuse_ragged_row()
        return [pa.array([row[i] for row in rows], pa.string()) for i in range(len(self.names))]

    def parse_plain(self, text: str, number: pa.DataType) -> list[pa.Array]:
        types = {name: number if name in POINT_COLUMNS else pa.string() for name in self.names}
        table = pa.csv.read_csv(
            pa.BufferReader(text.encode()),
            pa.csv.ReadOptions(
                column_names=self.names, use_threads=False, block_size=8 * _CHUNK_CHARACTERS
            ),
            pa.csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
            pa.csv.ConvertOptions(column_types=types, null_values=[]),
        )
        if number != pa.string():
            frequency, *parts = (table[name].to_numpy() for name in POINT_COLUMNS)
            if not (np.isfinite([frequency, *parts]).all() and (frequency > 0).all()):
                raise pa.ArrowInvalid("an error must quote the cell as it is written")
        return [column.combine_chunks() for column in table.columns]

    def records(self, file: TextIO) -> Iterator[tuple[int, list[str]]]:
        reader = csv.reader(file, delimiter=self.separator, skipinitialspace=True)
        for row in reader:
            # A blank line or a comment is told from data by its width too.
            if len(row) == len(self.names) or ("".join(row).strip() and not row[0].startswith("#")):
                yield reader.line_num, row

    def fits(self, row: list[str]) -> bool:
        return len(row) >= len(self.names) and not "".join(row[len(self.names) :]).strip()

    def refuse_ragged_row(self) -> None:
        with self.open() as (file, skipped):
            number, row = next(((n, r) for n, r in self.records(file) if not self.fits(r)), (0, []))
        cause = (
            "The file is damaged or cut short."
            if len(row) < len(self.names)
            else "Is there an unquoted separator in a number or a label?"
        )
        raise self.source.error(
            f"the header has {len(self.names)} cells, but this row has {len(row)}. {cause} "
            "Correct or remove that row.",
            f"line {number + skipped}",
        )

    def check_ending(self, text: str, columns: list[pa.Array]) -> None:
        *above, last = (
            split(line, self.separator) for line in text[-5000:].splitlines()[1:] or [""]
        )
        above = [row for row in above if len(row) == len(last)]
        if len(above) < 2 or len(last) != len(self.names):
            return
        if self.names[-1].startswith("z_"):
            notes = len(self.source.notes)
            check_last_row(self.source, last, above, "last line")
            if len(self.source.notes) == notes and len({len(row[-1]) for row in above}) > 1:
                self.source.note("the last line has no line end. Is its last number whole?")
        elif last[-1] != above[-1][-1] and above[-1][-1].startswith(last[-1]):
            ids = columns[self.names.index("spectrum")]
            if len(ids) > 1 and ids[-1] == ids[-2]:
                raise self.source.error(
                    f"{self.names[-1]} stops short, so the file seems cut off. Copy it again.",
                    "last line",
                )

    def place(self, row: int) -> str:
        """Lines are counted only once there is an error, which keeps reading fast."""
        with self.open() as (file, skipped):
            found = next(islice(self.records(file), row, None), None)
        return f"line {found[0] + skipped}" if found else f"row {row + 1}"
