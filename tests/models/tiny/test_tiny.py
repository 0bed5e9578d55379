"""`state_tiny` on simulated ageing, in which only one narrow band knows the label."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn.kernel_ridge import KernelRidge

from eisdl import EisdlError, Spectra, export_c, load_model, train, write_spectra
from eisdl.models.tiny import quick
from eisdl.models.tiny.choice import Menu
from eisdl.models.tiny.learner import TinyLearner
from eisdl.saving import c_host
from eisdl.supervised.target import Target

pytestmark = pytest.mark.usefixtures("unrendered")

GRID_HZ = np.geomspace(0.01, 1e4, 13)
SMALL = "model.inner_folds=2 model.hidden=8 model.batch_size=256 trainer.max_epochs=3"


def ageing(cells, each, seed):
    """Z″ at 10 Hz alone falls with the SOH, to within 0.2 points. The rest is each cell's own."""
    rng = np.random.default_rng(seed)
    cell = np.repeat(np.arange(cells), each)
    soh = rng.uniform(70, 100, len(cell))
    z = 0.03 + 0.003 * rng.normal(size=(cells, 1))[cell] + 0.02 / (1 + 1j * GRID_HZ) - 0.002j
    z += 2e-5 * (rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape))
    z[:, 6] -= 1e-4j * (100 - soh)
    labels = {"cell": cell, "soh": soh, "temperature_c": rng.choice([20.0, 30.0], len(cell))}
    labels["grade"] = np.where(soh > 85, "good */ #error\n??/", "worn\\")
    return Spectra.from_arrays(GRID_HZ, z, labels)


SPECTRA, UNSEEN = ageing(20, 5, 0), ageing(200, 1, 1)


