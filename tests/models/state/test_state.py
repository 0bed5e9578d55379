"""`state` on simulated ageing, whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.gaussian_process.kernels import Matern
from sklearn.kernel_ridge import KernelRidge

from eisdl.errors import EisdlError
from eisdl.launch.train import train
from eisdl.models.state import member_fitting as fitting
from eisdl.models.state.members import DEPTH
from eisdl.saving.store import load_model, save_model
from eisdl.spectra import Spectra
from eisdl.supervised.blending.blend import interquartile_mean
from eisdl.supervised.blending.fitting import HeldAnswers, fit_blend
from eisdl.supervised.calibration import calibrate
from eisdl.supervised.importance import frequency_importance
from eisdl.supervised.intervals import HeldOut
from eisdl.supervised.target import Target
from eisdl.training.splits import Split
from eisdl.writing.tables import write_spectra
from tests.shared_runs import relabelled

pytestmark = pytest.mark.usefixtures("unrendered")

FREQUENCY_HZ = np.geomspace(0.01, 1e4, 19)
SMALL = "model.trees=8 model.hidden=8 model.inner_folds=2 model.batch_size=512 trainer.max_epochs=2"


def ageing(cells, each, seed):
    """The arc at 1 Hz grows by 2% for each point of SOH lost. Each cell has its own contacts and
    fast arc, and an offset of a point (one standard deviation) that its spectra do not show."""
    rng = np.random.default_rng(seed)
    cell = np.repeat(np.arange(cells), each)
    soh, temperature_c = rng.uniform(70, 100, len(cell)), rng.choice([20.0, 30.0], len(cell))
    contacts, fast, offset = rng.normal(size=(3, cells))[:, cell, None]
    slow = 0.02 * np.exp(0.02 * (100 - soh) + 0.01 * (25 - temperature_c))[:, None]
    z = 0.03 + 0.003 * contacts + (0.01 + 0.001 * fast) / (1 + 1j * FREQUENCY_HZ / 1000)
    z = (z + slow / (1 + 1j * FREQUENCY_HZ)) * (1 + 2e-4 * rng.normal(size=z.shape))
    labels = {"cell": cell, "soh": soh + offset[:, 0], "temperature_c": temperature_c}
    return Spectra.from_arrays(FREQUENCY_HZ, z, labels)


SPECTRA, UNSEEN = ageing(30, 4, 0), ageing(100, 1, 1)


def run(folder, spectra, overrides=""):
    write_spectra(spectra, path := folder.with_suffix(".parquet"))
    options = f"model=state target=soh logger=csv data=files {SMALL} {overrides}".split()
    return train([*options, f"data.path={path}", f"hydra.run.dir={folder}"])


def error(table):
    return (table["soh_pred"] - table["soh"]).abs().mean()


def width(table):
    return table["soh_high"] - table["soh_low"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return run(tmp_path_factory.mktemp("state") / "run", SPECTRA, "task.refit=false")


@pytest.fixture(scope="module")
def model(folder):
    return load_model(folder)


def test_new_cells_are_estimated_to_about_their_own_offset(model, folder):
    table = model.predict(UNSEEN)
    # The offsets alone give 0.8, and the mean predictor 7.5.
    assert error(table) < 2
    assert table["soh"].between(table["soh_low"], table["soh_high"]).mean() > 0.75
    assert width(table).mean() < 10
    figures = {path.stem for path in (folder / "figures").iterdir()}
    assert {"along_life", "frequency_importance"} <= figures


def test_the_frequencies_that_matter_are_those_of_the_arc_that_ages(model):
    changes = frequency_importance(model, UNSEEN[:40])
    assert max(changes, key=changes.get) == "1"


def test_a_short_sweep_is_answered_with_a_wider_interval_and_a_flag(model):
    whole = model.predict(UNSEEN)
    for short in (UNSEEN.window(0.02), UNSEEN.window(high_hz=300)):
        table = model.predict(short)
        assert table["anomaly"].all()
        assert error(table) < 1.5 * error(whole)
        assert width(table).mean() > width(whole).mean()
    scrap = UNSEEN[:1].window(1000)
    assert width(model.predict(Spectra.concat([scrap, UNSEEN[:1]])))[0] > 28
    with pytest.raises(EisdlError, match="at least 50% of 19 frequencies"):
        model.predict(scrap)


def test_a_missing_temperature_widens_the_interval_and_a_strange_one_is_flagged(model, caplog):
    table = model.predict(relabelled(UNSEEN, temperature_c=np.nan))
    assert error(table) < 4
    assert width(table).mean() > width(model.predict(UNSEEN)).mean()
    assert "have no temperature_c" in caplog.text
    assert model.predict(relabelled(UNSEEN, temperature_c=45.0))["anomaly"].all()


def test_calibration_takes_away_a_cells_offset_and_survives_saving(model, tmp_path):
    cell = UNSEEN[(UNSEEN.labels["soh"] < 92).to_numpy()]
    cell = relabelled(cell, soh=cell.labels["soh"] + 5, cell="new")
    before = error(model.predict(cell[10:]))
    save_model(calibrate(model, cell[:10]), tmp_path / "model")
    assert error(load_model(tmp_path).predict(cell[10:])) < 0.85 * before
    assert error(model.predict(cell[10:])) == before


@pytest.mark.slow
def test_only_the_refitted_model_sees_a_test_cell_and_none_reads_other_labels(folder, tmp_path):
    changed = (SPECTRA.labels["cell"] == "29").to_numpy()
    soh = SPECTRA.labels["soh"].where(~changed, SPECTRA.labels["soh"] - 40)
    labels = SPECTRA.labels.assign(soh=soh, cycle=soh.rank().astype(int), fold=soh > 85)
    z = np.where(changed[:, None], 2 * SPECTRA.z_ohm, SPECTRA.z_ohm)
    other = run(tmp_path / "run", Spectra(SPECTRA.frequency_hz, z, labels))
    first, second = (
        pd.read_csv(f / "predictions.csv").query("cell != 29") for f in (folder, other)
    )
    columns = ["soh_pred", "soh_low", "soh_high"]
    np.testing.assert_allclose(second[columns], first[columns], rtol=1e-9)
    assert load_model(other).scope.target.levels[0] == pytest.approx(soh.min())


@pytest.mark.slow
def test_named_inputs_are_read(tmp_path):
    def with_lots(spectra):
        lot = np.where(np.arange(len(spectra)) % 2, "worn", "new")
        return relabelled(spectra, lot=lot, soh=spectra.labels["soh"] - 20 * (lot == "worn"))

    model = load_model(
        run(tmp_path / "run", with_lots(SPECTRA), "model.inputs=[lot] task.refit=false")
    )
    # Without the lot, the error would be 10.
    assert error(model.predict(with_lots(UNSEEN))) < 5
    assert model.predict(relabelled(UNSEEN, lot="other"))["anomaly"].all()


@pytest.mark.slow
def test_more_than_max_spectra_are_thinned_evenly_over_the_cells(tmp_path, caplog):
    model = load_model(run(tmp_path / "run", SPECTRA, "model.max_spectra=48 task.refit=false"))
    assert "learns from 48 of 96 spectra" in caplog.text
    assert len(model.network.regressions.kernels[0].points) == 48


def test_a_good_estimate_is_pooled_with_a_vague_classifier():
    rng, levels = np.random.default_rng(0), np.arange(10.0, 101, 10)
    truth, cell = rng.choice(levels, 600), np.arange(600) // 20
    guess = truth + 15 * rng.normal(size=600)
    probabilities = torch.tensor(-0.5 * ((guess[:, None] - levels) / 15) ** 2).softmax(dim=1)
    answers = torch.tensor(np.column_stack([truth + rng.normal(size=600), guess]))
    held = HeldAnswers(answers, probabilities, truth, cell, 0.8)
    _, (_, interval) = fit_blend(held, Target("soc", levels, discrete=True), HeldOut(cell))
    # The classifier alone is 11 points out.
    assert np.abs(interval[:, 1].numpy() - truth).mean() < 2


def test_the_forests_and_the_kernel_agree_with_scikit_learn(monkeypatch):
    x, new = np.random.default_rng(0).normal(size=(2, 60, 4)).astype(np.float32).astype(float)
    y, columns = np.sin(x[:, 0]) + x[:, 2], np.array([2, 0, 3])
    forests = [ExtraTreesRegressor(2, max_depth=DEPTH).fit(x[:, columns], y) for _ in range(3)]
    trees = [(tree.tree_, columns) for forest in forests for tree in forest.estimators_]
    expected = np.column_stack([forest.predict(new[:, columns]) for forest in forests])
    np.testing.assert_allclose(
        fitting._flattened(trees, 3, 4)(torch.tensor(new)), expected, atol=1e-6
    )

    monkeypatch.setattr(fitting, "NUGGETS", (0.1,))
    rows = np.arange(60)
    kernel, held = fitting.fit_kernel(
        *map(torch.tensor, (columns, x, y)), [Split(rows[:40], rows[40:], "", True)], rows
    )
    ridge, gain = KernelRidge(alpha=0.1, kernel=Matern(np.sqrt(3), nu=1.5)), kernel.gain.numpy()
    expected = ridge.fit(x[:, columns] * gain, y).predict(new[:, columns] * gain)
    np.testing.assert_allclose(kernel(torch.tensor(new))[:, 0], expected, atol=1e-8)
    assert len(held) == 20


def test_the_interquartile_mean_ignores_a_wild_member_and_counts_ties_once():
    answers = torch.tensor([[1.0, 2, 4, 1e9], [3, 3, 3, 3], [5, 1, 1, 0]]).double()
    assert interquartile_mean(answers, torch.full((4,), 0.25)).flatten().tolist() == [3, 3, 1]


def test_the_interval_covers_90_percent_and_a_far_better_member_takes_over():
    rng = np.random.default_rng(0)
    truth = rng.uniform(70, 100, 6000)
    answers = torch.tensor(truth[:, None] + rng.normal(size=(6000, 10)) * [*[3] * 9, 0.2])
    target, none = Target("soh", np.linspace(70, 100, 21), discrete=False), torch.empty(0)
    cell = np.arange(3000) // 100
    blend = fit_blend(
        HeldAnswers(answers[:3000], none, truth[:3000], cell, 0.8), target, HeldOut(cell)
    )[0]
    low, value, high = blend(answers[3000:], none)[1].numpy().T
    assert np.mean((low <= truth[3000:]) & (truth[3000:] <= high)) == pytest.approx(0.9, abs=0.03)
    assert np.abs(value - truth[3000:]).mean() < 0.2


def test_members_that_know_nothing_give_the_mean():
    truth, *noise = np.random.default_rng(0).normal(85, 8, size=(11, 3000))
    answers = torch.tensor(np.column_stack(noise))
    target, none = Target("soh", np.linspace(70, 100, 21), discrete=False), torch.empty(0)
    cell = np.arange(3000) // 100
    value = fit_blend(HeldAnswers(answers, none, truth, cell, 0.8), target, HeldOut(cell))[
        0
    ].consensus(answers)
    # Their own average would stray by 2.
    assert (value[0] - truth.mean()).abs().mean() < 0.8
