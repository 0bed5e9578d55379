import os
from functools import cache

import numpy as np
import pytest

from eisdl.datasets import zhang
from eisdl.datasets.catalog import PUBLIC, folder_of, load_dataset
from eisdl.datasets.download import status
from eisdl.errors import EisdlError
from eisdl.readers import read
from eisdl.spectra import Spectra

real_data = pytest.mark.skipif("EISDL_DATA_DIR" not in os.environ, reason="needs the datasets")
published = cache(load_dataset)

HIOKI = "B02/EIS measurements/Test_2/Hioki/Hk_IFR14500_SoC_35_04-07-2023_04-04 (2).csv"
NREL_HZ = np.logspace(4.5, -2.3, 69)
# One spectrum in each published layout, with Z = 0.1 − 0.02j Ω as its first point: at 2 Hz, but
# for nrel's fixed grid.
LAYOUTS = {
    "perugia": (
        {
            "frequencies.csv": "FREQUENCY_ID,FREQUENCY_VALUE\n1,4\n0,2\n",
            "impedance.csv": "MEASURE_ID,SOC,BATTERY_ID,FREQUENCY_ID,IMPEDANCE_VALUE\n"
            "06_4,090,06,1,(0.09-0.01j)\n06_4,090,06,0,(0.1-0.02j)\n",
        },
        {"spectrum": "06_4_soc90", "cell": "06", "cycle": 4, "soc": 90},
    ),
    "lfp": (
        {
            HIOKI: "Frequency(Hz),R(ohm),X(ohm),V(V),T(deg C),Range(Ohm)\n2,0.1,-0.02,3.2,20,0.3\n",
            "B02/Capacity measurements/BATT2.csv": "header\n" * 10
            + "Time(S),Cur(A),Vol(V)\n0,0.12,3.3\n18000,0.12,2.0\n",
        },
        {"cell": "B02", "cycle": 2, "soc": 35, "temperature_c": 20, "capacity_mah": 600},
    ),
    "panasonic": (
        {
            "-10degC/EIS/3740_EIS00002.csv": "note;\n"
            * 29
            + "Status;AhAccu;Status;Zreal1;Zimg1;ActFreq;\n;[Ah];;;;;\nMSG;;;;;;\n"
            "EIS;-1.16;16;100;-20;2;\n",
            "-10degC/EIS/3541_TS003152.csv": "a test summary",
        },
        {"spectrum": "3740_EIS00002", "soc": 60, "temperature_c": -10},
    ),
    "zhang": (
        {"EIS_state_V_35C02.txt": "".join(f"9\t7\t{f}\t0.1\t0.02\t0\t0\n" for f in range(2, 62))},
        {"spectrum": "35C02_cycle7", "cell": "35C02", "cycle": 7, "temperature_c": 35},
    ),
    "nrel": (
        {
            "data.csv": "seriesIdx,isTest,q,TdegC_EIS,soc_EIS,"
            + ",".join(f"{part}_{hz:.2g}Hz" for part in ("Zreal", "Zimag") for hz in NREL_HZ)
            + "\n7,1,0.75,-10,0.3"
            + ",0.1" * 69
            + ",-0.02" * 69
        },
        {"cell": "07", "soh": 75, "soc": 30, "temperature_c": -10, "paper_split": "test"},
    ),
    "uct": (
        {
            "Batch B/-20/7622_EIS00001.csv": "Comment,UCT_AST_B04_-20 RUN 2\n"
            + "\n" * 28
            + "Status,Status,Zreal1,Zimg1,ActFreq,Zreal2\n[],,,,,\nMSG,,,,,\nEIS,16,100,-20,2,99\n"
        },
        {"spectrum": "B04_-20_7622", "cell": "B04", "soc": 80, "temperature_c": -20},
    ),
}


def lay_out(folder, name, **options):
    for path, text in LAYOUTS[name][0].items():
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        (folder / path).write_text(text, **options)


@pytest.mark.parametrize("options", [{}, {"encoding": "utf-16", "newline": "\r\n"}])
@pytest.mark.parametrize("name", PUBLIC)
def test_signs_units_and_labels(tmp_path, caplog, name, options):
    lay_out(tmp_path / "unpacked", name, **options)
    spectra = load_dataset(name, folder=tmp_path)
    assert len(spectra) == 1
    first = spectra.frequency_hz[0, 0], spectra.z_ohm[0, 0]
    assert first == pytest.approx((31622.78 if name == "nrel" else 2, 0.1 - 0.02j))
    assert LAYOUTS[name][1].items() <= spectra.labels.iloc[0].to_dict().items()
    assert f"where {PUBLIC[name].spectra} are expected" in caplog.text


