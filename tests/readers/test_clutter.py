"""Folders as people keep them."""

import io
import struct
import zipfile

import numpy as np
import pandas as pd
import pytest

from eisdl import EisdlError, read
from tests.readers.samples import mpr

CYCLING = "".join(f"{t * 10.3},{3.4 - t / 99},{t % 7}\n" for t in range(1, 50))
MPT = "EC-Lab ASCII FILE\nNb header lines : 3\n"


@pytest.fixture
def sweep(cell):
    return "Analyser export\nf (Hz),Z' (ohm),Z'' (ohm)\n" + cell.rows("{f},{re},{im}")


@pytest.fixture
def folder(put, sweep):
    put(sweep.replace("0.0", "0.1"), "lab/b.txt")
    return put(sweep, "lab/a.csv").parent


def test_what_holds_no_eis_is_passed_over_with_one_note(folder, put, sweep, caplog):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("old/a.csv", sweep)
    clutter = {
        "log.txt": "We measured frequency, Zreal and Zimag at rest.\ncell 1 25 C\ncell 2 35 C, 9\n",
        "README.md": sweep,
        "plot.py": sweep,
        "nyquist.png": b"\x89PNG\r\n",
        "run.mps": "EC-LAB SETTING FILE\n",
        "setup.json": '{"frequency": [1000, 10], "amplitude": 0.01}',
        "cycling.csv": "Time (s),Voltage (V),Resistance (Ohm)\n" + CYCLING,
        "discharge.txt": CYCLING,
        "capacity.txt": "2.61\n2.60\n2.58\n",
        "cells.csv": "cell,supplier\nA,X\nB,Y\n",
        "fits.csv": "spectrum,R0,R1,R2,C1\na,1,2,3,4\nb,2,3,4,5\n",
        "gcpl.mpt": MPT + "time/s\tEwe/V\tI/mA\n" + CYCLING.replace(",", "\t"),
        "rest.mpt": MPT + "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\n" + "0\t0\t0\n" * 3,
        "skipped.mpt": MPT + "freq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\n",
        "ocv.mpr": mpr([4, 6], [struct.pack("<df", 1, 3.7)]),
        "cv.DTA": "EXPLAIN\nTAG\tCV\nCURVE\tTABLE\n\tPt\tT\tVf\n\t0\t1\t3\n",
        "project.opj": bytes(range(256)),
        "old.zip": archive.getvalue(),
        "empty": "",
    }
    for name, content in clutter.items():
        put(content, f"lab/more/{name}")
    pd.DataFrame({"Cycle": [1, 2, 3], "Ah": [3, 2, 1]}).to_excel(folder / "ageing.xlsx")
    np.save(folder / "soh.npy", np.arange(9.0))
    assert list(read(folder).labels["spectrum"]) == ["a", "b"]
    (note,) = caplog.messages
    assert "Passed over 21 files" in note
    assert "nyquist.png" in note
    with pytest.raises(EisdlError, match="No file holds EIS"):
        read(folder / "more")
    with pytest.raises(EisdlError, match="time record"):
        read([folder / "a.csv", folder / "more/cycling.csv"])


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("c.csv", lambda t: t[: t.rindex(",")]),
        ("c.csv", lambda t: t[: t.index("10000")]),
        ("c.txt", lambda t: t[:12]),
        ("c.csv", lambda t: ""),
        ("c.csv", lambda t: bytes(500)),
        ("c.csv", lambda t: t.replace("f (Hz),Z' (ohm),Z'' (ohm)", "a,b,c")),
        ("c.csv", lambda t: t.replace("f (Hz)", "?")),
        ("c.mpr", lambda t: bytes(range(256))),
        ("c.mpr", lambda t: "version https://git-lfs.github.com/spec/v1\n"),
        ("c.mpt", lambda t: MPT.replace("3", "60") + "Run on channel"),
        ("c.mpt", lambda t: MPT + "freq/Hz\tRe(Z)/O"),
        ("c.DTA", lambda t: "EXPLAIN\nTAG\tEISPOT\nTITLE\tLAB"),
        ("c.xlsx", lambda t: b"PK\x03\x04" + bytes(50)),
        ("c.json", lambda t: '{"freq": [10, 1], "Zre": [1, 2], "Zim": [-1, -2]}'),
    ],
)
def test_what_may_be_damaged_eis_stops_the_run(folder, put, sweep, name, damage):
    put(damage(sweep), f"lab/{name}")
    with pytest.raises(EisdlError, match=rf"(?s)1 of 3 files.*{name}"):
        read(folder)


def test_columns_by_number_do_not_make_a_spectrum_of_cycling_data(folder, put):
    put("Time (s),Voltage (V),Current (A)\n" + CYCLING, "lab/cycling.csv")
    assert len(read(folder, columns="frequency=1,real=2,imag=3")) == 2
