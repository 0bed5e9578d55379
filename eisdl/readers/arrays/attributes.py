"""What HDF5's attributes say: how numbers are packed, names of columns, units and labels."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from eisdl.readers.arrays.pandas_store import read_frame
from eisdl.readers.arrays.shapes import role_of
from eisdl.readers.arrays.stored import Stored, texts
from eisdl.readers.source import Source
from eisdl.readers.tables.headers import parse_heading

_UNITS = re.compile(r"(?i)units?")
_COLUMNS = re.compile(r"(?i)col(umn)?s|(col(umn)?|field)?[ _]?names|header")
# These describe the storage, by the conventions of PyTables, netCDF and NeXus, and no measurement.
_STORAGE = re.compile(
    r"_.*|CLASS|TITLE|VERSION|FLAVOR|NAME|NROWS|FILTERS|EXTDIM|PSEUDOATOM|(PYTABLES|FIELD|DIMENSION|NX)_.*|"
    r"Conventions|coordinates|(long|standard)_name|scale_factor|add_offset|missing_value|"
    r"dims|(valid|actual)_range"
)


@dataclass
class _Dataset:
    values: Any
    units: list[str]
    labels: dict[str, Any]


def variables(source: Source, group: Stored) -> Any:
    """The group as a struct. Attributes become its variables, and the unit of `x` is `x_units`."""
    if "pandas_type" in group.attributes:
        return read_frame(source, group)
    tree, datasets = _labels(group), {}
    for name, member in group.content.items():
        if not isinstance(member, Stored):
            tree[name] = member
        elif member.is_group:
            tree[name] = variables(source, member)
        else:
            datasets[name] = _dataset(_with_header(member, group))
    whole = [name for name, dataset in datasets.items() if _holds_spectra(name, dataset.values)]
    shared = _shared_labels([*datasets.values()], [datasets[name] for name in whole])
    for name, dataset in datasets.items():
        own = {name: dataset.values} | {f"{name}_units": unit for unit in dataset.units}
        labels = {key: value for key, value in dataset.labels.items() if key not in shared}
        if labels and name in whole:
            # A struct of its own keeps its labels from the spectra beside it.
            tree[name] = labels | own
        else:
            tree |= own | {f"{name}_{key}": value for key, value in labels.items()}
    return tree | {key: value for key, value in shared.items() if key not in group.content}


def _labels(node: Stored) -> dict[str, Any]:
    return {key: value for key, value in node.attributes.items() if not _STORAGE.fullmatch(key)}


def _with_header(dataset: Stored, group: Stored) -> Stored:
    """A group may name the columns of its matrices, and list their units."""
    shape, own = getattr(dataset.content, "shape", ()), dataset.attributes
    if len(shape) != 2 or any(map(_COLUMNS.fullmatch, own)):
        return dataset
    lists = {
        key: value
        for key, value in group.attributes.items()
        if (_COLUMNS.fullmatch(key) or _UNITS.fullmatch(key))
        and len(_listed(texts(value))) in set(shape) - {1}
    }
    header = {key: value for key, value in lists.items() if _COLUMNS.fullmatch(key)}
    if not _names_parts([name for value in header.values() for name in _listed(texts(value))]):
        return dataset
    if not any(map(_UNITS.fullmatch, own)):
        header |= {key: value for key, value in lists.items() if _UNITS.fullmatch(key)}
    return Stored(dataset.content, header | own, False)


def _names_parts(names: list[str]) -> bool:
    """Other names may be those of the spectra in a batch, and the matrix must stay whole."""
    return any(parse_heading(name).role for name in names)


def _dataset(node: Stored) -> _Dataset:
    values, labels = _unpacked(node), _labels(node)
    units = [u for key in list(labels) if _UNITS.fullmatch(key) for u in texts(labels.pop(key))]
    if getattr(values, "ndim", 0) == 2:
        for key in filter(_COLUMNS.fullmatch, list(labels)):
            names = _listed(texts(labels[key]))
            if len(set(names)) == len(names) and len(names) in values.shape and _names_parts(names):
                columns = values.T if values.shape[1] == len(names) else values
                values = dict(zip(names, columns, strict=True))
                del labels[key]
                break
    units = _listed(units)
    if isinstance(values, dict) and len(units) == len(values):
        values |= {f"{name}_units": unit for name, unit in zip(values, units, strict=True)}
    elif isinstance(values, dict):
        values |= {f"{'_' * number}units": unit for number, unit in enumerate(units)}
    else:
        # Hertz are assumed of a table with no header, so the impedance's unit is all it needs.
        units = [unit for unit in units if unit.lower() != "hz"] or units
        return _Dataset(values, [", ".join(dict.fromkeys(units))] if units else [], labels)
    return _Dataset(values, [], labels)


def _listed(words: list[str]) -> list[str]:
    """Several texts, from a list of them or from one with commas."""
    return [word.strip() for word in words[0].split(",")] if len(words) == 1 else words


def _unpacked(node: Stored) -> Any:
    """stored × scale_factor + add_offset, with NaN for a missing value, as netCDF defines it."""
    values, attributes = node.content, node.attributes
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iufc":
        if "scale_factor" in attributes or "add_offset" in attributes:
            raise ValueError("scale_factor or add_offset is set on what is no array of numbers")
        return values
    for key in attributes.keys() & {"_FillValue", "missing_value"}:
        if (missing := np.isin(values, attributes[key])).any():
            values = np.where(missing, np.nan, values)
    if "scale_factor" in attributes:
        values = values * np.asarray(attributes["scale_factor"], np.float64)
    if "add_offset" in attributes:
        values = values + np.asarray(attributes["add_offset"], np.float64)
    return values


def _holds_spectra(name: str, values: Any) -> bool:
    """Whether a dataset may be whole spectra, and not one quantity of them."""
    if not isinstance(values, np.ndarray):
        return isinstance(values, dict)
    return values.dtype.kind == "c" or (values.ndim > 1 and not role_of(None, name, values))


def _shared_labels(datasets: list[_Dataset], whole: list[_Dataset]) -> dict[str, Any]:
    """The attributes on which a group's datasets agree, so that they hold for all its spectra."""
    found: dict[str, list[Any]] = {}
    for dataset in datasets:
        for key, value in dataset.labels.items():
            found.setdefault(key, []).append(value)
    return {
        key: first
        for key, (first, *others) in found.items()
        if all(np.array_equal(first, other) for other in others)
        and len({key in dataset.labels for dataset in whole}) < 2
    }
