"""What HDF5's attributes say: how numbers are packed, names of columns, units and labels."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from eisdl.readers.arrays.hdf5_pandas import pandas_table
from eisdl.readers.arrays.tree import Hdf5Node, Struct, role_of, texts
from eisdl.readers.source import Source, quote
from eisdl.readers.tables.headers import parse_heading

_UNITS = re.compile(r"(?i)units?")
# As a word, or as part of a name such as z_unit or zUnit, but not of "community".
_NAMES_A_UNIT = re.compile(r"((?<![a-z])unit|Unit|UNIT)[sS]?(?![a-z])")
_COLUMNS = re.compile(r"(?i)col(umn)?s|(col(umn)?|field)?[ _]?names|header")
# These describe the storage, by the conventions of PyTables, netCDF and NeXus, and no measurement.
_STORAGE = re.compile(
    r"_.*|CLASS|TITLE|VERSION|FLAVOR|NAME|NROWS|FILTERS|EXTDIM|PSEUDOATOM|(PYTABLES|FIELD|DIMENSION|NX)_.*|"
    r"Conventions|coordinates|(long|standard)_name|scale_factor|add_offset|missing_value|"
    r"dims|(valid|actual)_range"
)


@dataclass
class _Dataset:
    # An array, or a struct of named columns and their units.
    values: Any
    labels: Struct
    unit: str | None = None


def as_struct(source: Source, group: Hdf5Node) -> Any:
    """Attributes become the struct's variables, and the unit of `x` is `x_units`."""
    if "pandas_type" in group.attributes:
        return pandas_table(source, group)
    _note_units_in_json(source, group)
    struct, datasets = _labels(group.attributes), {}
    for name, member in group.content.items():
        if not isinstance(member, Hdf5Node):
            struct[name] = member
        elif member.is_group:
            struct[name] = as_struct(source, member)
        else:
            _note_units_in_json(source, member)
            datasets[name] = _dataset(member, group)
    whole = {name: d for name, d in datasets.items() if _may_be_whole_spectra(name, d.values)}
    shared = _shared_labels(list(datasets.values()), list(whole.values()))
    for name, dataset in datasets.items():
        members = {name: dataset.values}
        if dataset.unit is not None:
            members[f"{name}_units"] = dataset.unit
        labels = {key: value for key, value in dataset.labels.items() if key not in shared}
        if labels and name in whole:
            # A struct of its own keeps its labels from the spectra beside it.
            struct[name] = labels | members
        else:
            struct |= members | {f"{name}_{key}": value for key, value in labels.items()}
    return struct | {key: value for key, value in shared.items() if key not in group.content}


def _may_be_whole_spectra(name: str, values: Any) -> bool:
    """As a table or a complex array may, unlike the frequencies or one part of the impedance."""
    if not isinstance(values, np.ndarray):
        return isinstance(values, dict)
    return values.dtype.kind == "c" or (values.ndim > 1 and not role_of(name, values))


def _note_units_in_json(source: Source, node: Hdf5Node) -> None:
    """Such a unit may as well be a setting's or a fit result's, so the user must decide."""
    for key, value in node.attributes.items():
        text = texts(value)[0] if value.dtype.kind == "S" and value.size == 1 else ""
        if text.lstrip().startswith(("{", "[")) and _NAMES_A_UNIT.search(f"{key} {text}"):
            source.note(
                f"attribute {quote(key)} names a unit, but units inside JSON are not applied. If "
                "it is the spectrum's, pass --unit, or for kilohertz --columns frequency_khz=NAME."
            )


def _labels(attributes: Struct) -> Struct:
    """The attributes about the measurement."""
    return {key: value for key, value in attributes.items() if not _STORAGE.fullmatch(key)}


def _dataset(node: Hdf5Node, group: Hdf5Node) -> _Dataset:
    values = _unpacked(node)
    labels = _labels(_header_from_group(node, group) | node.attributes)
    units = []
    for key in filter(_UNITS.fullmatch, list(labels)):
        units += texts(labels.pop(key))
    units = _listed(units)
    if getattr(values, "ndim", 0) == 2:
        for key in filter(_COLUMNS.fullmatch, list(labels)):
            names = _listed(texts(labels[key]))
            if len(set(names)) == len(names) and len(names) in values.shape and _any_role(names):
                columns = values.T if values.shape[1] == len(names) else values
                values = dict(zip(names, columns, strict=True))
                del labels[key]
                break
    if not isinstance(values, dict):
        # Hertz are assumed of a table with no header, so the impedance's unit is all it needs.
        units = [unit for unit in units if unit.lower() != "hz"] or units
        return _Dataset(values, labels, ", ".join(dict.fromkeys(units)) if units else None)
    if len(units) == len(values):
        keys = [f"{name}_units" for name in values]
    else:
        # A unit with no owner goes to whichever columns it suits, in `stated_units`. That ignores
        # the underscores, which only keep the keys apart.
        keys = ["_" * number + "units" for number in range(len(units))]
    return _Dataset(values | dict(zip(keys, units, strict=True)), labels)


def _header_from_group(dataset: Hdf5Node, group: Hdf5Node) -> Struct:
    """The group's attributes that name the columns of a matrix in it, and list their units."""
    shape = getattr(dataset.content, "shape", ())
    if len(shape) != 2 or any(map(_COLUMNS.fullmatch, dataset.attributes)):
        return {}
    columns, units = {}, {}
    for key, value in group.attributes.items():
        if _COLUMNS.fullmatch(key) and len(_listed(texts(value))) in set(shape) - {1}:
            columns[key] = value
        elif _UNITS.fullmatch(key) and len(_listed(texts(value))) in set(shape) - {1}:
            units[key] = value
    if not any(_any_role(_listed(texts(names))) for names in columns.values()):
        return {}
    return columns if any(map(_UNITS.fullmatch, dataset.attributes)) else columns | units


def _any_role(names: list[str]) -> bool:
    """Names with no role may be those of the spectra in a batch, whose matrix must stay whole."""
    return any(parse_heading(name).role for name in names)


def _listed(words: list[str]) -> list[str]:
    """Several texts, from a list of them or from one with commas."""
    return [word.strip() for word in words[0].split(",")] if len(words) == 1 else words


def _unpacked(node: Hdf5Node) -> Any:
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


def _shared_labels(datasets: list[_Dataset], whole: list[_Dataset]) -> Struct:
    """The attributes on which a group's datasets agree, so that they hold for all its spectra."""
    found: dict[str, list[Any]] = {}
    for dataset in datasets:
        for key, value in dataset.labels.items():
            found.setdefault(key, []).append(value)
    shared = {}
    for key, (first, *others) in found.items():
        on_all_or_none = len({key in dataset.labels for dataset in whole}) < 2
        if on_all_or_none and all(np.array_equal(first, other) for other in others):
            shared[key] = first
    return shared
