"""Finding the spectra in a tree of variables, by their names, their shapes and their numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from eisdl.errors import EisdlError
from eisdl.readers.arrays.to_table import named_table, unnamed_table
from eisdl.readers.arrays.tree import Arrays, Struct, Unreadable, decoded, role_of
from eisdl.readers.source import NoEis, Source, quote
from eisdl.readers.tables.headers import has_both_parts, parse_heading, without_unit
from eisdl.readers.tables.interpret import read_tables, tables_with_eis
from eisdl.readers.tables.table import Table
from eisdl.spectra import Floats, Spectra, natural_key


@dataclass(frozen=True)
class _Scope:
    """A struct's own arrays, with what it inherits: frequencies, and single values as labels."""

    path: str = ""
    arrays: Arrays = field(default_factory=dict)
    frequency: Arrays = field(default_factory=dict)
    labels: dict[str, pa.Array] = field(default_factory=dict)
    # In place of arrays, for what the file itself lays out as a table.
    table: Table | None = None


def read_tree(source: Source, tree: Any) -> Spectra:
    unreadable: dict[str, Unreadable] = {}
    scopes = list(_walk(tree, _Scope(), unreadable))
    named = [scope for scope in scopes if scope.table or _names_impedance(scope.arrays, source)]
    candidates = {s.path or "the top level": partial(_by_names, source, s) for s in named}
    # Where no array is named as an impedance, only the numbers can show one to be EIS.
    if not any(scope.table is None for scope in named):
        for scope in scopes:
            for name, array in scope.arrays.items():
                if array.ndim > 1 or array.dtype.kind == "c":
                    candidates[_join(scope.path, name)] = partial(_by_numbers, source, scope, name)
    try:
        found = tables_with_eis(source, candidates, "variable", _no_impedance(source, scopes))
    except EisdlError as error:
        raise _likeliest_cause(source, error, scopes, unreadable) from None
    for name, value in list(unreadable.items())[:10]:
        source.note(f"{quote(name)} was left out: it is {value.reason}.")
    if len(found) > 1:
        for path, tables in found.items():
            for table in tables:
                table.labels["variable"] = pa.array([path])
    return read_tables(source, [table for tables in found.values() for table in tables])


def lone_frequencies(source: Source, tree: Any) -> Floats:
    """The vector that is named as frequency, or the only one."""
    arrays = _all_arrays(list(_walk(tree, _Scope(), {})))
    names = [name for name in arrays if parse_heading(name).role == "frequency"] or list(arrays)
    if len(names) != 1 or arrays[names[0]].dtype.kind not in "iuf":
        raise source.error("a file of frequencies needs one vector, or one named freq.")
    return arrays[names[0]] * (parse_heading(names[0]).scale or 1.0)


def _walk(node: Any, parent: _Scope, unreadable: dict[str, Unreadable]) -> Iterator[_Scope]:
    """A scope for each struct at or below `node`. What was not loaded goes into `unreadable`."""
    if isinstance(node, Table):
        yield replace(parent, arrays={}, table=node)
        return
    if isinstance(node, list):
        node = {f"({number})": item for number, item in enumerate(node, 1)}
    arrays, labels, children = {}, dict(parent.labels), {}
    for name, value in _members(node).items():
        if isinstance(value, Unreadable):
            unreadable[_join(parent.path, name)] = value
        elif isinstance(value, dict | list | Table):
            children[name] = value
        elif value.size > 1:
            arrays[name] = value
        elif value.size and value.dtype.kind != "c" and not name.startswith("("):
            # A 64-bit id or checksum may not fit a signed integer.
            too_large = value.dtype.kind == "u" and value.item() >= 2**63
            labels[name] = pa.array([str(value) if too_large else value.item()])
    grids = {name: a for name, a in arrays.items() if role_of(name, a) == "frequency"}
    if len({_suffix(name) for name in grids}) > 1:
        children |= _pop_numbered_spectra(arrays, grids)
    else:
        children |= _pop_batches(arrays, labels)
    scope = _Scope(parent.path, arrays, grids or parent.frequency, labels)
    yield scope
    for name, child in _zip_cell_arrays(children, scope).items():
        yield from _walk(child, replace(scope, path=_join(scope.path, name)), unreadable)


def _pop_numbered_spectra(arrays: Arrays, grids: Arrays) -> dict[str, Arrays]:
    """Move f1, Z1, f2 and Z2 out of `arrays` and `grids`, into the structs `*1` and `*2`."""
    structs = {}
    for suffix in sorted({_suffix(name) for name in grids}, key=natural_key):
        names = [name for name in arrays if _suffix(name) == suffix]
        if suffix and len(names) > 1:
            structs[f"*{suffix}"] = {name: arrays.pop(name) for name in names}
    for name in grids.keys() - arrays.keys():
        del grids[name]
    return structs


