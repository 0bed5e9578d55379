"""Writing and reading the spectra table and result tables."""

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from openpyxl import load_workbook

from eisdl.errors import EisdlError
from eisdl.readers import limits, read
from eisdl.readers.formats import spectra_csv
from eisdl.spectra import Spectra
from eisdl.writing.tables import write_spectra, write_table

HEADER = "spectrum,frequency_hz,z_real_ohm,z_imag_ohm,cell,soc\n"
AWKWARD = [
    "=1+1",
    "'=1",
    "-x",
    "@a",
    "<b>",
    "NA",
    "007",
    "-5",
    "a,b",
    'q"',
    "a\nb",
    " a",
    "#1",
    "é",
]
FINITE = st.floats(allow_nan=False, allow_infinity=False)
TEXT = st.sampled_from(AWKWARD) | st.text("ab01 ,;\"'=+-#\t\r\n\u00a0é", min_size=1, max_size=4)


@st.composite
def any_spectra(draw):
    ids = draw(st.lists(TEXT, min_size=1, max_size=4, unique=True))
    frequency = np.full((len(ids), 4), np.nan)
    z = np.full((len(ids), 4), np.nan, dtype=complex)
    for row in range(len(ids)):
        for point in range(draw(st.integers(1, 4))):
            frequency[row, point] = draw(FINITE.filter(lambda f: f > 0))
            z[row, point] = complex(draw(FINITE), draw(FINITE))
    kinds = {
        "cell": TEXT,
        "soc": FINITE,
        "cycle": st.integers(-5, 10**9),
        "flag": st.booleans(),
        "my note": st.sampled_from(AWKWARD).filter(lambda text: text != "-5"),
        "=x": st.integers(-(10**17), 10**17),
    }
    labels = {name: [draw(kind) for _ in ids] for name, kind in kinds.items()}
    return Spectra.from_arrays(frequency, z, {"spectrum": ids} | labels)


def assert_same(found, spectra):
    assert found.labels.to_dict("list") == spectra.labels.to_dict("list")
    for row in range(len(spectra)):
        for ours, theirs in zip(found.points(row), spectra.points(row), strict=True):
            assert ours.tobytes() == theirs.tobytes()


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet"])
@settings(
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(spectra=any_spectra())
@example(spectra=Spectra.from_arrays([1.234], np.ones((14, 1)), {"spectrum": AWKWARD}))
def test_writing_then_reading_is_lossless(tmp_path, suffix, spectra):
    write_spectra(spectra, tmp_path / f"a{suffix}")
    assert_same(read(tmp_path / f"a{suffix}"), spectra)


def test_a_workbook_keeps_every_bit_and_holds_no_formula(cell, tmp_path):
    spectra = Spectra.from_arrays(cell.f, [cell.z, cell.z / 3], {"cell": ["=1+1", "06"]})
    write_spectra(spectra, tmp_path / "a.xlsx")
    assert_same(read(tmp_path / "a.xlsx"), spectra)
    row = load_workbook(tmp_path / "a.xlsx").active[2]
    assert [c.data_type for c in row] == ["s", "n", "n", "n", "s"]
    assert row[4].value == "=1+1"


def test_csv_text_cannot_start_a_formula_but_numbers_stay_numbers(tmp_path):
    frame = pd.DataFrame({"=a": ["=1+1", "+x", "@y", "-5"], "b": [-1.5, np.nan, 0.1, 2.0]})
    write_table(frame.assign(ok=[True, False, True, True]), tmp_path / "a.csv")
    with (tmp_path / "a.csv").open() as file:
        assert list(csv.reader(file)) == [
            ["'=a", "b", "ok"],
            ["'=1+1", "-1.5", "True"],
            ["'+x", "", "False"],
            ["'@y", "0.1", "True"],
            ["-5", "2", "True"],
        ]


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(EisdlError, match=r"\.parquet"):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / "a.json")
    assert not list(tmp_path.iterdir())


def test_spectra_and_quoted_line_breaks_may_span_chunks(cell, tmp_path, monkeypatch):
    monkeypatch.setattr(spectra_csv, "_CHUNK_CHARACTERS", 150)
    z = np.outer([1, 2, 3], cell.z)
    spectra = Spectra.from_arrays(cell.f, z, {"note": ["a\nb\nc", "x", 'y"\n']})
    write_spectra(spectra, tmp_path / "a.csv")
    assert_same(read(tmp_path / "a.csv"), spectra)


