"""From a row a spectrum to a row a point, with the other columns as labels."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from eisdl.readers.source import Source
from eisdl.readers.tables.columns import USER_ROLES, find_column
from eisdl.readers.tables.table import Table
from eisdl.readers.text import is_text
from eisdl.spectra import Floats

FREQUENCY = "Frequency (Hz)"


def stack(
    source: Source,
    table: Table,
    spans: dict[str, list[int]],
    hertz: Floats | None,
    spare: Iterable[int] = (),
) -> Table:
    """`spans` has the columns of each quantity, point by point, under the name that it gets."""
    n_rows, n_points = len(table.rows), len(next(iter(spans.values())))
    # The columns are joined end to end, and this order takes the cells row by row again.
    order = np.arange(n_rows * n_points).reshape(n_points, n_rows).T.ravel()
    columns = {} if hertz is None else {FREQUENCY: pa.array(np.tile(hertz, n_rows))}
    for name, span in spans.items():
        cells = [table.columns[index] for index in span]
        if len({own.type for own in cells}) > 1:
            kind = pa.string() if any(map(is_text, cells)) else pa.float64()
            cells = [own.cast(kind, safe=False) for own in cells]
        columns[name] = pa.concat_arrays(cells).take(order)
    used = {*spare, *(index for span in spans.values() for index in span)}
    points = _points(source, table, columns, np.repeat(np.arange(n_rows), n_points), used)
    points.units = [table.unit(spans[name][0]) if name in spans else "" for name in columns]
    points.settled = True
    points.added_frequency = hertz is not None and hertz is source.options.frequencies
    return points


def unpack_lists(source: Source, table: Table) -> Table:
    """Cells that each hold a whole list of frequencies or of impedances."""
    lists = {i: c for i, c in enumerate(table.columns) if pa.types.is_list(c.type)}
    first, *others = (pc.list_value_length(c).fill_null(0).to_numpy() for c in lists.values())
    for other in others:
        if (unequal := first != other).any():
            place = table.place(int(unequal.argmax()))
            raise source.error("the lists in this row differ in length.", place)
    columns = {table.names[index]: cells.flatten() for index, cells in lists.items()}
    return _points(source, table, columns, np.repeat(np.arange(len(first)), first), set(lists))


def _points(
    source: Source, table: Table, columns: dict[str, pa.Array], sweeps: np.ndarray, used: set[int]
) -> Table:
    names = dict(enumerate(table.column_names))
    if not table.names:
        names = {i: f"column_{i + 1}" for i in range(len(table.columns))}
    for label, name in source.options.columns.items():
        if label not in USER_ROLES:
            names[find_column(source, table, name)] = label
    labels = {n: table.columns[i] for i, n in names.items() if n and i not in used}
    return Table(
        list(columns),
        list(columns.values()),
        table.rows[sweeps],
        table.row_word,
        preamble=table.preamble,
        sweeps=sweeps,
        labels=table.labels | labels,
    )
