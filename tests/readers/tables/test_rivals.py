"""Columns that cannot be a sweep lose to those that can, and labels are never lost in silence."""

import io

import openpyxl
import pytest

from eisdl import EisdlError, read
from eisdl.readers import limits


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Freq,Zprime,Zbis,X,Y", "{f},{re},{im},0,0"),
        ("Freq,Zreal,Zimag cell 3,X", "{f},{re},{im},0"),
        ("Freq,Rs,Zreal cell 3,Zimag", "{f},50,{re},{im}"),
        ("f,Messung (Hz),Zreal,Zimag", "0,{f},{re},{im}"),
        ("Freq,Zreal,Zimag,|Z|,Phase (deg)", "{f},{re},0,{mod},{deg}"),
    ],
)
def test_a_constant_column_loses(cell, load, header, row):
    cell.check(load(f"{header}\n{cell.rows(row)}"))


def test_a_guessed_column_of_zeros_is_refused_with_a_hint_that_works(cell, load):
    text = "Freq,Zreal,X,Blind\n" + cell.rows("{f},{re},0,{im}")
    with pytest.raises(EisdlError, match=r'"X" holds no values.*--columns imag=4'):
        load(text)
    cell.check(load(text, columns="imag=4"))


def test_a_slip_in_a_label_is_outvoted_and_named(cell, load, caplog):
    rows = cell.rows("north,{f},{re},{im}") + cell.rows("south,{f},{re},{im}")
    spectra = load("Sample,Freq,Zreal,Zimag\n" + rows.replace("north", "North", 1))
    assert list(spectra.labels["Sample"]) == ["north", "south"]
    assert '"Sample" changes within a spectrum, to "North" at line 2' in caplog.text


def test_a_label_that_changes_midway_is_named_but_a_measurement_is_not(cell, load, caplog):
    rows = cell.rows("a,{i},{f},{re},{im}").replace("a", "b", 8)
    assert list(load("Sample,Time,Freq,Zreal,Zimag\n" + rows).labels) == ["spectrum"]
    assert '"Sample" changes' in caplog.text and "Time" not in caplog.text


def test_a_slip_in_a_number_is_named_but_an_instruments_setting_is_not(cell, load, caplog):
    rows = cell.rows("2.5,{f},{re},{im},30").replace("2.5,", "2.6,", 1).replace(",30\n", ",3\n", 3)
    assert list(load("Ah,Freq,Zreal,Zimag,Gain\n" + rows).labels) == ["spectrum"]
    assert '"Ah" changes' in caplog.text and "Gain" not in caplog.text


def test_words_under_the_name_of_a_quantity_are_a_label(cell, load):
    spectra = load("Phase,Freq,Zreal,Zimag\n" + cell.rows("rest,{f},{re},{im}"))
    cell.check(spectra)
    assert list(spectra.labels["Phase"]) == ["rest"]


@pytest.mark.parametrize("label", ["north\nrack 2", "1,2,3\n\n4,5"])
@pytest.mark.parametrize("header", ["Freq,Zreal,Zimag", "frequency_hz,z_real_ohm,z_imag_ohm"])
def test_a_quoted_label_keeps_its_line_breaks(cell, load, header, label):
    spectra = load(f"spectrum,cell,{header}\n" + cell.rows(f'a,"{label}",{{f}},{{re}},{{im}}'))
    cell.check(spectra)
    assert list(spectra.labels["cell"]) == [label]


def test_ditto_marks_join_no_lines(cell, load):
    cell.check(load("Freq,Zreal,Zimag,Note\n" + cell.rows('{f},{re},{im},"')))


def test_numbered_groups_with_short_or_unknown_names(cell, batch, load):
    def text(stems):
        header = [f"{stem}_{n}" for n in range(1, 17) for stem in stems]
        rows = [
            [x for f, p in zip(cell.f, z, strict=True) for x in (f, p.real, -p.imag)] for z in batch
        ]
        return "".join(",".join(map(str, row)) + "\n" for row in (header, *rows))

    cell.check_batch(load(text("fri")))
    with pytest.raises(EisdlError, match=r"frequency=f_\*,real=a_\*,imag=b_\*"):
        load(text("fab"))
    cell.check_batch(load(text("fab"), columns="frequency=f_*,real=a_*,imag=b_*"))


@pytest.mark.parametrize("column", ["1\n0.9\n", "State of charge\n0,9\n0,8\n", "cell\nA\nB\n"])
def test_a_folder_may_hold_a_file_of_one_column(cell, put, column):
    put(column, "SOC.csv")
    cell.check(read(put(cell.rows("{f}\t{re}\t{im}"), "0.csv").parent))


def test_a_workbooks_cells_are_counted_over_all_its_sheets(load, monkeypatch):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for sheet in (book.active, book.create_sheet()):
        for row in range(1, 7):
            sheet.cell(row, 100, 1)
    book.save(content)
    monkeypatch.setattr(limits, "MAX_CELLS", 1000)
    with pytest.raises(EisdlError, match=r"6 rows of up to 100 cells.*1,000 cells"):
        load(content.getvalue())


@pytest.mark.parametrize("rows_a_value", [1, 8])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_drifting_label_is_named_but_readings_are_not(cell, load, caplog, rows_a_value, sign):
    lines = ["SOH,Time,Current,Ewe,Point,Noise,Freq,Zreal,Zimag"]
    for sweep, z in enumerate(cell.batch):
        for i, f in enumerate(cell.f):
            drifting = 80 + sign * (5 * sweep + 0.01 * (i // rows_a_value))
            logged = f"{9000 * sweep + i},{drifting},{drifting},{1000 * sweep + i},{i % 3}"
            lines.append(f"{drifting},{logged},{f},{z[i].real},{z[i].imag}")
    spectra = load("\n".join(lines) + "\n", unit="ohm")
    cell.check_batch(spectra)
    assert list(spectra.labels) == ["spectrum"]
    assert len(caplog.messages) == 1 and '"SOH" changes a little' in caplog.text
