"""A table of cells as found in a file, before its columns have a meaning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from eisdl.readers.points import Integers
from eisdl.readers.tables.headers import parse_heading
from eisdl.readers.text import decimal_mark, is_text, to_numbers
from eisdl.spectra import Floats


def text_column(cells: Sequence[str]) -> pa.Array:
    return pa.array(cells, pa.string())


def complex_column(z: np.ndarray, missing: pa.Array | None = None) -> pa.Array:
    """Arrow has no complex type, so each cell is a struct of the two parts."""
    return pa.StructArray.from_arrays([z.real, z.imag], ["real", "imag"], mask=missing)


@dataclass
class Table:
    # Empty where the table has no header.
    names: list[str]
    columns: list[pa.Array]
    # Each row's number in the file, and the word for one: "line", or "sheet A, row".
    rows: Integers
    row_word: str = "line"
    units: list[str] = field(default_factory=list)
    # The text above the header.
    preamble: str = ""
    # From a known instrument: its signs hold, its impedances are in this unit unless the header
    # says otherwise, and its settings are not labels.
    instrument_ohms: float | None = None
    # The number of each row's sweep, where the file's layout says so.
    sweeps: Integers | None = None
    # Labels from outside the rows, each with one value for all, or one for each of `sweeps`.
    labels: dict[str, pa.Array] = field(default_factory=dict)
    # Frequencies that the file holds apart from this table.
    frequency_hz: Floats | None = None
    # The frequency column was put in from elsewhere, so its order may be wrong.
    added_frequency: bool = False
    # The reader wrote the names, and has already applied `--columns`.
    settled: bool = False

    @classmethod
    def of_instrument(cls, columns: Mapping[str, ArrayLike]) -> "Table":
        """Numbers from a file that is not laid out as a table, under names that explain them."""
        arrays = [pa.array(np.asarray(values, dtype=np.float64)) for values in columns.values()]
        rows = np.arange(1, len(arrays[0]) + 1)
        return cls(list(columns), arrays, rows, "point", instrument_ohms=1.0)

    @classmethod
    def of_rows(cls, names: list[str], rows: list[list[str]], first: int) -> "Table":
        """An instrument's rows of text from line `first` on, whose leading columns are `names`."""
        columns = [text_column([row[i] for row in rows]) for i in range(len(names))]
        return cls(names, columns, first + np.arange(len(rows)), instrument_ohms=1.0)

    def from_row(self, first: int) -> "Table":
        return replace(self, columns=[c[first:] for c in self.columns], rows=self.rows[first:])

    def place(self, row: int) -> str:
        place = f"{self.row_word} {self.rows[row]}"
        if self.settled and self.sweeps is not None:
            place += f", point {row - np.searchsorted(self.sweeps, self.sweeps[row]) + 1}"
        return place

    @property
    def column_names(self) -> list[str]:
        """A header may have more names than there are columns."""
        return self.names[: len(self.columns)]

    @property
    def roles(self) -> list[str]:
        return [parse_heading(name).role for name in self.names]

    def name(self, column: int) -> str:
        return self.names[column] if column < len(self.names) else ""

    def unit(self, column: int) -> str:
        return self.units[column] if column < len(self.units) else ""

    def title(self, column: int) -> str:
        return f'"{self.name(column)[:40]}"' if self.name(column) else f"column {column + 1}"

    @cached_property
    def decimal(self) -> str | None:
        return decimal_mark(*(cells.slice(0, 200) for cells in self.columns[:30]))

    def numbers(self, cells: pa.Array) -> Floats:
        # A column's own evidence comes first: pasted columns may differ in their locale.
        return to_numbers(cells, (decimal_mark(cells) or self.decimal) if is_text(cells) else ".")