def run(folder, overrides, spectra=SPECTRA):
    write_spectra(spectra, path := folder.with_suffix(".parquet"))
    options = f"model=state_tiny logger=csv data=files task.refit=false {SMALL} {overrides}"
    return train([*options.split(), f"data.path={path}", f"hydra.run.dir={folder}"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return run(tmp_path_factory.mktemp("tiny") / "run", "target=soh model.frequencies=2")


@pytest.fixture(scope="module")
def model(folder):
    return load_model(folder)


@pytest.fixture
def no_curve(monkeypatch):
    monkeypatch.setattr(TinyLearner, "explain", lambda *_: None)


def test_it_finds_the_frequency_and_answers_new_cells(model, folder):
    assert len(model.scope.grid_hz) == 2 and np.isclose(model.scope.grid_hz, 10).any()
    table = model.predict(UNSEEN)
    assert (table["soh_pred"] - table["soh"]).abs().mean() < 2  # the mean is off by 7.5
    assert table["soh"].between(table["soh_low"], table["soh_high"]).mean() > 0.7
    report = (folder / "report.html").read_text()
    assert all(word in report for word in ("Log-spaced", "Random", "Whole sweep", "Within 10 s"))


def test_a_trained_model_names_a_wrong_sign(model, caplog):
    table = model.predict(Spectra.from_arrays(GRID_HZ, UNSEEN.z_ohm.conj(), UNSEEN.labels))
    assert table["anomaly"].all() and "may have the wrong sign of Z″" in caplog.text


def test_its_own_frequencies_in_any_order_equal_the_whole_sweep(model):
    own_hz = model.scope.grid_hz[::-1]
    few = Spectra.from_arrays(own_hz, UNSEEN.on_grid(own_hz), UNSEEN.labels)
    pd.testing.assert_frame_equal(model.predict(few), model.predict(UNSEEN))


def test_a_zero_a_missing_point_or_temperature_is_never_confident(model):
    z, frequency_hz = UNSEEN.z_ohm[:4].copy(), np.tile(GRID_HZ, (4, 1))
    labels = UNSEEN.labels[:4].assign(temperature_c=[25, 25, 25, np.nan])
    z[1, 6], z[2, 6], frequency_hz[2, 6] = 0, np.nan, np.nan
    table = model.predict(Spectra.from_arrays(frequency_hz, z, labels))
    assert table["anomaly"][1:].all()
    assert ((table["soh_high"] - table["soh_low"]) > 25).tolist() == [False, True, True, True]


@pytest.mark.skipif(not c_host.compiler(), reason="needs a C compiler")
def test_the_c_reads_the_temperature(model, tmp_path):
    export = export_c(model, tmp_path / "soh.c")
    celsius = np.r_[np.nan, np.inf, 80, UNSEEN.labels["temperature_c"][3:]]
    z = UNSEEN.on_grid(export.grid_hz)
    out = c_host.answers(export.checked_with, export.path, z, celsius, c_host.STRICT)
    assert np.isnan(out[:2, :3]).all() and out[:3, 3].all()
    table = model.predict(UNSEEN)[["soh_pred", "soh_low", "soh_high", "anomaly"]]
    np.testing.assert_allclose(out[3:], table[3:].to_numpy(float), atol=0.05)


@pytest.mark.skipif(not c_host.compiler(), reason="needs a C compiler")
def test_the_c_stretches_the_interval_of_an_unusual_spectrum(model, tmp_path):
    export = export_c(model, tmp_path / "soh.c")
    scaled = UNSEEN.z_ohm * np.linspace(1, 2, len(UNSEEN))[:, None]
    spectra = Spectra.from_arrays(GRID_HZ, scaled, UNSEEN.labels)
    z, celsius = spectra.on_grid(export.grid_hz), spectra.labels["temperature_c"]
    out = c_host.answers(export.checked_with, export.path, z, celsius, c_host.STRICT)
    table = model.predict(spectra)
    rows = (table["anomaly_score"] > 0.6) & ~table["anomaly"]
    width = table["soh_high"] - table["soh_low"]
    assert rows.any() and (width[rows] > 1.05 * width.min()).all()
    np.testing.assert_allclose(out[rows, 1:3], table.loc[rows, ["soh_low", "soh_high"]], atol=0.05)


@pytest.mark.skipif(not c_host.compiler(), reason="needs a C compiler")
def test_words_stay_words_in_the_c(tmp_path, no_curve):
    model = load_model(run(tmp_path / "run", "target=grade model.frequencies=[10]"))
    export = export_c(model, tmp_path / "grade.c")
    z, celsius = UNSEEN.on_grid(export.grid_hz), UNSEEN.labels["temperature_c"]
    out = c_host.answers(export.checked_with, export.path, z, celsius, c_host.STRICT)
    assert np.mean(out[:, 0] == (UNSEEN.labels["soh"] <= 85)) > 0.85
    assert "Class 0 is good {U+002A}{U+002F} {U+0023}error" in export.header.read_text()


def test_the_chips_noise_widens_the_interval_and_raises_no_flag(tmp_path, no_curve):
    folder = run(tmp_path / "run", "target=soh model.frequencies=[100,10] model.noise_ohm=5e-4")
    # That noise is worth 5 points, and so about 14 between the ends of a 90% interval.
    assert 10 < json.loads((folder / "metrics.json").read_text())["test_interval_width"] < 25
    real, imag = np.random.default_rng(0).normal(0, 5e-4, (2, *UNSEEN.z_ohm.shape))
    noisy = Spectra.from_arrays(GRID_HZ, UNSEEN.z_ohm + real + 1j * imag, UNSEEN.labels)
    assert load_model(folder).predict(noisy)["anomaly"].mean() < 0.05


def test_every_choice_keeps_to_the_band_and_the_time():
    menu = Menu.of(GRID_HZ, periods=3, seconds=1.0, band_hz=[0.5, 400])
    # 316, 100, 32 and 10 Hz take 0.43 s, and 3.2 Hz would take 0.95 s more.
    assert menu.count == 4
    pair = Menu.of(GRID_HZ, 3, 2, 1.0, [0.5, 400])
    slowest = pair.greedy(lambda columns: -pair.time_s(columns))
    np.testing.assert_allclose(GRID_HZ[list(slowest)], [10**0.5, 100])
    for chosen in (menu.log_spaced(), menu.random(np.random.default_rng(0)), menu.greedy(sum)):
        assert chosen == (6, 7, 8, 9)
    assert Menu.of(GRID_HZ, 3, 4).log_spaced() == (0, 4, 8, 12)
    with pytest.raises(EisdlError, match=r"of which 4 lie in model\.band_hz.* needs 5"):
        Menu.of(GRID_HZ, 3, 5, 1.0, [0.5, 400])


def test_a_swap_undoes_a_greedy_mistake():
    costs = {(0,): 1.0, (0, 1): 0.9, (1, 2): 0.1}
    assert Menu.of(GRID_HZ, 3, 2).greedy(lambda columns: costs.get(columns, 2.0)) == (1, 2)


def test_the_closed_form_equals_refitting_each_fold():
    x, y = np.random.default_rng(0).normal(size=(30, 3)), np.arange(30.0) - 14.5
    helds, gram = [np.arange(30) % 3 == fold for fold in range(3)], quick._kernel(x, x)
    ridge = KernelRidge(alpha=quick.NUGGET, kernel="precomputed")
    errors = [ridge.fit(gram[~h][:, ~h], y[~h]).predict(gram[h][:, ~h]) - y[h] for h in helds]
    assert quick._kernel_error(x, y, helds) == pytest.approx(np.abs(errors).mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"frequencies": [1, 1]}, "different frequencies"),
        ({"frequencies": [1], "seconds": 5}, "nothing to choose"),
        ({"frequencies": [1, 1e6]}, "span 0.01 to 10000 Hz"),
        ({"band_hz": [10, 1]}, "a low and a high"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(EisdlError, match=message):
        TinyLearner(**options).lesson(SPECTRA, Target.learn(SPECTRA, "soh"))
