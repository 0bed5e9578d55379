"""MATLAB, HDF5 and NumPy files. SciPy writes the MATLAB ones of version 5."""

import io
import os
import signal
import struct
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from eisdl import EisdlError, read
from eisdl.readers import limits
from eisdl.readers.arrays import hdf5
from tests.readers.samples import mat5, mat73, npz, saved

SOC = np.array([20, 50, 80])
FLAT = {
    "rows": lambda f, z: {"freq": f, "Zreal": z.real, "Zimag": z.imag, "SOC": SOC},
    "columns": lambda f, z: {"f": f, "Z": z.T, "soc": SOC, "Z_fit": 2 * z.T},
    "a grid each": lambda f, z: {"omega": np.tile(2 * np.pi * f, (3, 1)), "Z": z, "soc": SOC},
    "polar": lambda f, z: {"f_kHz": f / 1e3, "mag": abs(z), "phase": np.angle(z), "soc": SOC},
    "features": lambda f, z: {"freq": f, "X": np.hstack([z.real, z.imag]), "soc": SOC},
    "channels": lambda f, z: {"freq": f, "data": np.stack([z.real, z.imag], 1), "soc": SOC},
}
NESTED = {
    "struct array": lambda f, z: {
        "EIS": [{"SOC": s, "data": {"f": f, "Z": own}} for s, own in zip(SOC, z, strict=True)]
    },
    "shared grid": lambda f, z: {
        "freq": f,
        "lab": {f"s{s}": {"soc": s, "Z": own} for s, own in zip(SOC, z, strict=True)},
    },
    "cells in step": lambda f, z: {"f": [f] * 3, "Z": list(z), "soc": SOC},
}


@pytest.mark.parametrize(
    ("write", "layout"),
    [(w, name) for w in (mat5, mat73, npz) for name in FLAT]
    + [(w, name) for w in (mat5, mat73) for name in NESTED],
)
def test_named_variables(cell, batch, load, write, layout):
    spectra = load(write((FLAT | NESTED)[layout](cell.f, batch)))
    cell.check_batch(spectra)
    assert list(spectra.labels["soc"]) == [20, 50, 80]


@pytest.mark.parametrize("write", [mat5, mat73])
def test_a_cell_array_of_bare_tables(cell, batch, load, write):
    tables = [np.column_stack([cell.f, z.real, -z.imag]) for z in batch]
    spectra = load(write({"runs": tables, "cell": "Zelle 7", "log": np.ones((40, 3))}))
    cell.check_batch(spectra)
    assert list(spectra.labels["variable"]) == ["runs(1)", "runs(2)", "runs(3)"]
    assert set(spectra.labels["cell"]) == {"Zelle 7"}


def test_numbered_variables_are_several_spectra(cell, batch, load):
    variables = {f"Z{n}": z for n, z in enumerate(batch, 1)}
    cell.check_batch(load(mat5({"f": cell.f} | variables)))
    grids = {"f1": cell.f, "f2": cell.f, "f3": cell.f[:9], "Z3": batch[2, :9]}
    spectra = load(mat5(variables | grids))
    assert list(spectra.n_points) == [16, 16, 9]
    np.testing.assert_array_equal(spectra.z_ohm[:, :9], batch[:, :9])


def test_impedance_among_cycling_steps_and_complex_currents(cell, batch, load):
    charge = {"type": "charge", "data": {"Time": np.arange(9.0), "Voltage": np.ones(9)}}
    steps = [charge]
    for z in batch:
        data = {"Sense_current": 9 * z, "Current_ratio": 1 / z, "Battery_impedance": z, "Re": 0.02}
        steps += [{"type": "impedance", "data": data | {"Rectified_Impedance": z[:9]}}, charge]
    content = mat5({"B1": {"cycle": steps}})
    with pytest.raises(EisdlError, match=r'"Battery_impedance" is 16.*--frequencies'):
        load(content)
    spectra = load(content, frequencies=cell.f)
    cell.check_batch(spectra)
    assert spectra.labels["variable"][0] == "B1.cycle(2).data"


@pytest.mark.parametrize(
    "layout",
    [
        lambda f, z: np.column_stack([f, z.real, z.imag]),
        lambda f, z: np.array([f, z.real, z.imag], dtype=">f8"),
        lambda f, z: np.column_stack([f, z]),
        lambda f, z: np.rec.fromarrays([f, z], names="freq,Z"),
    ],
)
def test_one_array_with_its_frequencies(cell, load, layout):
    cell.check(load(saved(np.save, layout(cell.f, cell.z))))