def test_rows_of_a_spectrum_need_not_be_adjacent(load):
    spectra = load(HEADER + "b,10,1,-1,06,50\na,10,2,-2,07,\nb,1,3,-3,06,50\n")
    assert list(spectra.labels["spectrum"]) == ["b", "a"]
    assert list(spectra.points(0)[1]) == [1 - 1j, 3 - 3j]
    assert list(spectra.points(1)[1]) == [2 - 2j]
    np.testing.assert_array_equal(spectra.labels["soc"], [50, np.nan])


def test_unit_and_total_rows_are_not_points(load):
    spectra = load(HEADER + ",Hz,ohm,ohm,,%\na,10,1,-1,06,50\na,1,2,-2,06,50\nTotal,11,3,-3,,\n")
    assert spectra.z_ohm.tolist() == [[1 - 1j, 2 - 2j]]


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("a,1,NaN,-1,06,50\n", 'line 6: z_real_ohm is "NaN"'),
        ("a,1,1,,06,50\n", "line 6: z_imag_ohm is empty"),
        ("a,0,1,-1,06,50\n", 'line 6: frequency_hz is "0", but must be a positive'),
        (",1,1,-1,06,50\n", "line 6: the spectrum id is empty"),
        ("a,1,1,-1,07,50\n", "line 6: cell changes"),
        ("b,1,1,-1,07,50\na,1,1,-1,06,60\n", "line 7: soc changes"),
        ("a,1,1,-", "line 6: .*cut short"),
        ("a,1,1,-1,06,5", "last line: .*cut off"),
        ("a,1,1,5,-1,06,50\n", "line 6: .*unquoted separator"),
    ],
)
def test_a_bad_row_is_one_error_with_its_line(load, last, message):
    with pytest.raises(EisdlError, match=rf"a\.csv, {message}"):
        load(HEADER + "a,40,1,-1,06,50\n\na,30,1,-1,06,50\na,20,1,-1,06,50\n" + last)


def test_a_null_in_parquet_names_its_row(tmp_path):
    columns = {"frequency_hz": [2, 1], "z_real_ohm": [1, None], "z_imag_ohm": [-1, -1]}
    pd.DataFrame({"spectrum": 7} | columns).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(EisdlError, match="row 2: z_real_ohm is empty"):
        read(tmp_path / "a.parquet")


def test_a_cut_between_rows_is_reported(cell, load, caplog):
    sweeps = [cell.rows(f"{n},{{f}},{{re}},{{im}},06,{n}", r1=n + 1) for n in range(3)]
    load(HEADER + "".join("".join(sweeps).splitlines(keepends=True)[:-5]))
    assert "the last spectrum has 11 points, and all others have 16" in caplog.text


def test_a_mirrored_table_is_reported_but_not_changed(cell, load, caplog):
    text = HEADER + cell.rows("a,{f},{re},{nim},06,50")
    np.testing.assert_array_equal(load(text).z_ohm[0], cell.z.conj())
    assert "--sign flip" in caplog.text
    cell.check(load(text, sign="flip"))


def test_a_code_page_is_reported_and_can_be_named(load, caplog):
    content = (HEADER + "a,1,1,-1,Элемент,50\n").encode("cp1251")
    load(content)
    assert "--encoding" in caplog.text
    assert load(content, encoding="cp1251").labels["cell"][0] == "Элемент"


@pytest.mark.parametrize("limit", ["MAX_TABLE_BYTES", "MAX_POINTS", "MAX_POINTS_PER_SPECTRUM"])
def test_limits(cell, load, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 15)
    with pytest.raises(EisdlError, match="limit"):
        load(HEADER + cell.rows("a,{f},{re},{im},06,50"))


def test_a_huge_file_is_refused_before_it_is_read(put):
    path = put("f,Z',Z''\n" + "1,2,3\n" * 2000)
    with path.open("ab") as file:
        file.truncate(limits.MAX_FILE_BYTES + 1)
    with pytest.raises(EisdlError, match=r"limit .* 256 MiB"):
        read(path)


def test_no_cut_inside_the_last_spectrum_passes_in_silence(cell, put, tmp_path, caplog):
    f = cell.f[:3]
    write_spectra(Spectra.from_arrays(f, np.outer([1, 2, 3], cell.at(f, 1e-4) / 1e3)), put(""))
    lines = (tmp_path / "a.csv").read_bytes().splitlines(keepends=True)
    head, tail = b"".join(lines[:-2]), b"".join(lines[-2:])
    for length in range(len(tail)):
        caplog.clear()
        try:
            read(put(head + tail[:length]), sign="as-is")
        except EisdlError:
            continue
        assert caplog.text, tail[:length]
