"""Instrument formats: small files written here, and real exports where they are at hand."""

import csv
import json
import os
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from eisdl.errors import EisdlError
from eisdl.readers import read, register_format, registry
from eisdl.spectra import Spectra
from eisdl.tables import write_spectra


def gamry(cell):
    return (
        "EXPLAIN\nTAG\tEISGALV\nOCVCURVE\tTABLE\t2\n\tPt\tT\tVf\n\t#\ts\tV\n\t0\t1\t3\n\t1\t2\t3\n"
        "ZCURVE\tTABLE\n\tPt\tFreq\tZreal\tZimag\tZphz\tTemp\n\t#\tHz\tohm\tohm\t°\tdeg C\n"
        + cell.rows("\t{i}\t{f}\t{re}\t{im}\t{deg}\t-327.6").replace(".", ",")
        + "FRACURVE\tTABLE\t1\n\tPt\tT\tV\tI\tA\tB\n\t0\t1\t2\t3\t4\t5\n"
    ).encode("cp1252")


def biologic_text(cell):
    return (
        "BT-Lab ASCII FILE\nNb header lines : 6\n\nfi\t10.0\t10.0\nff\t0.1\t0.1\n"
        "mode\ttime/s\tfreq/Hz\t|Z|/Ohm\tPhase(Z)/deg\tRe(Z)/Ohm\t-Im(Z)/Ohm\tx\tR/Ohm\t\n"
        "3\t0\t0\t0\t0\t0\t0\t0\t0\n" + cell.rows("1\t{i}\t{f}\t{mod}\t{deg}\t{re}\t{nim}\t0\t9")
    )


def mpr(ids, records, version=3):
    header = struct.pack(f"<IB{len(ids)}H", len(records), len(ids), *ids).ljust(
        403 + version, b"\0"
    )
    out = b"BIO-LOGIC MODULAR FILE\x1a".ljust(48) + bytes(4)
    for name, content in ((b"VMP Set", bytes(9)), (b"VMP data", header + b"".join(records))):
        out += b"MODULE" + name.ljust(35) + struct.pack("<II", len(content), version)
        out += b"01/02/24" + content
    return out


def biologic_binary(cell):
    points = zip(cell.f, abs(cell.z), np.angle(cell.z, deg=True), strict=True)
    records = [struct.pack("<BHdfffh", 7, 1, 60.0, *point, 0) for point in points]
    return mpr([1, 2, 131, 4, 32, 36, 35, 999], records)


def zplot(cell):
    return (
        "ZPLOT2 ASCII\n  Data Points: 16\n  Freq(Hz)\tAmpl\tBias\tTime(Sec)\tZ'(a)\tZ''(b)\tGD\n"
        "End Comments\n" + cell.rows("{f}\t0.01\t0\t{i}\t{re}\t{im}\t0")
    )


def z60(cell):
    return (
        '"Z60W Data File: Version 1.1"\n""\n0,2,0,1,0.1,10000\n16\n'
        "\"  Freq (Hz)  Ampl  Bias  Time(Sec)  Z'(a)  Z''(b)  GD\"\n"
        + cell.rows("{f},0,0,0,{re},{im},0")
    )


def versastudio(cell):
    return (
        "<Application>\nName=VersaStudio\n</Application>\n<Segment1>\nType=2\nDefinition=Point #, "
        "Frequency(Hz), E Real, E Imag, Z Real, Z Imag, Z2 Real, Z2 Imag, 0\n0,0,0,0,0,0,0,0\n"
        + cell.rows("{i},{f},1,2,{re},{im},3,4")
        + "</Segment1>\n<Graph1>\nSize=1,2,3\n</Graph1>\n"
    )


def palmsens(cell):
    arrays = {"Frequency": cell.f, "ZRe": cell.z.real, "ZIm": -cell.z.imag}
    values = [{"Description": k, "DataValues": [{"V": v} for v in a]} for k, a in arrays.items()]
    eis = {"DataSet": {"Values": values}}
    session = {"Type": "PalmSens.Session", "Measurements": [{}, eis | {"EISDataList": [eis]}]}
    return (json.dumps(session) + "\ufeff").encode("utf-16")


def zahner(cell):
    f = np.append(cell.f[3:0:-1], cell.f)
    arrays = np.array([f, abs(cell.at(f)), np.angle(cell.at(f))], dtype=">f8")
    return b"\0\0\xff\xff\xff\xfe" + (len(f) - 1).to_bytes(6) + arrays.tobytes() + bytes(40)


def zahner_text(cell):
    f = np.append(cell.f[3:0:-1], cell.f)
    header = "File : a\n\nNumber  Frequency/Hz  Impedance/Ohm  Phase/deg  Significance\n"
    return header + cell.rows("{i}  {f}  {mod}  {deg}  1.0", f)


