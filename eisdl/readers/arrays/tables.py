"""Finding the spectra in a tree of variables, by their names, their shapes and their numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from eisdl.errors import EisdlError
from eisdl.readers.arrays.budget import Unreadable
from eisdl.readers.arrays.shapes import bare_table, named_table, role_of
from eisdl.readers.arrays.stored import decoded
from eisdl.readers.source import NoEis, Source, quote
from eisdl.readers.tables.headers import parse_heading, without_unit
from eisdl.readers.tables.interpret import read_tables, sift
from eisdl.readers.tables.table import Table
from eisdl.spectra import Floats, Spectra, natural_key

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class _Place:
    """A struct's own arrays, with what it inherits: frequencies, and single values as labels."""

    path: str = ""
    arrays: Arrays = field(default_factory=dict)
    frequency: Arrays = field(default_factory=dict)
    labels: dict[str, pa.Array] = field(default_factory=dict)
    # In place of arrays, for what the file itself lays out as a table.
    table: Table | None = None


def read_tree(source: Source, tree: Any) -> Spectra:
    unreadable: dict[str, Unreadable] = {}
    places = list(_walk(tree, _Place(), unreadable))
    named = [place for place in places if place.table or _names_impedance(source, place.arrays)]
    makers = {p.path or "the top level": partial(_named, source, p) for p in named}
    # Without a name that says so, only the numbers can show an array to be EIS.
    for place in places if all(place.table for place in named) else []:
        for name, array in place.arrays.items():
            if array.ndim > 1 or array.dtype.kind == "c":
                makers[_join(place.path, name)] = partial(_bare, source, place, name)
    try:
        found = sift(source, makers, "variable", _nothing(source, places))
    except EisdlError as error:
        other_kind = isinstance(error, NoEis)
        for name, value in unreadable.items():
            message = f"{quote(name)} is {value.reason}."
            if other_kind and value.other_quantity and not any(p.frequency for p in places):
                raise source.no_eis(message, "other arrays") from None
            if other_kind or parse_heading(name.rpartition(".")[2]).role:
                raise source.error(message) from None
        if other_kind and not any(place.table for place in named):
            raise _nothing(source, places) from None
        raise
    for name, value in list(unreadable.items())[:10]:
        source.note(f"{quote(name)} was left out: it is {value.reason}.")
    for path, tables in found.items():
        for table in tables if len(found) > 1 else []:
            table.labels["variable"] = pa.array([path])
    return read_tables(source, [table for tables in found.values() for table in tables])


def lone_frequencies(source: Source, tree: Any) -> Floats:
    """The vector that is named as frequency, or the only one."""
    arrays = {name: a for p in _walk(tree, _Place(), {}) for name, a in p.arrays.items()}
    named = [name for name in arrays if parse_heading(name).role == "frequency"] or list(arrays)
    if len(named) != 1 or arrays[named[0]].dtype.kind not in "iuf":
        raise source.error("a file of frequencies needs one vector, or one named freq.")
    return arrays[named[0]] * (parse_heading(named[0]).scale or 1.0)


def _walk(node: Any, above: _Place, unreadable: dict[str, Unreadable]) -> Iterator[_Place]:
    if isinstance(node, Table):
        yield replace(above, arrays={}, table=node)
        return
    if isinstance(node, list):
        node = {f"({number})": item for number, item in enumerate(node, 1)}
    arrays, labels, children = {}, dict(above.labels), {}
    for name, value in _gather(node).items():
        if isinstance(value, Unreadable):
            unreadable[_join(above.path, name)] = value
        elif isinstance(value, dict | list | Table):
            children[name] = value
        elif value.size > 1:
            arrays[name] = value
        elif value.size and value.dtype.kind != "c" and name[:1] != "(":
            # A 64-bit id or checksum may not fit a signed integer.
            wide = value.dtype.kind == "u" and value.item() >= 2**63
            labels[name] = pa.array([str(value) if wide else value.item()])
    own = {n: a for n, a in arrays.items() if role_of(None, n, a) == "frequency"}
    # f1, Z1, f2 and Z2 are two spectra, each as if in a struct of its own.
    if len(endings := {_ending(name) for name in own}) > 1:
        for ending in sorted(endings, key=natural_key):
            members = {name: a for name, a in arrays.items() if _ending(name) == ending}
            if ending and len(members) > 1:
                children[f"*{ending}"] = members
                arrays = {name: a for name, a in arrays.items() if name not in members}
        own = {name: a for name, a in own.items() if name in arrays}
    else:
        for ending, members in _batches(arrays).items():
            # A batch of one has single values as its labels.
            for name in [name for name in labels if _ending(name) == ending]:
                members[name] = labels.pop(name).to_numpy(zero_copy_only=False)
            children[f"*{ending}"] = {_label_name(n, a, ending): a for n, a in members.items()}
            arrays = {name: a for name, a in arrays.items() if name not in members}
    place = _Place(above.path, arrays, own or above.frequency, labels)
    yield place
    # Cell arrays of one length, with a vector in each cell, belong together cell by cell.
    lists = {n: c for n, c in children.items() if isinstance(c, list) and parse_heading(n).role}
    if len(sizes := {len(cells) for cells in lists.values()}) == 1:
        size = sizes.pop()
        lists |= {n: list(a) for n, a in arrays.items() if a.shape == (size,) and n not in own}
        children = {name: child for name, child in children.items() if name not in lists}
        children[""] = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values())]  # noqa: B905
    for name, child in children.items():
        yield from _walk(child, replace(place, path=_join(place.path, name)), unreadable)


