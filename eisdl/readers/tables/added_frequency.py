"""Putting frequencies from elsewhere into a table that has a row a point."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from eisdl.readers.labels import changes, standard_name
from eisdl.readers.points import Integers
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.stack import FREQUENCY
from eisdl.readers.tables.table import Table
from eisdl.readers.text import is_blank
from eisdl.spectra import Floats


def add_frequency(source: Source, table: Table, hertz: Floats, complex_columns: list[int]) -> Table:
    """For a table with one sweep after another."""
    counts = np.array([len(table.rows)]) if table.sweeps is None else np.bincount(table.sweeps)
    if (counts % len(hertz)).any():
        raise source.error(
            f"there are {counts[(counts % len(hertz)).argmax()]:,} impedances, but "
            f"{len(hertz):,} frequencies were given."
        )
    names, indices = [], range(len(table.columns))
    if table.names:
        names = [*map(table.name, indices), FREQUENCY]
    elif complex_columns:
        names = [*("Z" if index in complex_columns else "" for index in indices), FREQUENCY]
    column = pa.array(hertz[_positions(source, table, len(hertz))])
    return replace(table, names=names, columns=[*table.columns, column], added_frequency=True)


def _positions(source: Source, table: Table, count: int) -> Integers:
    """Each row's place in its sweep: from a column that numbers the frequencies, or in turn."""
    columns = dict(zip(table.names, table.columns, strict=False))
    for name in filter(re.compile(r"(?i)freq|point").search, columns):
        numbers, places = np.unique(table.numbers(columns[name]), return_inverse=True)
        if len(numbers) == count and (np.diff(numbers) == 1).all():
            return places
    places = np.arange(len(table.rows)) % count
    for name, cells in columns.items():
        if standard_name(name) not in (None, "temperature_c"):
            blank = is_blank(cells)
            if (inside := changes(cells) & (places[1:] > 0) & ~blank[1:]).any():
                raise source.error(
                    f"{quote(name)} changes within {count} rows, so they are not one sweep. Sort "
                    "the rows by spectrum, or add a frequency column.",
                    table.place(int(inside.argmax()) + 1),
                )
    return places
