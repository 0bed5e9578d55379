"""Arrays of any shape to a table with a row a point, once the axis of frequency is known."""

import numpy as np
import pyarrow as pa

from eisdl.readers import limits
from eisdl.readers.arrays.tree import Arrays, role_of
from eisdl.readers.points import check_total
from eisdl.readers.source import FREQUENCY_ADVICE, NoEis, Source, quote
from eisdl.readers.tables.columns import complex_heading
from eisdl.readers.tables.headers import parse_heading, without_unit
from eisdl.readers.tables.physics import log_evenness
from eisdl.readers.tables.stack import FREQUENCY
from eisdl.readers.tables.table import Table, complex_column

# A longer axis counts points or spectra, and not quantities such as f, Z′ and Z″.
_MOST_QUANTITIES = 8


def named_table(source: Source, arrays: Arrays, path: str) -> Table:
    """Arrays whose names give the impedance. Those with a value a spectrum are its labels."""
    roles = {name: role_of(name, array, source) for name, array in arrays.items()}
    parts = {name: arrays[name] for name, role in roles.items() if role not in ("", "frequency")}
    grids = {name: arrays[name] for name, role in roles.items() if role == "frequency"}
    added_frequency = not grids and source.options.frequencies is not None
    if added_frequency:
        grids = {FREQUENCY: np.asarray(source.options.frequencies)}
    sizes = ", ".join(f"{quote(n)} is {'×'.join(map(str, a.shape))}" for n, a in parts.items())
    where = f"variable {quote(path)}" if path else ""
    if not grids:
        raise source.error(f"there are no frequencies, and {sizes}. {FREQUENCY_ADVICE}", where)
    # The parts of the impedance that fit a grid, each with the first that it fits.
    grid_of: Arrays = {}
    for name, part in parts.items():
        for grid in grids.values():
            if grid.shape == part.shape or (grid.ndim == 1 and len(grid) in part.shape):
                grid_of.setdefault(name, grid)
    if not grid_of:
        count = next(iter(grids.values())).size
        raise source.error(f"there are {count} frequencies, but {sizes}.", where)
    largest = max(grid_of, key=lambda name: parts[name].size)
    z, grid = parts[largest], grid_of[largest]
    check_total(source, z.size)
    axis = _frequency_axis(source, z, grid)
    columns = {}
    for name, array in (grids | parts | arrays).items():
        if array.shape == z.shape:
            columns[name] = np.moveaxis(array, axis, -1).ravel()
        elif name in grids and array.shape == grid.shape:
            columns[name] = np.tile(array, z.size // len(array))
    for name in parts.keys() - columns.keys():
        if name in grid_of:
            source.note(f"{quote(name)} is left out, as its shape differs from the rest: {sizes}.")
        elif parts[name].ndim == z.ndim:
            source.note(f"{quote(name)} does not fit the frequencies, so is left out.")
    table = column_table(list(columns), list(columns.values()), path)
    table.added_frequency = added_frequency
    if z.ndim > 1:
        others = {name: array for name, array in arrays.items() if name not in columns}
        _add_sweeps_and_labels(table, np.moveaxis(z, axis, -1).shape, others)
    return table


def unnamed_table(source: Source, array: np.ndarray, others: Arrays, path: str) -> Table:
    """An array whose name says nothing, as a table with no header."""
    grids = [n for n, a in others.items() if a.ndim == 1 and role_of(n, a, source) == "frequency"]
    # Such as " (mOhm)", or "".
    unit_suffix = path.removeprefix(without_unit(path))
    if array.dtype.kind == "c" and not _holds_own_frequencies(array):
        if not complex_heading(path.rpartition(".")[2]).role:
            raise _not_an_impedance(source)
        grid = {name: others[name] for name in grids[:1]}
        labels = {name: a for name, a in others.items() if not role_of(name, a, source)}
        return named_table(source, labels | grid | {f"Z{unit_suffix}": array}, path)
    too_many_quantities = array.ndim > 2 and min(array.shape[1:]) > _MOST_QUANTITIES
    if array.dtype.kind not in "iufc" or too_many_quantities:
        raise _not_an_impedance(source)
    check_total(source, array.size)
    hertz = source.options.frequencies
    if grids:
        hertz = others[grids[0]] * (parse_heading(grids[0]).scale or 1.0)
    if array.ndim > 2:
        # The shortest axis after the first holds the quantities.
        array = np.moveaxis(array, 1 + int(np.argmin(array.shape[1:])), -1)
        table = column_table([], list(array.reshape(-1, array.shape[-1]).T), path)
        _add_sweeps_and_labels(table, array.shape[:-1], others)
        if hertz is None and array.shape[-1] == 2:
            shape = f"{quote(path)} may hold Z' and Z'' at {array.shape[-2]} points"
            raise source.error(f"{shape}, but there are no frequencies. {FREQUENCY_ADVICE}")
    else:
        n_points = 0 if hertz is None else len(hertz)
        if _is_on_its_side(array, n_points):
            array = array.T
        if array.shape[1] > limits.MAX_COLUMNS:
            raise _not_an_impedance(source)
        table = column_table([], list(array.T), path)
        if array.shape[1] == 2 * n_points:
            # Each row is a spectrum, so a vector with a value a row is a label.
            for name, other in others.items():
                if other.shape == (len(array),) and other.dtype.kind != "c" and name not in grids:
                    table.labels[name] = pa.array(other)
    table.frequency_hz = hertz if grids else None
    # With no header to carry it, the unit goes where a text file would state it.
    table.preamble = f"unit{unit_suffix}"
    return table


def column_table(names: list[str], arrays: list[np.ndarray], path: str) -> Table:
    columns = []
    for array in arrays:
        if array.dtype.kind == "c" and (names or array.imag.any()):
            columns.append(complex_column(array))
        else:
            columns.append(pa.array(array.real if array.dtype.kind == "c" else array))
    row_word = f"variable {quote(path)}, point" if path else "point"
    return Table(names, columns, np.arange(1, len(arrays[0]) + 1), row_word)


def _not_an_impedance(source: Source) -> NoEis:
    return source.no_eis("this is not an impedance.", "other arrays")


def _is_on_its_side(matrix: np.ndarray, n_points: int) -> bool:
    """Whether its columns are what a table's rows would be: points, or whole spectra."""
    n_rows, n_columns = matrix.shape
    if n_rows <= _MOST_QUANTITIES and n_rows < n_columns and any(map(_is_sweep, matrix)):
        return True
    a_column_a_spectrum = n_rows == 2 * n_points and n_columns not in (2, 2 * n_points)
    return a_column_a_spectrum or matrix.shape == (2, n_points)


def _holds_own_frequencies(array: np.ndarray) -> bool:
    return array.ndim == 2 and (_is_sweep(array[0]) or _is_sweep(array[:, 0]))


def _is_sweep(values: np.ndarray) -> bool:
    return not values.imag.any() and log_evenness(values.real[:2000].astype(float)) >= 0.5


def _frequency_axis(source: Source, z: np.ndarray, grid: np.ndarray) -> int:
    if grid.ndim > 1:
        # The axis along which the frequency takes the largest steps.
        steps = [np.abs(np.diff(np.log(grid), axis=axis)) for axis in range(grid.ndim)]
        return int(np.argmax([np.nan_to_num(np.median(s[np.isfinite(s)])) for s in steps]))
    axes = [axis for axis, size in enumerate(z.shape) if size == len(grid)]
    if len(axes) == 1:
        return axes[0]
    # Spectra differ less from each other than one does across its band.
    axis = max(axes, key=lambda axis: np.nanmean(np.nanstd(z, axis=axis)))
    source.note(f"several axes are as long as the frequencies, and axis {axis + 1} was taken.")
    return axis


def _add_sweeps_and_labels(table: Table, shape: tuple[int, ...], others: Arrays) -> None:
    """For rows that had the `shape` (*batch, points). Arrays that fit the batch are labels."""
    *batch, n_points = shape
    table.sweeps = np.arange(len(table.rows)) // n_points
    for name, array in others.items():
        if array.dtype.kind == "c" or parse_heading(name).role == "frequency":
            continue
        if array.ndim == 1 and batch.count(len(array)) == 1:
            array = array.reshape([size if size == len(array) else 1 for size in batch])
        elif array.shape != tuple(batch):
            continue
        table.labels[name] = pa.array(np.broadcast_to(array, batch).ravel())