@pytest.mark.parametrize("layout", [np.array, np.transpose, lambda z: np.dstack([z.real, z.imag])])
def test_one_array_without_frequencies(cell, batch, load, put, layout):
    content = saved(np.save, layout(batch))
    with pytest.raises(EisdlError, match="--frequencies"):
        load(content)
    cell.check_batch(load(content, frequencies=put(saved(np.save, cell.f), "f.npy")))


def test_unknown_names_are_listed_and_the_hint_works(cell, load):
    content = npz({"f": cell.f, "a": cell.z.real, "b": cell.z.imag})
    with pytest.raises(EisdlError, match=r"a \(16\).*--columns"):
        load(content)
    cell.check(load(content, columns="frequency=f,real=a,imag=b"))


def test_a_pickle_is_never_run(load, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    for writer in (np.save, np.savez):
        with pytest.raises(EisdlError, match="pickled"):
            load(saved(writer, np.array([Trap()])))
    assert not (tmp_path / "ran").exists()


def test_other_files_are_not_followed_and_loops_end(cell, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["f"], file["Z"] = cell.f, cell.z
    cell.check(read(tmp_path / "other.h5"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["link"] = h5py.ExternalLink(tmp_path / "other.h5", "/")
    with pytest.raises(EisdlError, match="a link to data that this file does not hold"):
        read(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["loop"] = file["/"]
    with pytest.raises(EisdlError, match="limit"):
        read(tmp_path / "a.h5")


def test_reading_goes_on_after_the_hdf5_library_crashes(cell, load, monkeypatch):
    content, ask = mat73({"f": cell.f, "Z": cell.z}), hdf5._ask
    with monkeypatch.context() as patch, pytest.raises(EisdlError, match="damaged"):
        patch.setattr(hdf5, "_ask", lambda worker, data: worker.kill() or ask(worker, data))
        load(content)
    cell.check(load(content))


@pytest.mark.skipif(os.name == "nt", reason="needs signals")
def test_a_worker_that_is_interrupted_or_ends_between_files_spoils_none(cell, load):
    content = mat73({"f": cell.f, "Z": cell.z})
    cell.check(load(content))
    worker = hdf5._worker(os.getpid())
    worker.send_signal(signal.SIGINT)
    cell.check(load(content))
    worker.kill()
    worker.wait()
    cell.check(load(content))


def test_a_compressed_variable_needs_its_content_but_no_end_marker(cell, load):
    def file(cut):
        content = mat5({})[:128]
        for name, value in {"f": cell.f, "Z": cell.z}.items():
            plain, stream = io.BytesIO(), zlib.compressobj()
            savemat(plain, {name: value})
            packed = stream.compress(plain.getvalue()[128:cut]) + stream.flush(zlib.Z_SYNC_FLUSH)
            content += struct.pack("<II", 15, len(packed)) + packed
        return content

    cell.check(load(file(None)))
    with pytest.raises(EisdlError, match="cut short"):
        load(file(-8))


@pytest.mark.parametrize("sizes", [(2, 1), (2, 2)])
def test_batches_on_one_grid_keep_their_own_labels(cell, batch, load, sizes):
    train, test = slice(sizes[0]), slice(-sizes[1], None)
    arrays = {"Z_train": batch[train], "Z_test": batch[test], "freq": cell.f}
    spectra = load(npz(arrays | {"soc_train": SOC[train], "soc_test": SOC[test]}))
    np.testing.assert_array_equal(spectra.z_ohm, [*batch[train], *batch[test]])
    assert list(spectra.labels["soc"]) == [*SOC[train], *SOC[test]]


def test_a_variable_may_state_the_unit(cell, load):
    cell.check(load(mat5({"f": cell.f / 1e3, "f_unit": "kHz", "Z": cell.z * 1e3, "unit": "mOhm"})))


@pytest.mark.parametrize("write", [mat5, mat73])
def test_text_counts_as_what_it_takes_once_decoded(load, write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(EisdlError, match="once unpacked, and the limit"):
        load(write({"notes": "a" * 10_000}))


def test_a_matlab_table_is_named_as_one(load):
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.create_dataset("T", data=[1, 2]).attrs["MATLAB_class"] = np.bytes_("table")
    with pytest.raises(EisdlError, match=r'"T" is a MATLAB object.*writetable'):
        load(content.getvalue())


def test_an_announced_size_is_refused_before_it_is_unpacked(cell, load):
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    with pytest.raises(EisdlError, match="limit"):
        load(mat5({})[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with pytest.raises(EisdlError, match="cut short"):
        load(mat5({"f": cell.f, "Z": cell.z})[:-20])