def test_zhang_capacities_are_optional_and_follow_the_cycle_and_the_swapped_names(tmp_path, caplog):
    text = "".join(f"9\t{c}\t{f}\t0.1\t0.02\t0\t0\n" for c in (1, 2, 3) for f in range(2, 62))
    (tmp_path / "EIS_state_V_25C02.txt").write_text(text)
    released = load_dataset("zhang", folder=tmp_path).labels
    assert "no capacity file" in caplog.text
    (tmp_path / "Capacity_data_25C02.txt").write_text("10\n9\n8\n")
    (tmp_path / "Capacity_data_25C03.txt").write_text("40\n30\n")
    labels = load_dataset("zhang", folder=tmp_path).labels
    np.testing.assert_array_equal(labels["soh"], [100, 75, np.nan])
    np.testing.assert_array_equal(labels["capacity_mah"], [40, 30, np.nan])
    # A stopped run's config calls the loader itself, and must find the labels that it began with.
    assert zhang.load(tmp_path).labels.equals(released)
    assert list(released) == ["spectrum", "cell", "cycle", "temperature_c"]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_missing_dataset_says_how_to_get_it(tmp_path, monkeypatch, name):
    monkeypatch.setenv("EISDL_DATA_DIR", str(tmp_path))
    with pytest.raises(EisdlError) as caught:
        load_dataset(name)
    for part in (str(tmp_path / name), f"eisdl data {name}", PUBLIC[name].doi):
        assert part in str(caught.value)


@pytest.mark.parametrize("content", ["", "a,b\n1,2\n", "\0\xff" * 50])
@pytest.mark.parametrize("name", PUBLIC)
def test_a_damaged_file_is_named(tmp_path, name, content):
    lay_out(tmp_path, name)
    path = tmp_path / next(iter(LAYOUTS[name][0]))
    path.write_text(content, encoding="latin-1")
    with pytest.raises(EisdlError) as caught:
        load_dataset(name, folder=tmp_path)
    assert f"{path} is not as published" in str(caught.value)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(EisdlError, match="perugia, lfp, panasonic, zhang, nrel, uct, lead_acid"):
        load_dataset("os")


@real_data
@pytest.mark.parametrize(
    ("name", "shape", "cells"),
    [("perugia", (240, 14), 4), ("lfp", (440, 28), 11), ("zhang", (2788, 60), 12)],
)
def test_published_counts(name, shape, cells):
    spectra = published(name)
    assert status(name) == "complete"
    assert spectra.z_ohm.shape == shape
    assert spectra.labels.cell.nunique() == cells
    assert (spectra.z_ohm[:, spectra.shared_grid_hz.argmin()].imag < 0).all()


@real_data
def test_lfp_copies_are_reported_and_can_be_dropped(caplog):
    assert published("lfp").duplicate_groups().max() + 1 == 420
    kept = load_dataset("lfp", drop_copies=True)
    assert len(kept) == kept.duplicate_groups().max() + 1 == 420
    assert set(kept.labels.query("cell == 'B01'").cycle) == {1}
    assert "20 spectra of B01/Test_2 are copies" in caplog.text


@real_data
def test_nrel_drops_its_copies_unless_asked():
    kept, every = published("nrel"), load_dataset("nrel", drop_copies=False)
    assert status("nrel") == "complete"
    assert len(kept) == kept.duplicate_groups().max() + 1 == 401
    assert every.labels.paper_split.value_counts().to_dict() == {"train": 359, "test": 108}


@real_data
def test_uct_names_its_batteries_and_leaves_room_temperature_open():
    labels = published("uct").labels
    assert status("uct") == "complete"
    assert (len(labels), labels.cell.nunique(), labels.temperature_c.count()) == (122, 20, 92)


@real_data
def test_panasonic_keeps_its_oddities():
    spectra = published("panasonic")
    points = dict(zip(spectra.labels.spectrum, spectra.n_points, strict=True))
    odd = {name: count for name, count in points.items() if count != 54}
    assert odd == {"3623_EIS00012": 11, "3623_EIS00004": 49, "3623_EIS00011": 57}
    per_temperature = spectra.labels.temperature_c.value_counts().to_dict()
    assert per_temperature == {25: 14, 10: 13, 0: 12, -10: 9, -20: 10}
    assert 0.015 < np.nanmin(np.abs(spectra.z_ohm)) < 0.03


@real_data
@pytest.mark.parametrize(
    ("name", "files"),
    [("lfp", "B11/EIS*/**/*.csv"), ("panasonic", "**/*_EIS*.csv"), ("zhang", "*C01.txt")],
)
def test_the_general_reader_finds_the_same_points(name, files):
    own = published(name)
    groups = Spectra.concat([own, read(sorted(folder_of(name).glob(files)))]).duplicate_groups()
    assert np.isin(groups[len(own) :], groups[: len(own)]).all()
