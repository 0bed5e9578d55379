"""Many files at once: ids, labels, unreadable files, and the command."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eisdl.cli import main
from eisdl.errors import EisdlError
from eisdl.readers import read


@pytest.fixture
def sweep(cell):
    return lambda r1=0.03: "f (Hz),Z' (ohm),Z'' (ohm)\n" + cell.rows("{f},{re},{im}", r1=r1)


@pytest.fixture
def lab(put, sweep, tmp_path):
    for n, name in enumerate(["06/SoC_5_a", "06/SoC_100_b", "B7/soc_12.5_c"], 1):
        put(sweep(0.01 * n), f"lab/{name}.csv")
    put("junk", "lab/.DS_Store")
    return tmp_path / "lab"


def test_pattern_labels_and_natural_order(cell, lab):
    spectra = read(lab, pattern="{Battery}/SoC_{soc}_*.csv")
    assert spectra.labels.to_dict("list") == {
        "spectrum": ["06/SoC_5_a", "06/SoC_100_b", "B7/soc_12.5_c"],
        "cell": ["06", "06", "B7"],
        "soc": [5, 100, 12.5],
    }
    np.testing.assert_allclose(spectra.z_ohm[1], cell.at(cell.f, 0.02))


def test_pattern_reads_a_negative_temperature_and_skips_folders(put, sweep):
    path = put(sweep(), "T-20degC/x/y/cell-3_soc-50.txt")
    labels = read(path, pattern="T{temperature_c}degC/**/{cell}_*{soc}.txt").labels
    assert labels.iloc[0, 1:].to_dict() == {"temperature_c": -20, "cell": "cell-3", "soc": 50}


def test_files_outside_the_pattern_are_named(lab, caplog):
    assert len(read(lab, pattern="06/*_{soc}_*.csv")) == 2
    assert "soc_12.5_c.csv" in caplog.text
    with pytest.raises(EisdlError, match="No file fits"):
        read(lab, pattern="{cell}.mpt")


@pytest.mark.parametrize(
    "table",
    [
        "File;SoH;Lot\nSoC_5_a.csv;0,5;007\n06\\SoC_100_b;0,75;NA\nsoc_12.5_c;1;=1+1\n",
        "spectrum,SoH,Lot\nB7/soc_12.5_c,1,=1+1\n06/SoC_100_b,0.75,NA\n06/SoC_5_a,0.5,007\n",
    ],
)
def test_side_table_inside_the_folder(lab, put, table):
    labels = read(lab, labels=put(table, "lab/labels.csv")).labels
    assert labels["SoH"].tolist() == [0.5, 0.75, 1]
    assert labels["Lot"].tolist() == ["007", "NA", "=1+1"]


def test_side_table_by_cell_reports_what_it_lacks(lab, caplog):
    side = pd.DataFrame({"Cell": ["06"], "capacity_ah": [2.6]})
    labels = read(lab, pattern="{cell}/*", labels=side).labels
    np.testing.assert_array_equal(labels["capacity_ah"], [2.6, 2.6, np.nan])
    assert "B7/soc_12.5_c" in caplog.text


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("a,b\n1,2\n", "needs a column named file or spectrum"),
        ("file,soc\nx.csv,2\n", "fits any spectrum"),
        ("file,soc\nSoC_5_a,1\nSoC_5_a,2\n", "two rows that disagree"),
    ],
)
def test_bad_side_tables(lab, put, table, message):
    with pytest.raises(EisdlError, match=message):
        read(lab, labels=put(table, "labels.csv"))


def test_only_ids_that_clash_change(put, sweep, tmp_path, monkeypatch):
    header = "spectrum,frequency_hz,z_real_ohm,z_imag_ohm\n"
    put(header + "1,1,1,-1\n2,1,2,-1\n", "a.csv")
    put(header + "2,1,3,-1\n", "b.csv")
    put(sweep(0.01), "c.csv")
    put(sweep(0.02), "c.txt")
    monkeypatch.chdir(tmp_path)
    ids = read(["*.csv", "c.txt", "a.csv"]).labels["spectrum"]
    assert list(ids) == ["1", "a.csv:2", "b.csv:2", "c.csv", "c.txt"]


def test_each_unreadable_file_is_named_whether_skipped_or_not(lab, put, caplog):
    put("f,Z',Z''\n10,1,oops\n", "lab/y.txt")
    put("", "lab/z.csv")
    with pytest.raises(EisdlError, match=r"(?s)2 of 5 .*y\.txt.*z\.csv.*--skip-unreadable"):
        read(lab)
    assert len(read(lab, skip_unreadable=True)) == 3
    assert "y.txt" in caplog.text
    assert "z.csv" in caplog.text


def test_identical_spectra_are_reported_in_any_order_of_points(cell, lab, put, caplog):
    read(lab)
    assert not caplog.text
    put("f,Z',Z''\n" + cell.rows("{f},{re},{im}", cell.f[::-1], 0.01), "lab/C/SoC_5_d.csv")
    spectra = read(lab, pattern="{cell}/SoC_{soc}_*")
    assert "under a different cell: C/SoC_5_d = 06/SoC_5_a" in caplog.text
    assert list(spectra.duplicate_groups()) == [0, 1, 2, 0]


@pytest.mark.parametrize(
    "option",
    [{"unit": "volt"}, {"sign": "-"}, {"encoding": "hex"}, {"columns": "real"}, {"pattern": "{a"}],
)
def test_bad_options_are_named(lab, option):
    with pytest.raises(EisdlError, match=next(iter(option))):
        read(lab, **option)


def test_convert_writes_the_table_without_torch(lab, tmp_path):
    out = tmp_path / "out.csv"
    code = "import sys; from eisdl.cli import main; sys.exit(main() or 'torch' in sys.modules)"
    arguments = ["convert", lab, "--pattern", "{cell}/SoC_{soc}_*", "-o", out]
    subprocess.run([sys.executable, "-c", code, *arguments], check=True)
    lines = out.read_text().splitlines()
    assert lines[0] == "spectrum,frequency_hz,z_real_ohm,z_imag_ohm,cell,soc"
    assert len(lines) == 1 + 3 * 16


def test_convert_never_overwrites_an_input(lab, capsys):
    target = lab / "06" / "SoC_5_a.csv"
    before = target.read_bytes()
    assert main(["convert", str(lab), "-o", str(target)]) == 1
    assert "one of the inputs" in capsys.readouterr().err
    assert target.read_bytes() == before


def test_data_files_passes_its_options_to_the_reader(lab):
    from hydra.utils import instantiate
    from omegaconf import OmegaConf

    config = OmegaConf.load(Path(__file__).parents[2] / "configs/data/files.yaml")
    config.merge_with({"path": [str(lab)], "pattern": "{cell}/*", "unit": "kohm"})
    spectra = instantiate(config.load)
    assert list(spectra.labels["cell"]) == ["06", "06", "B7"]
    np.testing.assert_allclose(spectra.z_ohm, 1000 * read(lab).z_ohm)
