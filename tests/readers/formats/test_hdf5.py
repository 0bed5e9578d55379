"""HDF5's attributes and links, and the layouts of pandas."""

import io
import json
import pickle

import h5py
import numpy as np
import pytest

from eisdl import EisdlError, read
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
        {"channels": [{"name": "U", "zUnit": "mV"}]},
    ],
)
def test_a_unit_of_something_else_in_json_scales_nothing(cell, load, other, caplog):
    as_text = {key: "\n" + json.dumps(value) for key, value in other.items()}
    cell.check(load(h5({"f": cell.f, "Z": cell.z}, {"/": as_text})))
    assert "units inside JSON are not applied" in caplog.text


def test_json_that_names_no_unit_gets_no_note(cell, load, caplog):
    about = json.dumps({"licence": "community edition", "country": "United Kingdom"})
    cell.check(load(h5({"f": cell.f, "Z": cell.z}, {"/": {"about": about}})))
    assert "JSON" not in caplog.text


def test_other_json_scales_nothing(cell, load):
    others = {"R0": json.dumps({"value": 20, "unit": "mOhm"}), "remark": "{not JSON"}
    spectra = load(h5({"f": cell.f, "Z": cell.z}, {"/": others}))
    cell.check(spectra)
    assert list(spectra.labels["remark"]) == ["{not JSON"]


def test_units_of_arrays_whose_names_say_nothing(cell, scaled, load):
    table = np.column_stack(list(scaled.values()))
    header = {"columns": list(scaled), "units": ["kHz", "mOhm", "mOhm"]}
    cell.check(load(h5({"data": table}, {"data": header})))
    with pytest.raises(EisdlError, match="kHz, mOhm"):
        load(h5({"data": table}, {"data": {"units": header["units"]}}))
    cell.check(load(h5({"data": table * [1e3, 1, 1]}, {"data": {"units": "mOhm"}})))
    cell.check(load(h5({"f": cell.f, "data": cell.z * 1e3}, {"data": {"units": "mOhm"}})))
    units = {"a": {"units": "kHz"}, "b": {"units": "mOhm"}, "c": {"units": "mOhm"}}
    content = h5(dict(zip("abc", scaled.values(), strict=True)), units)
    cell.check(load(content, columns="frequency=a,real=b,imag=c"))


def test_a_matrix_with_units_but_no_known_names(cell, scaled, load):
    table = np.column_stack([cell.f, scaled["Zreal"], scaled["Zimag"]])
    units = {"units": ["Hz", "mOhm", "mOhm"]}
    for header in (units, units | {"columns": ["a", "b", "c"]}):
        cell.check(load(h5({"data": table}, {"data": header})))


def test_a_group_may_name_the_columns(cell, scaled, load):
    table = np.column_stack(list(scaled.values()))
    header = {"columns": list(scaled), "units": "kHz, mOhm, mOhm"}
    cell.check(load(h5({"data": table}, {"/": header})))


def test_names_may_be_those_of_a_batch(cell, batch, load):
    attributes = {"names": ["a", "b", "c"]}
    arrays = {"f": cell.f, "Zreal": batch.real, "Zimag": batch.imag}
    spectra = load(h5(arrays, {"Zreal": attributes}))
    cell.check_batch(spectra)
    assert list(spectra.labels["names"]) == ["a", "b", "c"]


def test_the_unit_of_something_else_scales_nothing(cell, scaled, load):
    others = {"fs_unit": "kHz", "resistance_unit": "mOhm"}
    cell.check(load(h5({"f": cell.f, "Z": cell.z}, {"/": others})))
    cell.check(load(h5({"f": cell.f, "R": scaled["Zreal"], "X": scaled["Zimag"]}, {"/": others})))


def test_a_struct_of_units(cell, load):
    arrays = {"f": cell.f / 1e3, "Z": cell.z * 1e3, "units/f": "kHz", "units/Z": "mOhm"}
    cell.check(load(h5(arrays)))


def test_a_phase_in_radians(cell, load):
    arrays = {"f": cell.f, "Zmod": abs(cell.z), "phase": np.angle(cell.z)}
    cell.check(load(h5(arrays, {"phase": {"units": "radians"}})))


def test_an_attribute_in_a_windows_code_page(cell, load):
    content = h5({"f": cell.f, "Z": cell.z}, {"/": {"operator": np.bytes_(b"M\xfcller")}})
    assert list(load(content).labels["operator"]) == ["Müller"]


def test_an_attribute_of_64_bits(cell, load):
    content = h5({"f": cell.f, "Z": cell.z}, {"/": {"cell": np.uint64(2**63 + 5)}})
    assert list(load(content).labels["cell"]) == [str(2**63 + 5)]


def test_offsets_and_fill_values(cell, load):
    arrays = {"f": [*cell.f, 0.01], "Zreal": [*cell.z.real - 1, -9], "Zimag": [*cell.z.imag, -9]}
    packing = {"Zreal": {"add_offset": 1.0, "_FillValue": -9}, "Zimag": {"missing_value": -9}}
    cell.check(load(h5(arrays, packing)))


def test_a_unit_that_is_unknown_or_contradicts_the_name_is_refused(cell, load):
    content = h5({"f": cell.f, "Z": cell.z * 1e3}, {"Z": {"units": "counts"}})
    with pytest.raises(EisdlError, match=r'"Z" is in "counts".*--unit'):
        load(content)
    cell.check(load(content, unit="mohm"))
    with pytest.raises(EisdlError, match='"f_Hz" is said to be in "kHz"'):
        load(h5({"f_Hz": cell.f, "Z": cell.z}, {"f_Hz": {"units": "kHz"}}))


def test_a_folder_may_hold_arrays_in_other_units(cell, put):
    put(h5({"x": np.arange(5.0), "map": np.eye(5)}, {"x": {"units": "mm"}}), "scan.h5")
    cell.check(read(put(h5({"f": cell.f, "Z": cell.z}), "a.h5").parent))


def test_attributes_label_the_spectra_that_they_belong_to(cell, batch, load):
    arrays = {"f": cell.f} | {f"Z_{name}": z for name, z in zip("abc", batch, strict=True)}
    own = {f"Z_{name}": {"soc": soc} for name, soc in zip("abc", (20, 50, 80), strict=True)}
    spectra = load(h5(arrays, own | {"/": {"cell": "06"}}))
    cell.check_batch(spectra)
    assert spectra.labels[["cell", "soc"]].values.tolist() == [["06", 20], ["06", 50], ["06", 80]]


def test_a_label_keeps_its_name_unless_its_unit_is_not_the_standard_one(cell, load):
    arrays = {"f": cell.f, "Z": cell.z, "capacity": 2.5, "soc": 50, "temperature": 298.0}
    units = {"capacity": {"units": "Ah"}, "soc": {"units": "%"}, "temperature": {"units": "K"}}
    labels = load(h5(arrays, units)).labels
    assert {"capacity", "soc", "temperature (K)"} <= set(labels) and "temperature_c" not in labels


def test_soft_links_are_followed_within_the_file(cell, load):
    arrays = {"a/f": cell.f, "a/Z": cell.z, "b/Z": cell.z, "b/f": h5py.SoftLink("/a/f")}
    cell.check(load(h5(arrays | {"latest": h5py.SoftLink("/b"), "x": h5py.SoftLink("/x")})), 2)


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
