"""The interval method on errors whose distribution is known, and on folds that teach nothing."""

import numpy as np
import pytest
import torch
from scipy.special import softmax

from eisdl.errors import EisdlError
from eisdl.models.baselines.learner import Baseline
from eisdl.models.state.features import StateFeatures
from eisdl.models.state.member_fitting import fit_regressions
from eisdl.saving.store import load_model, save_model
from eisdl.spectra import Spectra
from eisdl.supervised.blending.fitting import HeldAnswers, fit_blend
from eisdl.supervised.intervals import HeldOut
from eisdl.supervised.learner import Lesson
from eisdl.supervised.novelty import Novelty
from eisdl.supervised.stretch import Stretch
from eisdl.supervised.target import Estimate, Target

FREQUENCY_HZ = np.geomspace(0.1, 1000, 9)
SOH = Target("soh", np.linspace(70, 100, 21), discrete=False)


def one_soh_a_cell(soh):
    rng, cell = np.random.default_rng(0), np.repeat(np.arange(len(soh)), 7)
    soh = np.array(soh)[cell]
    z = 0.03 + 0.02 * (100 / soh[:, None]) / (1 + 1j * FREQUENCY_HZ / 10)
    z = z * (1 + 1e-3 * rng.normal(size=z.shape))
    return Spectra.from_arrays(FREQUENCY_HZ, z, {"cell": cell, "soh": soh})


@pytest.mark.parametrize("cells", [3, 5, 10, 100])
def test_new_cells_are_covered_however_few_set_the_interval(cells):
    rng, cell = np.random.default_rng(0), np.repeat(np.arange(cells), 10)
    # Four fifths of the variance is the cell's own, and the whole is 1.
    new = np.abs(rng.normal(size=4000))
    errors = rng.normal(size=(150, cells))[:, cell] * 2 + rng.normal(size=(150, len(cell)))
    quantiles = np.array(
        [HeldOut(cell).conformal_quantile(np.abs(one) / np.sqrt(5)).saved for one in errors]
    )
    assert 0.86 < np.mean(new <= quantiles[:, None]) < 0.98
    assert np.median(quantiles) < 1.6 * 1.645


def test_measuring_one_cell_more_often_changes_nothing():
    scores, cell = np.random.default_rng(0).exponential(size=55), np.arange(55) // 11
    rows = np.r_[np.arange(55), np.tile(np.arange(11), 30)]
    assert (
        HeldOut(cell[rows]).conformal_quantile(scores[rows]).saved
        == HeldOut(cell).conformal_quantile(scores).saved
    )


def test_a_cell_is_validated_with_the_quantile_of_the_others_and_so_can_fail():
    cell = np.arange(40) // 10
    scores = np.where(cell == 0, 10.0, 1.0)
    quantile = HeldOut(cell).conformal_quantile(scores)
    assert quantile.saved > 10
    assert np.mean(scores <= quantile.validation) == 0.75


def test_groups_count_if_the_split_names_them_and_spectra_if_there_is_one_cell():
    spectra, rows = one_soh_a_cell([80, 80, 90, 90]), np.arange(28)
    assert "4 held-out training cells" in HeldOut.of(spectra, rows).basis
    assert "2 held-out training soh groups" in HeldOut.of(spectra, rows, "soh").basis
    assert "nothing about another cell" in HeldOut.of(spectra[rows[:7]], rows[:7]).basis


def test_true_probabilities_need_their_own_90_percent_interval():
    rng = np.random.default_rng(0)
    levels, centres = np.arange(101.0), rng.uniform(30, 70, 4000)
    probabilities = softmax(-0.5 * ((levels - centres[:, None]) / 4) ** 2, axis=1)
    truth = Target("", levels, discrete=False).weights(rng.normal(centres, 4))
    quantile = HeldOut(np.arange(4000)).probability_quantile(probabilities, truth, share=1)
    assert quantile.saved == pytest.approx(0.45, abs=0.015)


@pytest.mark.parametrize(
    ("discrete", "low", "high"),
    [(False, [78, 76, 48], [83, 86, 113]), (True, [78, 76, 70], [83, 86, 100])],
)
def test_an_interval_stretches_with_the_anomaly_score_as_far_as_there_is_room(discrete, low, high):
    novelty = Novelty(np.zeros(2), np.eye(2), threshold=0.01)
    z_ohm = np.exp(0.01 * np.array([[0.4], [2], [5000]])) + 0j
    estimate = Estimate(np.full(3, 80.0), None, np.full(3, 78.0), np.full(3, 83.0))
    wider = Stretch(novelty, Target("soh", SOH.levels, discrete)).of_estimate(estimate, z_ohm)
    np.testing.assert_allclose([wider.low, wider.high], [low, high])


@pytest.mark.parametrize("soh", [[96.3, 100], [95.1, 96.3], [95.1, 95.1, 100]])
def test_a_fold_with_one_value_still_gets_a_number_from_every_member(soh):
    spectra = one_soh_a_cell(soh)
    lesson = Lesson.of(spectra, Target.learn(spectra, "soh"))
    real, imag = torch.tensor(spectra.z_ohm.real), torch.tensor(spectra.z_ohm.imag)
    features = StateFeatures.learn(real, imag, real[:, :0], [])
    x = features(real, imag, real[:, :0])
    _, answers = fit_regressions(lesson, features, x, lesson.splits(5), trees=8, kernel_points=50)
    assert answers.isfinite().all()
    # The last fold's forests know only the other cells' one value.
    np.testing.assert_allclose(answers[-1, :2], soh[0])


def test_a_member_that_fails_gets_no_weight_and_all_failing_is_an_error():
    rng, cell, none = np.random.default_rng(0), np.arange(200) // 20, torch.empty(0)
    truth = rng.uniform(70, 100, 200)
    answers = torch.tensor(truth[:, None] + rng.normal(size=(200, 10)))
    answers[:20, 3] = torch.nan
    blend, _ = fit_blend(HeldAnswers(answers, none, truth, cell, 0.8), SOH, HeldOut(cell))
    assert blend.weights[3] == 0
    assert np.abs(blend(answers, none)[1][:, 1].numpy() - truth).mean() < 0.6
    with pytest.raises(EisdlError, match="Training failed"):
        fit_blend(HeldAnswers(answers[:, 3:4], none, truth, cell, 0.8), SOH, HeldOut(cell))


def test_a_held_cell_is_not_drawn_to_its_own_label():
    cell, truth = np.repeat([0, 1], 5), np.repeat([94.0, 96.0], 5)
    # Each fold can only answer with the other cell's label.
    answers, none = torch.tensor(truth[::-1].copy())[:, None], torch.empty(0)
    blend, (_, held) = fit_blend(HeldAnswers(answers, none, truth, cell, 0.5), SOH, HeldOut(cell))
    np.testing.assert_allclose(np.abs(held[:, 1].numpy() - truth), 2)
    low, value, high = blend(answers[:1], none)[1][0]
    assert value == pytest.approx(95) and high - low > 4


def test_a_gaussian_process_is_as_unsure_as_two_cells_leave_it(tmp_path):
    spectra, learner = one_soh_a_cell([90, 100]), Baseline("gpr")
    save_model(learner.learn(learner.lesson(spectra, SOH)).model, tmp_path / "model")
    table = load_model(tmp_path / "model").predict(spectra)
    # Each cell was missed by 10 points when the other alone was known.
    assert (table["soh_high"] - table["soh_pred"]).between(10, 40).all()
