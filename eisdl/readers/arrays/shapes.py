"""Arrays of any shape to a table with a row a point, once the axis of frequency is known."""

import numpy as np
import pyarrow as pa

from eisdl.readers import limits
from eisdl.readers.points import check_total
from eisdl.readers.source import FREQUENCY_ADVICE, Source, quote
from eisdl.readers.tables.columns import USER_ROLES, complex_heading
from eisdl.readers.tables.headers import LOOSE, parse_heading, without_unit
from eisdl.readers.tables.physics import log_evenness
from eisdl.readers.tables.stack import FREQUENCY
from eisdl.readers.tables.table import Table

Arrays = dict[str, np.ndarray]


def role_of(source: Source | None, name: str, array: np.ndarray) -> str:
    for word, chosen in source.options.columns.items() if source else ():
        if word in USER_ROLES and chosen.lower() in (name.lower(), without_unit(name).lower()):
            return USER_ROLES[word][0]
    if array.dtype.kind == "c":
        heading = complex_heading(name)
        return heading.role if heading.rank <= LOOSE else ""
    return parse_heading(name).role if array.dtype.kind in "iuf" else ""


def named_table(source: Source, arrays: Arrays, path: str) -> Table:
    """Arrays whose names give the impedance. Those with a value a spectrum are its labels."""
    roles = {name: role_of(source, name, array) for name, array in arrays.items()}
    parts = {n: arrays[n] for n, role in roles.items() if role not in ("", "frequency")}
    grids = {name: arrays[name] for name, role in roles.items() if role == "frequency"}
    added = not grids and source.options.frequencies is not None
    if added:
        grids = {FREQUENCY: np.asarray(source.options.frequencies)}
    sizes = ", ".join(f"{quote(n)} is {'×'.join(map(str, a.shape))}" for n, a in parts.items())
    where = f"variable {quote(path)}" if path else ""
    if not grids:
        raise source.error(f"there are no frequencies, and {sizes}. {FREQUENCY_ADVICE}", where)
    fitting = [
        (array, grid)
        for array in parts.values()
        for grid in grids.values()
        if grid.shape == array.shape or (grid.ndim == 1 and len(grid) in array.shape)
    ]
    if not fitting:
        count = next(iter(grids.values())).size
        raise source.error(f"there are {count} frequencies, but {sizes}.", where)
    lead, grid = max(fitting, key=lambda pair: pair[0].size)
    check_total(source, lead.size)
    axis = _frequency_axis(source, lead, grid)
    columns = {}
    for name, array in (grids | parts | arrays).items():
        if array.shape == lead.shape:
            columns[name] = np.moveaxis(array, axis, -1).ravel()
        elif name in grids and array.shape == grid.shape:
            columns[name] = np.tile(array, lead.size // len(array))
    for name in parts.keys() - columns.keys():
        if any(parts[name] is array for array, _ in fitting):
            source.note(f"{quote(name)} is left out, as its shape differs from the rest: {sizes}.")
        elif parts[name].ndim == lead.ndim:
            source.note(f"{quote(name)} does not fit the frequencies, so is left out.")
    table = column_table(list(columns), list(columns.values()), path)
    table.added_frequency = added
    if lead.ndim > 1:
        others = {name: a for name, a in arrays.items() if name not in columns}
        _part(table, np.moveaxis(lead, axis, -1).shape, others)
    return table


def bare_table(source: Source, array: np.ndarray, others: Arrays, path: str) -> Table:
    """An array whose name says nothing, as a table with no header."""
    grids = [n for n, a in others.items() if a.ndim == 1 and role_of(source, n, a) == "frequency"]
    hertz = source.options.frequencies
    if grids:
        hertz = others[grids[0]] * (parse_heading(grids[0]).scale or 1.0)
    unit = path.removeprefix(without_unit(path))
    if array.dtype.kind == "c" and not any(map(_is_sweep, _lines(array))):
        grid = {name: others[name] for name in grids[:1]}
        labels = {name: a for name, a in others.items() if not role_of(source, name, a)}
        if not complex_heading(path.rpartition(".")[2]).role:
            raise source.no_eis("this is not an impedance.", "other arrays")
        return named_table(source, labels | grid | {f"Z{unit}": array}, path)
    if array.dtype.kind not in "iufc" or (array.ndim > 2 and min(array.shape[1:]) > 8):
        raise source.no_eis("this is not an impedance.", "other arrays")
    check_total(source, array.size)
    if array.ndim > 2:
        # The shortest axis after the first holds the quantities.
        array = np.moveaxis(array, 1 + int(np.argmin(array.shape[1:])), -1)
        table = column_table([], list(array.reshape(-1, array.shape[-1]).T), path)
        _part(table, array.shape[:-1], others)
        if hertz is None and array.shape[-1] == 2:
            shape = f"{quote(path)} may hold Z' and Z'' at {array.shape[-2]} points"
            raise source.error(f"{shape}, but there are no frequencies. {FREQUENCY_ADVICE}")
    else:
        n = 0 if hertz is None else len(hertz)
        lying = len(array) <= 8 and any(map(_is_sweep, array)) and len(array) < array.shape[1]
        lying |= array.shape == (2, n) or (len(array) == 2 * n and array.shape[1] not in (2, 2 * n))
        array = array.T if lying else array
        if array.shape[1] > limits.MAX_COLUMNS:
            raise source.no_eis("this is not an impedance.", "other arrays")
        table = column_table([], list(array.T), path)
        if n and array.shape[1] == 2 * n:
            labels = {
                k: a for k, a in others.items() if a.shape == (len(array),) and k not in grids
            }
            table.labels = {k: pa.array(a) for k, a in labels.items() if a.dtype.kind != "c"}
    table.frequency_hz = hertz if grids else None
    table.preamble = f"unit{unit}"
    return table


def _lines(array: np.ndarray) -> list[np.ndarray]:
    """The first row and column of a matrix, where a complex one would hold its frequencies."""
    return [array[0], array[:, 0]] if array.ndim == 2 else []


def _is_sweep(values: np.ndarray) -> bool:
    return not values.imag.any() and log_evenness(values.real[:2000].astype(float)) >= 0.5


def _frequency_axis(source: Source, lead: np.ndarray, grid: np.ndarray) -> int:
    if grid.ndim > 1:
        steps = [np.abs(np.diff(np.log(grid), axis=axis)) for axis in range(grid.ndim)]
        return int(np.argmax([np.nan_to_num(np.median(s[np.isfinite(s)])) for s in steps]))
    axes = [axis for axis, size in enumerate(lead.shape) if size == len(grid)]
    if len(axes) == 1:
        return axes[0]
    # Spectra differ less from each other than one does across its band.
    axis = max(axes, key=lambda axis: np.nanmean(np.nanstd(lead, axis=axis)))
    source.note(f"several axes are as long as the frequencies, and axis {axis + 1} was taken.")
    return axis


def column_table(names: list[str], arrays: list[np.ndarray], path: str) -> Table:
    columns = []
    for array in arrays:
        if array.dtype.kind == "c" and (names or array.imag.any()):
            parts = [pa.array(array.real), pa.array(array.imag)]
            columns.append(pa.StructArray.from_arrays(parts, ["real", "imag"]))
        else:
            columns.append(pa.array(array.real if array.dtype.kind == "c" else array))
    word = f"variable {quote(path)}, point" if path else "point"
    return Table(names, columns, np.arange(1, len(arrays[0]) + 1), word)


def _part(table: Table, shape: tuple[int, ...], others: Arrays) -> None:
    """Mark the sweeps of points that had `shape`, and take the arrays that fit as labels."""
    *outer, n_points = shape
    table.sweeps = np.arange(len(table.rows)) // n_points
    for name, array in others.items():
        if array.dtype.kind == "c" or parse_heading(name).role == "frequency":
            continue
        if array.ndim == 1 and outer.count(len(array)) == 1:
            array = array.reshape([size if size == len(array) else 1 for size in outer])
        elif array.shape != tuple(outer):
            continue
        table.labels[name] = pa.array(np.broadcast_to(array, outer).ravel())