def ivium(cell):
    scan = "Method={}\n>\x0c\x01\0\nprimary_data\n3\n{}\n"
    return (
        "\0" * 16 + "H\0\0\0\nPeaks=false\n"
        + scan.format("CyclicVoltammetry", "1\n1 2 3")
        + scan.format("Impedance", 16)
        + cell.rows("{re}  {im}\t{f} ")
    )  # fmt: skip


def autolab_fra(cell):
    return "VERSION8.0\n 16\n 1\n" + cell.rows(" {f}\n {re}\n {nim}" + "\n 0.0" * 6)


def digatron(cell):
    return (
        "Battery name;A\n\nStep;Status;Cycle;Voltage;SetFreq;Zreal1;Zimg1;ActFreq;\n"
        ";;;[V];[EIS];[EIS];[EIS];[EIS];\n4;MSG;1;StartFreq: 0.1;;;;;\n"
        + cell.rows(lambda f, z: f"4;EIS;1;3.7;{2 * f};{z.real * 1e3};{z.imag * 1e3};{f};")
    )


def ch_instruments(cell):
    return (
        "May 2, 2024  10:00:00\nA.C. Impedance\nHigh Frequency (Hz) = 1e+4\n\n"
        "Freq/Hz, Z'/ohm, Z\"/ohm, Z/ohm, Phase/deg\n\n"
        + cell.rows("{f}, {re}, {im}, {mod}, {deg}")
    )


def hioki(cell):
    header = '"MODEL","IM3536"\n"FREQ","1000","Hz"\n\n"Frequency(Hz)","Z","Rs","PH"\n'
    return header + cell.rows('"{f}","{mod}","{re}","{deg}"')


FORMATS = [
    gamry, biologic_text, biologic_binary, zplot, z60, versastudio, palmsens, zahner, zahner_text,
    ivium, autolab_fra, digatron, ch_instruments, hioki,
]  # fmt: skip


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


@pytest.fixture(scope="module")
def samples(cell, tmp_path_factory):
    contents = [make(cell) for make in FORMATS] + [cell.rows("{f} {re} {im}")]
    spectra = Spectra.from_arrays(cell.f, [cell.z, 2 * cell.z], {"cell": ["06", 'a,"b']})
    for suffix in (".csv", ".parquet", ".xlsx"):
        path = tmp_path_factory.mktemp("samples") / f"a{suffix}"
        write_spectra(spectra, path)
        contents.append(path.read_bytes())
    return [c if isinstance(c, bytes) else c.encode() for c in contents]


@settings(
    max_examples=500,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(data=st.data())
def test_damage_gives_valid_spectra_or_our_own_error(samples, put, data):
    content = samples[data.draw(st.integers(0, len(samples) - 1))]
    start = data.draw(st.integers(0, 999)) * len(content) // 1000
    stop = start + data.draw(st.sampled_from([0, 1, 7, 100, len(content)]))
    junk = data.draw(st.binary(max_size=4) | st.text(',;\t\n"-e9.#', max_size=4).map(str.encode))
    path = put(content[:start] + junk + content[stop:])
    try:
        spectra = read(path)
    except EisdlError as error:
        assert str(error).startswith(str(path))
    else:
        assert (spectra.frequency_hz[spectra.mask] > 0).all()
        assert np.isfinite(spectra.z_ohm[spectra.mask]).all()
        assert spectra.labels["spectrum"].is_unique


def expected_rows():
    if not (folder := os.environ.get("EISDL_INSTRUMENT_FILES")):
        return []
    with (Path(folder) / "expected.csv").open(encoding="utf-8") as file:
        return [pytest.param(Path(folder), row, id=row["file"]) for row in csv.DictReader(file)]


@pytest.mark.parametrize(("folder", "row"), expected_rows())
def test_real_exports(folder, row):
    count, points = int(row["spectra"]), int(row["points"])
    if not count:
        with pytest.raises(EisdlError, match=r"no rows of data|no frequency column"):
            read(folder / row["file"])
        return
    if "drift-corrected" in row["note"]:
        # The list counts the plain and the corrected columns, and eisdl reads one set at a time.
        count, points = count // 2, points // 2
    spectra = read(folder / row["file"])
    assert (len(spectra), spectra.n_points.sum()) == (count, points)
    f, z = spectra.points(0)
    at = np.argmin(abs(f - float(row["frequency_hz"])))
    truth = [float(row[name]) for name in ("frequency_hz", "z_real_ohm", "z_imag_ohm")]
    np.testing.assert_allclose([f[at], z[at].real, z[at].imag], truth, rtol=1e-6)
