"""Layouts of instruments and workbooks beyond the usual one."""

import json
import struct

import numpy as np
import pandas as pd
import pytest

from eisdl import EisdlError
from tests.readers.samples import analyser, mpr, xls


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize(
    ("parameter", "traces"),
    [
        ("IMPEDANCE RESISTANCE - REACTANCE", lambda w, z: (z.real, z.imag)),
        ("IMPEDANCE MAG PHASE (DEG)", lambda w, z: (abs(z), np.angle(z, deg=True))),
        ("ADMITTANCE MAG PHASE (RAD)", lambda w, z: (1 / abs(z), -np.angle(z))),
        ("Ls-Rs", lambda w, z: (z.imag / w, z.real)),
        ("Cs-D", lambda w, z: (-1 / (w * z.imag), z.real / abs(z.imag))),
        ("Cp-Rp", lambda w, z: ((1 / z).imag / w, 1 / (1 / z).real)),
        ("G-B", lambda w, z: ((1 / z).real, (1 / z).imag)),
    ],
)
def test_an_analysers_two_traces(cell, load, parameter, traces, raw):
    cell.check(load(analyser(cell, parameter, *traces(2 * np.pi * cell.f, cell.z), raw)))


def test_unknown_or_missing_traces_stop_the_reading(cell, load):
    text = analyser(cell, "USER", cell.z.real, cell.z.imag)
    with pytest.raises(EisdlError, match="--columns real=A,imag=B"):
        load(text)
    cell.check(load(text, columns="real=A,imag=B"))
    with pytest.raises(EisdlError, match="two traces"):
        load(text.partition('"TRACE: B"')[0])


def test_blocks_of_one_quantity_each(cell, load):
    blocks = (("Frequency,|Z| (Ohm)", "{f},{mod}"), ("Frequency,Phase (deg)", "{f},{deg}"))
    cell.check(load("".join(f"Trace\n{head}\n{cell.rows(row)}\n" for head, row in blocks)))


def test_an_e4990a_export(cell, load):
    head = "!Agilent Technologies,E4990A,MY1,A.02.20\n!Date: Mon Jan 01\n\nBEGIN CH1_DATA\n"
    head += "Frequency(Hz), |Z|(Ohm)-data, theta-z(deg)-data, |Z|(Ohm)-mem, theta-z(deg)-mem\n"
    cell.check(load(head + cell.rows("{f}, {mod}, {deg}, 1, 2") + "END\n"))


def test_palmsens_scans_of_several_channels(cell, batch, load):
    def scan(title, z):
        arrays = {"Frequency": cell.f, "ZRe": z.real, "ZIm": -z.imag}
        values = [
            {"Description": k, "DataValues": [{"V": v} for v in a]} for k, a in arrays.items()
        ]
        return {"Title": title, "DataSet": {"Values": values}}

    first = scan("CH 1", batch[1]) | {"SubScans": [scan("0 V", batch[0]), scan("1 V", batch[1])]}
    measurement = scan("all", batch[0]) | {"EISDataList": [first, scan("CH 2", batch[2])]}
    spectra = load(json.dumps({"Type": "PalmSens.Session", "Measurements": [measurement]}))
    cell.check_batch(spectra)
    assert list(spectra.labels["channel"]) == ["CH 1", "CH 1", "CH 2"]
    assert list(spectra.labels["scan"][:2]) == ["0 V", "1 V"]


def test_modulo_bat_counts_cycles_from_half_cycles(cell, batch, load):
    records = []
    for half, z in zip((1, 2, 5), batch, strict=True):
        points = [(0, 0, 0), *zip(cell.f, abs(z), np.angle(z, deg=True), strict=True)]
        records += [struct.pack("<BdfffdIf", 1, 9.0, *point, 0.5, half, 0) for point in points]
    spectra = load(mpr([1, 4, 32, 36, 35, 467, 468, 999], records))
    cell.check_batch(spectra, rtol=1e-6)
    assert list(spectra.labels["cycle"]) == [0, 1, 2]


def test_an_xls_workbook_and_its_sheet_names(cell, batch, load):
    frames = [pd.DataFrame({"f": cell.f, "Z'": z.real, "Z''": z.imag, "Cell": 7}) for z in batch]
    spectra = load(xls(dict(zip(("4.1V", "3.7V", "3.3V"), frames, strict=True))))
    cell.check_batch(spectra)
    assert list(spectra.labels["sheet"]) == ["4.1V", "3.7V", "3.3V"]
    assert set(spectra.labels["cell"]) == {"7"}
    assert "sheet" not in load(xls({"Sheet1": frames[0]})).labels
    spoilt = frames[0].astype(object)
    spoilt.iloc[4, 1] = "#DIV/0!"
    with pytest.raises(EisdlError, match=r"row 6: .*#DIV/0!"):
        load(xls({"a": spoilt}))


@pytest.mark.parametrize(
    "title",
    [
        "ZPLOT2 ASCII\nby a script",
        "ZPLOT2 ASCII\nEnd Comments",
        "EXPLAIN\nTAG\tEISPOT",
        "EC-Lab ASCII FILE\nNb header lines : 60",
        "<Application>",
        "Peaks=false",
    ],
)
@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Freq(Hz),Zreal(Ohm),Zimag(Ohm)", "{f},{re},{im}"),
        ("Freq,Z',Z'',Bias,Time,Range", "{f},{re},{im},3.7,{i},2"),
    ],
)
def test_a_vendors_title_over_a_plain_table(cell, load, title, header, row):
    cell.check(load(f"{title}\n{header}\n{cell.rows(row)}"))


def test_a_rest_row_may_be_short_but_a_point_may_not(cell, load):
    head = "EC-Lab ASCII FILE\nNb header lines : 3\nfreq/Hz\tRe(Z)/Ohm\t-Im(Z)/Ohm\ttime/s\tE/V\n"
    rows = cell.rows("{f}\t{re}\t{nim}\t{i}\t3.7")
    cell.check(load(head + "0.0E+00\t0\t0\t1\n" + rows))
    with pytest.raises(EisdlError, match="line 4: the row has 4 cells"):
        load(head + "20000\t0.01\t1\t3.7\n" + rows)


def test_a_dropped_zero_is_no_cut(cell, load, caplog):
    table = "Freq\tZreal\tZimag\tVdc\n" + cell.rows("{f}\t{re}\t{im}\t3.6{i:02}1")
    cell.check(load(table[:-2], unit="ohm"))
    assert not caplog.text
    # Where zeros are written out, a missing digit is a cut.
    with pytest.raises(EisdlError, match="cut short"):
        load(table.replace("1\n", "0\n")[:-2])