def _batches(arrays: Arrays) -> dict[str, Arrays]:
    """Z_train and Z_test by their endings, if they differ in shape or have labels of their own."""
    found: dict[str, Arrays] = {}
    for name, array in arrays.items():
        if role_of(None, name, array) != "frequency":
            found.setdefault(_ending(name), {})[name] = array
    found = {ending: own for ending, own in found.items() if _names_impedance(None, own)}
    shapes = {array.shape for own in found.values() for array in own.values()}
    if len(found) < 2 or len(shapes) < 2 or max(map(len, shapes)) < 2:
        return {}
    return {ending: own for ending, own in found.items() if ending}


def _label_name(name: str, array: np.ndarray, ending: str) -> str:
    """soc_train and soc_test are one label."""
    return name if role_of(None, name, array) else "".join(name.rsplit(ending, 1)) or name


def _gather(node: dict[str, Any]) -> dict[str, Any]:
    """Members as squeezed arrays, where a list of single values or of such records is one too."""
    out = {}
    for name, value in node.items():
        if isinstance(value, list) and value and all(map(_is_single, value)):
            value = np.array([np.asarray(item).item() for item in value])
        elif isinstance(value, list) and len(value) > 1 and all(map(_is_point, value)):
            value = {key: [record.get(key) for record in value] for key in value[0]}
        if isinstance(value, str | np.ndarray | np.generic):
            value = np.squeeze(value)
            if value.dtype.kind == "S":
                value = decoded(value)
            if value.dtype.kind not in "biufcU":
                continue
            wide = {"f": np.float64, "c": np.complex128}.get(value.dtype.kind)
            value = value.astype(wide or value.dtype.newbyteorder("="), copy=False)
        if value is not None:
            out[str(name)] = value
    return out


def _ending(name: str) -> str:
    return "".join(re.findall(r"(?:_[^\W_]+|\d+)$", without_unit(name))[:1])


def _is_single(value: Any) -> bool:
    return isinstance(value, str | np.generic) or getattr(value, "size", 0) == 1


def _is_point(record: Any) -> bool:
    return isinstance(record, dict) and all(map(_is_single, record.values()))


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path and name[:1] not in ("(", "") else path + name


def _names_impedance(source: Source | None, arrays: Arrays) -> bool:
    roles = {role_of(source, name, array) for name, array in arrays.items()}
    return "complex" in roles or {"real", "imag"} <= roles or {"modulus", "phase"} <= roles


def _named(source: Source, place: _Place) -> list[Table]:
    table = place.table or named_table(source, place.frequency | place.arrays, place.path)
    table.labels = place.labels | table.labels
    return [table]


def _bare(source: Source, place: _Place, name: str) -> list[Table]:
    others = {key: a for key, a in (place.frequency | place.arrays).items() if key != name}
    table = bare_table(source, place.arrays[name], others, _join(place.path, name))
    table.labels = place.labels | table.labels
    return [table]


def _nothing(source: Source, places: list[_Place]) -> Exception:
    arrays = {name: array for place in places for name, array in place.arrays.items()}
    shapes = [f"{name} ({'×'.join(map(str, a.shape))})" for name, a in list(arrays.items())[:8]]
    message = f"no variable is known as an impedance; it has {', '.join(shapes) or 'no arrays'}."
    if (
        any(role_of(source, name, a) == "frequency" for name, a in arrays.items())
        and len(arrays) > 2
    ):
        return source.error(f"{message} Name them, as in --columns frequency=f,real=a,imag=b.")
    return source.no_eis(message, "other arrays")
