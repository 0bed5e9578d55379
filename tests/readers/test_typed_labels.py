"""Labels as people type them, in tables, side tables, paths and DataFrames."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eisdl

POINTS = pd.DataFrame(
    {"frequency_hz": [1000.0, 10.0, 0.1], "z_real_ohm": [0.03, 0.04, 0.05], "z_imag_ohm": -0.004}
)
HEADINGS = {
    "frequency_hz": "Frequency (Hz)",
    "z_real_ohm": "Zreal (Ohm)",
    "z_imag_ohm": "Zimag (Ohm)",
}


def table(**labels):
    count = len(next(iter(labels.values())))
    cells = pd.DataFrame({"spectrum": [f"s{i}" for i in range(count)], **labels})
    frame = cells.merge(POINTS, how="cross")
    return frame.assign(z_real_ohm=frame["z_real_ohm"] + 1e-4 * (frame.index // 3))


def in_table(values):
    table(soh=values).to_csv("in.csv", index=False)
    return eisdl.read("in.csv")


def in_other_table(values):
    table(soh=values).rename(columns=HEADINGS).to_csv("in.csv", index=False)
    return eisdl.read("in.csv")


def in_frame(values):
    return eisdl.read(table(soh=values))


def in_side_table(values, separator=","):
    frame = table(soh=values)
    frame[["spectrum", "soh"]].drop_duplicates().to_csv("side.csv", index=False, sep=separator)
    return eisdl.read(frame.drop(columns="soh"), labels="side.csv")


def in_paths(values):
    Path("folder").mkdir()
    for (name, own), value in zip(table(soh=values).groupby("spectrum"), values, strict=True):
        own.drop(columns="soh").to_csv(f"folder/{name}_{value}.csv", index=False)
    return eisdl.read("folder", pattern="s?_{soh}.csv")


@pytest.mark.parametrize("read", [in_table, in_other_table, in_frame, in_side_table, in_paths])
@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (["100%", "95.5 %", "80%"], [100, 95.5, 80]),
        (["1,000", "0,955", "0,8"], [1, 0.955, 0.8]),
        (["2,865.5", "985", "12,000"], [2865.5, 985, 12000]),
        (["2.865,5", "985", "95,5%"], [2865.5, 985, 95.5]),
        (["2 865", "985", "1'200"], [2865, 985, 1200]),
    ],
)
def test_every_source_reads_a_typed_number_alike(read, typed, meant, caplog):
    assert read(typed).labels["soh"].tolist() == meant
    assert "the label soh" not in caplog.text


@pytest.mark.parametrize(
    "words",
    [
        ["1,2,3", "4,5"],
        ["007", "1,5"],
        ["1.1", "1.10"],
        ["5%", "high"],
        ["1,5", "1.5"],
        ["10.100.200", "10.100.201"],
    ],
)
def test_what_is_no_one_kind_of_number_stays_text(words):
    assert in_table(words).labels["soh"].tolist() == words


@pytest.mark.parametrize(
    ("typed", "separator", "meant", "quoted"),
    [
        (["2.865", "2.647", "985"], ";", [2.865, 2.647, 985], '"2.865", which is read as 2.865'),
        (["3.712", "3.655"], "\t", [3.712, 3.655], None),
        (["1,1", "1,10"], ";", [1.1, 1.1], "which are read as one number"),
        (["2.865", "2.647", "985"], ",", [2.865, 2.647, 985], "read as 2.865. If 2865 is meant"),
        (["2,865", "2,647"], ",", [2865, 2647], "read as 2865. If 2.865 is meant"),
        (["95%", "0.9"], ",", [95, 0.9], '"0.9" beside "95%"'),
        (["2,865", "2,647"], ";", [2.865, 2.647], None),
        (["2.865", "2.647"], ",", [2.865, 2.647], None),
    ],
)
def test_what_is_ambiguous_gets_a_note_that_quotes_it(typed, separator, meant, quoted, caplog):
    assert in_side_table(typed, separator).labels["soh"].tolist() == meant
    assert quoted in caplog.text if quoted else not caplog.text


@pytest.mark.parametrize("units", [",mAh,%", "-,[mAh],(%)", "ID,mA·h,%"])
def test_a_side_tables_row_of_units_is_no_label(units):
    Path("side.csv").write_text(f"cell,capacity,soh\n{units}\nA,2865,95\nB,2700,90\n")
    for side in "side.csv", pd.read_csv("side.csv"):
        labels = eisdl.read(table(cell=["A", "B"]), labels=side).labels
        assert labels[["capacity", "soh"]].to_numpy().tolist() == [[2865, 95], [2700, 90]]


def test_a_missing_mark_does_not_hide_a_row_of_units():
    Path("side.csv").write_text("cell,soh\n-,%\nC,n/a\nA,95%\nB,90%\n")
    assert eisdl.read(table(cell=["A", "B"]), labels="side.csv").labels["soh"].tolist() == [95, 90]


@pytest.mark.parametrize("headings", [{}, HEADINGS])
@pytest.mark.parametrize("row", [0, 1, 3, 5])
def test_a_blank_row_takes_its_spectrums_label(headings, row, caplog):
    frame = table(cell=["A", "B"], soc=[20.0, 80.0], soh=[95.5, 88.25]).rename(columns=headings)
    frame.loc[row, ["soc", "soh"]] = np.nan
    frame.to_csv("in.csv", index=False)
    for source in "in.csv", frame:
        labels = eisdl.read(source).labels
        assert labels[["soc", "soh"]].to_numpy().tolist() == [[20, 95.5], [80, 88.25]]
    assert not caplog.text


@pytest.mark.parametrize(("odd", "noted"), [(0.93, True), (93.0, False), (0.02, False)])
def test_one_cell_in_fractions_gets_a_note(odd, noted, caplog):
    eisdl.read(table(cell=["B01", "B02", "B03"], soh=[95.5, odd, 88.0]))
    assert ('between 0 and 1 in cell "B02", with values such as 0.93' in caplog.text) == noted


def test_a_first_row_of_words_is_kept_and_a_frames_units_leave_its_numbers():
    Path("side.csv").write_text("cell,rate,count\nA,C,\nB,2C,3\n")
    assert eisdl.read(table(cell=["A", "B"]), labels="side.csv").labels["rate"].tolist() == [
        "C",
        "2C",
    ]
    header, rows = table(soh=[95.5, 90.0]).to_csv(index=False).split("\n", 1)
    Path("in.csv").write_text(f"{header}\n,%,Hz,Ohm,Ohm\n{rows}")
    assert eisdl.read(pd.read_csv("in.csv")).labels["soh"].tolist() == [95.5, 90]


def test_a_missing_mark_in_one_row_is_a_blank():
    frame = table(soh=["95.5", "90"])
    frame.loc[1, "soh"] = "n/a"
    frame.to_csv("in.csv", index=False)
    assert eisdl.read("in.csv").labels["soh"].tolist() == [95.5, 90]
