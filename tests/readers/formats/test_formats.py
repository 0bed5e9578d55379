"""Instrument formats: small files written here, and real exports where they are at hand."""

import csv
import os
import struct
import sys
from pathlib import Path

import numpy as np
import pytest

from eisdl.errors import EisdlError
from eisdl.readers import read, register_format, registry
from eisdl.spectra import Spectra
from tests.readers.samples import (
    FORMATS,
    autolab_fra,
    biologic_binary,
    gamry,
    ivium,
    mpr,
    palmsens,
    versastudio,
    zahner,
)


@pytest.mark.parametrize("make", FORMATS)
def test_formats_are_known_by_content(cell, put, make):
    spectra = read(put(make(cell), "sample.dat"))
    cell.check(spectra, rtol=1e-6)
    assert spectra.labels.to_dict("list") == {"spectrum": ["sample"]}


@pytest.mark.parametrize(
    "make", [biologic_binary, versastudio, palmsens, zahner, ivium, autolab_fra]
)
def test_formats_that_state_their_length_refuse_a_cut(cell, load, make):
    content = make(cell)
    with pytest.raises(EisdlError, match="short"):
        load(content[: len(content) * 2 // 3])


def test_other_mpr_layouts_need_the_extra(cell, load, monkeypatch):
    points = zip(cell.f, cell.z.real, -cell.z.imag, strict=True)
    content = mpr([241, 32, 37, 38], [struct.pack("<ffff", 0, *point) for point in points], 2)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "galvani.BioLogic", None)
        with pytest.raises(EisdlError, match=r"eisdl\[mpr\]"):
            load(content)
    pytest.importorskip("galvani")
    cell.check(load(content), rtol=1e-6)


def test_a_format_is_one_function(cell, put, monkeypatch):
    monkeypatch.setattr(registry, "_user_formats", [])

    @register_format
    def read_npy(path):
        if path.suffix == ".npy":
            return Spectra.from_arrays(cell.f, np.load(path))
        return None

    other = put(gamry(cell), "b.DTA")
    np.save(other.with_name("a.npy"), cell.z)
    spectra = read(other.parent)
    cell.check(spectra, 2)
    assert list(spectra.labels["spectrum"]) == ["a", "b"]


@pytest.mark.parametrize("make", FORMATS)
def test_lines_may_end_in_a_carriage_return_alone(cell, load, make):
    content = make(cell)
    if make is gamry:
        content = content.replace(b"\n", b"\r")
    cell.check(
        load(content.replace("\n", "\r") if isinstance(content, str) else content), rtol=1e-6
    )


CAUSES = {
    ".mpt": "no rows of data|no frequency column",
    ".mpr": "Git LFS",
    ".isw": "time record",
    ".npy": "--frequencies",
    ".txt": "--frequencies",
}


def expected_rows(variable):
    if not (folder := os.environ.get(variable)):
        return []
    with (Path(folder) / "expected.csv").open(encoding="utf-8") as file:
        return [pytest.param(Path(folder), row, id=row["file"]) for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    ("folder", "row"), expected_rows("EISDL_INSTRUMENT_FILES") + expected_rows("EISDL_CASES")
)
def test_real_exports(folder, row):
    count, points = int(row["spectra"]), int(row["points"])
    if not count:
        with pytest.raises(EisdlError, match=CAUSES.get(Path(row["file"]).suffix)) as error:
            read(folder / row["file"])
        assert "--columns" not in str(error.value) or "header names no" in str(error.value)
        return
    if "drift-corrected" in row["note"]:
        # The list counts the plain and the corrected columns, and eisdl reads one set at a time.
        count, points = count // 2, points // 2
    spectra = read(folder / row["file"])
    assert (len(spectra), spectra.n_points.sum()) == (count, points)
    if "identical" in row["note"] and (folder / row["file"]).is_dir():
        assert not spectra.duplicate_groups().any()
    f, z = spectra.points(0)
    at = np.argmin(abs(f - float(row["frequency_hz"])))
    truth = [float(row[name]) for name in ("frequency_hz", "z_real_ohm", "z_imag_ohm")]
    # Some files have six digits, where the list has eight.
    tolerance = {"rtol": 1e-6, "atol": 2e-7 * abs(z[at])}
    np.testing.assert_allclose([f[at], z[at].real, z[at].imag], truth, **tolerance)