def _pop_batches(arrays: Arrays, labels: dict[str, pa.Array]) -> dict[str, Arrays]:
    """Move Z_train and Z_test, with their labels, into the structs `*_train` and `*_test`."""
    by_suffix: dict[str, Arrays] = {}
    for name, array in arrays.items():
        if role_of(name, array) != "frequency":
            by_suffix.setdefault(_suffix(name), {})[name] = array
    batches = {suffix: batch for suffix, batch in by_suffix.items() if _names_impedance(batch)}
    shapes = {array.shape for batch in batches.values() for array in batch.values()}
    # Vectors, and arrays of one shape with no labels of their own, can share one table.
    all_vectors = all(len(shape) < 2 for shape in shapes)
    if len(batches) < 2 or len(shapes) == 1 or all_vectors:
        return {}
    batches.pop("", None)
    structs = {}
    for suffix, batch in batches.items():
        for name in batch:
            del arrays[name]
        # A batch of one has single values as its labels.
        for name in [name for name in labels if _suffix(name) == suffix]:
            batch[name] = labels.pop(name).to_numpy(zero_copy_only=False)
        structs[f"*{suffix}"] = {_label_name(name, a, suffix): a for name, a in batch.items()}
    return structs


def _label_name(name: str, array: np.ndarray, suffix: str) -> str:
    """soc_train and soc_test are one label."""
    return name if role_of(name, array) else "".join(name.rsplit(suffix, 1)) or name


def _zip_cell_arrays(children: Struct, scope: _Scope) -> Struct:
    """Cell arrays of one length, such as f{k} and Z{k}, become one struct for each k."""
    cells = {n: c for n, c in children.items() if isinstance(c, list) and parse_heading(n).role}
    lengths = {len(own) for own in cells.values()}
    if len(lengths) != 1:
        return children
    length = lengths.pop()
    for name, array in scope.arrays.items():
        if array.shape == (length,) and role_of(name, array) != "frequency":
            cells[name] = list(array)
    structs = [{name: own[k] for name, own in cells.items()} for k in range(length)]
    others = {name: child for name, child in children.items() if name not in cells}
    # The new list has no name of its own, so its structs' paths end in just (1), (2) and so on.
    return others | {"": structs}


def _members(struct: Struct) -> Struct:
    """The members, with arrays squeezed and in double precision, and lists of scalars as arrays."""
    members = {}
    for name, value in struct.items():
        if isinstance(value, list) and value and all(map(_is_scalar, value)):
            value = np.array([np.asarray(item).item() for item in value])
        elif isinstance(value, list) and len(value) > 1 and all(map(_is_point, value)):
            value = {key: [point.get(key) for point in value] for key in value[0]}
        if isinstance(value, str | np.ndarray | np.generic):
            value = np.squeeze(value)
            if value.dtype.kind == "S":
                value = decoded(value)
            if value.dtype.kind not in "biufcU":
                continue
            double = {"f": np.float64, "c": np.complex128}.get(value.dtype.kind)
            value = value.astype(double or value.dtype.newbyteorder("="), copy=False)
        if value is not None:
            members[str(name)] = value
    return members


def _suffix(name: str) -> str:
    """The "_train" of Z_train, or the "2" of f2."""
    found = re.search(r"(_[^\W_]+|\d+)$", without_unit(name))
    return found[0] if found else ""


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | np.generic) or getattr(value, "size", 0) == 1


def _is_point(value: Any) -> bool:
    return isinstance(value, dict) and all(map(_is_scalar, value.values()))


def _join(path: str, name: str) -> str:
    """A path as MATLAB writes it, such as cycle(41).data."""
    return f"{path}.{name}" if path and name and not name.startswith("(") else path + name


def _all_arrays(scopes: list[_Scope]) -> Arrays:
    return {name: array for scope in scopes for name, array in scope.arrays.items()}


def _names_impedance(arrays: Arrays, source: Source | None = None) -> bool:
    roles = {role_of(name, array, source) for name, array in arrays.items()}
    return "complex" in roles or has_both_parts(roles)


def _by_names(source: Source, scope: _Scope) -> list[Table]:
    table = scope.table or named_table(source, scope.frequency | scope.arrays, scope.path)
    table.labels = scope.labels | table.labels
    return [table]


def _by_numbers(source: Source, scope: _Scope, name: str) -> list[Table]:
    others = scope.frequency | scope.arrays
    table = unnamed_table(source, others.pop(name), others, _join(scope.path, name))
    table.labels = scope.labels | table.labels
    return [table]


def _likeliest_cause(
    source: Source, error: EisdlError, scopes: list[_Scope], unreadable: dict[str, Unreadable]
) -> EisdlError:
    """Why no spectra were found: they may be in a variable that was not loaded."""
    no_eis = isinstance(error, NoEis)
    for name, value in unreadable.items():
        message = f"{quote(name)} is {value.reason}."
        if no_eis and value.other_quantity and not any(scope.frequency for scope in scopes):
            return source.no_eis(message, "other arrays")
        if no_eis or parse_heading(name.rpartition(".")[2]).role:
            return source.error(message)
    if no_eis and not any(scope.table for scope in scopes):
        return _no_impedance(source, scopes)
    return error


def _no_impedance(source: Source, scopes: list[_Scope]) -> EisdlError:
    arrays = _all_arrays(scopes)
    shapes = [f"{name} ({'×'.join(map(str, a.shape))})" for name, a in list(arrays.items())[:8]]
    message = f"no variable is known as an impedance; it has {', '.join(shapes) or 'no arrays'}."
    has_frequency = any(role_of(name, a, source) == "frequency" for name, a in arrays.items())
    if has_frequency and len(arrays) > 2:
        return source.error(f"{message} Name them, as in --columns frequency=f,real=a,imag=b.")
    return source.no_eis(message, "other arrays")
