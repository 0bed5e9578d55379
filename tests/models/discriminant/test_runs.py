"""Whole runs of discriminant."""

import json
import os

import numpy as np
import pandas as pd
import pytest

from eisdl.datasets import liion_sim
from eisdl.launch.train import train
from eisdl.saving.store import load_model, save_model
from eisdl.spectra import Spectra
from eisdl.supervised.calibration import calibrate
from eisdl.writing.tables import write_spectra
from tests.shared_runs import relabelled

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unrendered")]

UNSEEN = liion_sim.load(cells=60, cycles=1, seed=1)


def run(folder, *overrides, spectra=None, epochs=1):
    if spectra is not None:
        path = folder.with_suffix(".parquet")
        write_spectra(spectra, path)
        overrides = ["data=files", f"data.path={path}", *overrides]
    options = ["model=discriminant", "logger=csv", f"trainer.max_epochs={epochs}"]
    train([*options, *overrides, f"hydra.run.dir={folder}"])
    return json.loads((folder / "metrics.json").read_text())


def error(table):
    return (table["soc_pred"] - table["soc"]).abs().mean()


def confounded(cells, each, seed):
    """Cells at any SOC and temperature. Cooling by 1 °C looks just like losing 2 points of SOC,
    but for a faint sign in the fast arc."""
    rng = np.random.default_rng(seed)
    cell = np.repeat(np.arange(cells), each)[:, None]
    soc, temperature = rng.uniform(0, 100, cell.shape), rng.uniform(5, 35, cell.shape)
    frequency_hz = np.geomspace(0.1, 1000, 17)
    s = 2j * np.pi * frequency_hz
    film = 0.005 * np.exp(0.02 * rng.normal(size=cells)[cell] - 0.004 * temperature)
    transfer = 0.04 * np.exp(0.01 * rng.normal(size=cells)[cell] - 0.01 * (soc + 2 * temperature))
    z = 0.03 + film / (1 + 1e-3 * s) + transfer / (1 + (3 * transfer * s) ** 0.85)
    z *= 1 + 1e-3 * (rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape))
    labels = {"cell": cell[:, 0], "soc": soc[:, 0], "temperature_c": temperature[:, 0]}
    return Spectra.from_arrays(frequency_hz, z, labels)


@pytest.fixture(scope="module")
def classifier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("physics") / "run"
    run(folder, "data.load.cells=12", "data.load.cycles=2", epochs=4)
    return folder


@pytest.fixture(scope="module")
def regressor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("physics") / "run"
    run(folder, "split.test_fraction=0.02", spectra=confounded(400, 2, seed=0), epochs=2)
    return load_model(folder)


def test_it_classifies_unseen_cells_one_spectrum_at_a_time(classifier):
    model = load_model(classifier)
    table = model.predict(UNSEEN)
    assert (table["soc_class"] == table["soc"]).mean() > 0.8
    assert table.filter(like="soc_prob_").sum(axis=1).to_numpy() == pytest.approx(1)
    assert table["soc_pred"].between(table["soc_low"], table["soc_high"]).all()
    alone = model.predict(relabelled(UNSEEN[17], soc=0, cell="other"))
    assert alone["soc_pred"][0] == pytest.approx(table["soc_pred"][17])
    assert "The blend" in (classifier / "report.html").read_text(encoding="utf-8")


def test_intervals_cover_unseen_cells_with_and_without_a_temperature(regressor, caplog):
    unseen = confounded(1500, 1, seed=1)
    told = regressor.predict(unseen)
    assert "temperature_c" not in caplog.text
    untold = regressor.predict(relabelled(unseen, temperature_c=np.nan))
    assert "1500 of 1500 spectra have no temperature_c" in caplog.text
    for table in (told, untold):
        assert 0.85 <= table["soc"].between(table["soc_low"], table["soc_high"]).mean() <= 0.95
    # Guessing the middle is 25 points out, and ignoring the temperature about 13.
    assert error(told) < 1.5
    assert 3 * error(told) < error(untold) < 10
    assert regressor.predict(relabelled(unseen[0], temperature_c=298.0))["anomaly"].all()
    assert "has temperature_c 298" in caplog.text


def test_calibration_helps_an_unusual_cell_and_leaves_the_original(classifier, tmp_path):
    model, errors = load_model(classifier), []
    for seed in range(5, 10):
        cell = liion_sim.load(cells=1, seed=seed)
        cell = Spectra(cell.frequency_hz, 1.2 * cell.z_ohm, cell.labels)
        tables = [model.predict(cell[10:])]
        for discharge in (cell[:10], relabelled(cell[:10], temperature_c=np.nan)):
            save_model(calibrate(model, discharge), tmp_path / "adapted")
            tables.append(load_model(tmp_path / "adapted").predict(cell[10:]))
        pd.testing.assert_frame_equal(model.predict(cell[10:]), tables[0])
        errors.append([error(table) for table in tables])
    before, *after = np.mean(errors, axis=0)
    assert max(after) < 0.7 * before


def test_shuffled_labels_fall_to_chance(tmp_path):
    metrics = run(tmp_path / "run", "task.shuffle_labels=true", "split.test_fraction=0.5")
    assert metrics["test_top1_pct"] < 25
    assert metrics["test_confidence_pct"] < 20


def test_the_temperature_as_target_is_not_also_an_input(tmp_path):
    spectra = confounded(200, 2, seed=0)
    metrics = run(
        tmp_path / "run", "target=temperature_c", "split.test_fraction=0.5", spectra=spectra
    )
    # Guessing the middle is 7.5 °C out.
    assert 0.5 < metrics["test_mae"] < 6
    assert "temperature_c" not in load_model(tmp_path / "run").graph().example


def test_a_capacity_beyond_the_training_cells_is_reached(tmp_path):
    spectra = liion_sim.load(cells=8, cycles=1)
    size = 1 - 0.04 * spectra.labels["cell"].str[-1].astype(float).to_numpy()
    z = np.tile(spectra.z_ohm[:10], (8, 1)) / size[:, None]
    spectra = Spectra(spectra.frequency_hz, z, spectra.labels.assign(capacity_mah=2500 * size))
    overrides = ["target=capacity_mah", "task.class_width=200", "split.test_fraction=0.1"]
    # The test cell is 100 mAh below the smallest training cell.
    assert run(tmp_path / "run", *overrides, spectra=spectra)["test_mae"] < 50


def test_text_labels_are_learned_despite_a_spectrum_in_the_wrong_unit(tmp_path, caplog):
    spectra = liion_sim.load(cells=24, cycles=1)
    state = pd.cut(spectra.labels["soc"], [0, 30, 70, 100], labels=["low", "half", "full"])
    z = spectra.z_ohm.copy()
    z[3] *= 1000
    spectra = Spectra(spectra.frequency_hz, z, spectra.labels.assign(state=state.astype(str)))
    metrics = run(tmp_path / "run", "target=state", "split.test_fraction=0.7", spectra=spectra)
    assert metrics["test_top1_pct"] >= 85
    assert "sim01_1_40 is about" in caplog.text


@pytest.mark.skipif("EISDL_DATA_DIR" not in os.environ, reason="needs the public datasets")
def test_an_unseen_perugia_cell(tmp_path):
    assert run(tmp_path / "run", "data=perugia", epochs=5)["test_top1_pct"] >= 90
