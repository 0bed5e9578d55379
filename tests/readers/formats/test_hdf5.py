"""HDF5's attributes and links, and the layouts of pandas."""

import io
import json
import pickle

import h5py
import numpy as np
import pytest

from eisdl import EisdlError
from eisdl.readers import limits


def h5(datasets, attributes=None, **options):
    """`attributes` has those of each dataset or group, by its path."""
    content = io.BytesIO()
    with h5py.File(content, "w", **options) as file:
        for name, value in datasets.items():
            file[name] = value
        for name, own in (attributes or {}).items():
            file[name].attrs.update(own)
    return content.getvalue()


@pytest.fixture
def scaled(cell):
    """In kilohertz and milliohms."""
    return {"f": cell.f / 1e3, "Zreal": cell.z.real * 1e3, "Zimag": cell.z.imag * 1e3}


@pytest.mark.parametrize(
    "attributes",
    [
        {"f": {"units": "kHz"}, "Zreal": {"units": "mΩ"}, "Zimag": {"Unit": np.bytes_("mOhm")}},
        {"/": {"frequency_unit": "kHz", "impedance_units": "milliohm"}},
        {"f": {"scale_factor": 1e3}} | {n: {"scale_factor": 1e-3} for n in ("Zreal", "Zimag")},
    ],
)
def test_units_and_scale_factors(cell, scaled, load, attributes):
    spectra = load(h5(scaled, attributes))
    cell.check(spectra)
    assert list(spectra.labels) == ["spectrum"]


@pytest.mark.parametrize(
    "other",
    [
        {"cell": {"impedance": {"value": 18, "unit": "mOhm"}}},
        {"fit": {"R0": 20, "impedance_unit": "mOhm"}},
        {"settings": {"frequency": {"start": 10, "unit": "kHz"}}},
    ],
)
def test_a_unit_of_something_else_in_json_scales_nothing(cell, load, other):
    as_text = {key: json.dumps(value) for key, value in other.items()}
    cell.check(load(h5({"f": cell.f, "Z": cell.z}, {"/": as_text})))


def test_labels_beside_soft_links_are_kept(cell, load):
    links = {f"data/{name}": h5py.SoftLink(f"/instrument/{name}") for name in ("f", "Z")}
    spectra = load(h5({"instrument/f": cell.f, "instrument/Z": cell.z, "data/soc": 50} | links))
    assert list(spectra.labels["soc"].dropna()) == [50]


def test_a_soft_link_may_be_the_only_way_to_a_spectrum(cell, batch, load):
    arrays = {"a/f": cell.f, "a/Z": batch[:2], "b/f": cell.f, "raw/ch0": batch[2]}
    cell.check_batch(load(h5(arrays | {"b/Z": h5py.SoftLink("/raw/ch0")})))


@pytest.mark.parametrize("size", [1024, 2**19])
def test_a_user_block(cell, load, size):
    cell.check(load(h5({"f": cell.f, "Z": cell.z}, userblock_size=size)))


def test_text_in_a_compound_table_is_a_label(cell, load):
    kind = [("f", float), ("Z", complex), ("cell", h5py.string_dtype())]
    table = np.array([(f, z, "A") for f, z in zip(cell.f, cell.z, strict=True)], kind)
    assert list(load(h5({"eis": table})).labels["cell"]) == ["A"]


def test_strings_count_as_long_as_the_longest(load, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(EisdlError, match="once unpacked, and the limit"):
        load(h5({"notes": np.array(["a"] * 99 + ["a" * 1000], h5py.string_dtype())}))


NAMES = ["freq_kHz", "Zreal_mOhm", "Zimag_mOhm"]


@pytest.mark.parametrize("label", ["A", range(2)])
def test_pandas_fixed_format(cell, scaled, load, label, caplog):
    cells = np.empty(1, h5py.vlen_dtype(np.uint8))
    objects = np.empty((16, 1), object)
    objects.fill(label)
    cells[0] = np.frombuffer(pickle.dumps(objects, 5), np.uint8)
    arrays = {
        "axis0": np.array([*NAMES[1:], "cell"], "S"),
        "axis1": scaled["f"],
        "block0_items": np.array(NAMES[1:], "S"),
        "block0_values": np.column_stack([scaled["Zreal"], scaled["Zimag"]]),
        "block1_items": np.array(["cell"], "S"),
        "block1_values": cells,
    }
    attributes = {
        "/": {"pandas_type": "frame", "nblocks": 2},
        "axis1": {"name": NAMES[0]},
        "block1_values": {"PSEUDOATOM": "object"},
    }
    spectra = load(h5(arrays, attributes))
    cell.check(spectra)
    if label == "A":
        assert list(spectra.labels["cell"]) == ["A"]
    else:
        assert '"cell" is left out: it holds pickled objects' in caplog.text


def test_pandas_table_format(cell, scaled, load):
    table = np.zeros(16, [("index", int), ("values_block_0", float, 3), ("cell", "S2")])
    table["values_block_0"], table["cell"] = np.column_stack(list(scaled.values())), "06"
    names = {"values_block_0_kind": NAMES, "cell_kind": ["cell"]}
    pickled = {key: np.bytes_(pickle.dumps(value, 0)) for key, value in names.items()}
    spectra = load(h5({"table": table}, {"/": {"pandas_type": "frame_table"}, "table": pickled}))
    cell.check(spectra)
    assert list(spectra.labels["cell"]) == ["06"]
