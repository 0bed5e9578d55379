"""Targets, metrics, folds and protocols, with a nearest-neighbour learner as the model."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics as sk

from eisdl.datasets import liion_sim
from eisdl.errors import EisdlError
from eisdl.saving.store import load_model, save_model
from eisdl.spectra import Spectra
from eisdl.supervised.calibration import calibrate
from eisdl.supervised.folds import folds
from eisdl.supervised.learner import Learned, Learner, Lesson
from eisdl.supervised.metrics import compare, score
from eisdl.supervised.model import LabelModel
from eisdl.supervised.protocols import Protocols
from eisdl.supervised.scored import Scored
from eisdl.supervised.target import Estimate, Target
from eisdl.training.choosing import select

SPECTRA = liion_sim.load(cells=4, cycles=3)
CELL = SPECTRA.labels["cell"].to_numpy()
SOC = Target.learn(SPECTRA)


class Nearest(LabelModel):
    kind = "test_nearest"

    def __init__(self, scope, imag, values):
        super().__init__(scope)
        self.imag, self.values = imag, values

    def estimate(self, spectra):
        assert self.scope.target.name not in spectra.labels
        gaps = np.abs(self.scope.z_ohm(spectra).imag[:, None, :10] / self.imag[:, :10] - 1)
        target = self.scope.target
        return target.estimate(target.weights(self.values[gaps.sum(axis=2).argmin(axis=1)]))

    def own_state(self):
        return {}, {"imag": torch.tensor(self.imag.copy()), "values": torch.tensor(self.values)}

    @classmethod
    def from_own_state(cls, scope, settings, tensors):
        return cls(scope, tensors["imag"].numpy(), tensors["values"].numpy())

    def graph(self):
        raise EisdlError("none")


class Memoriser(Learner):
    def __init__(self):
        self.lessons = []

    def learn(self, lesson):
        self.lessons.append(lesson)
        return Learned(
            Nearest(lesson.scope, lesson.scope.z_ohm(lesson.spectra).imag, lesson.values)
        )


def relabelled(spectra, **labels):
    return Spectra(spectra.frequency_hz, spectra.z_ohm, spectra.labels.assign(**labels))


def trained(spectra=SPECTRA, name="soc"):
    return Memoriser().learn(Lesson.of(spectra, Target.learn(spectra, name))).model


def test_scores_agree_with_scikit_learn():
    rng = np.random.default_rng(0)
    truth = rng.choice(SOC.levels, 200, p=np.arange(1, 11) / 55)
    probabilities = 0.8 * rng.dirichlet(np.ones(10), 200) + 0.2 * SOC.weights(truth)
    value, chosen = probabilities @ SOC.levels, SOC.levels[probabilities.argmax(axis=1)]
    got = score(compare(SOC, truth, Estimate(value, probabilities, value - 10, value + 20)))
    macro = sk.precision_recall_fscore_support(truth, chosen, average="macro")
    expected = {
        "top1_pct": 100 * sk.accuracy_score(truth, chosen),
        "top2_pct": 100 * sk.top_k_accuracy_score(truth, probabilities, k=2),
        "precision_pct": 100 * macro[0],
        "recall_pct": 100 * macro[1],
        "f1_pct": 100 * macro[2],
        "mcc": sk.matthews_corrcoef(truth, chosen),
        "nll": sk.log_loss(truth, probabilities),
        "mae": sk.mean_absolute_error(truth, value),
        "rmse": sk.root_mean_squared_error(truth, value),
        "r2": sk.r2_score(truth, value),
        "coverage_pct": 100 * np.mean(np.abs(truth - value - 5) <= 15),
        "interval_width": 30,
    }
    assert {key: got[key] for key in expected} == pytest.approx(expected)


def test_class_width_rounds_up_but_the_error_is_against_the_true_value():
    soc = np.tile(np.arange(5.0, 101, 5), 6)
    target = Target.learn(relabelled(SPECTRA, soc=soc), class_width=10)
    assert target.classes.tolist() == list(range(10, 101, 10))
    estimate = target.estimate(target.weights(np.array([20.0, 25.0])))
    got = score(compare(target, np.array([15.0, 20.0]), estimate))
    assert (got["top1_pct"], got["mae"]) == (50, 5)
    assert target.ranking(Estimate(np.array([22.0, 23.0]))).tolist() == [[20, 30], [30, 20]]


def test_a_continuous_label_has_no_classes_and_soft_labels_keep_its_value():
    target = Target.learn(SPECTRA, "capacity_mah")
    values = target.values(SPECTRA)
    assert not target.discrete
    assert target.weights(values) @ target.levels == pytest.approx(values)
    columns = list(trained(name="capacity_mah").predict(SPECTRA[:2]))
    assert columns[-3:] == ["capacity_mah_pred", "anomaly", "anomaly_score"]


def test_a_text_label_is_predicted_as_text():
    spectra = relabelled(SPECTRA, state=np.where(SPECTRA.labels["soc"] > 50, "full", "low"))
    table = trained(spectra, "state").predict(spectra)
    assert table["state_pred"].tolist() == table["state"].tolist()
    assert (table["state_prob_low"] == (table["state"] == "low")).all()


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ({}, {"name": "soh"}, "no soh label .*capacity_mah"),
        ({"soc": 50.0}, {}, "fewer than two values"),
        ({"soc": ["half", *range(119)]}, {}, 'sim01_1_10: soc is "half"'),
        ({}, {"class_width": 0}, "positive number"),
        ({}, {"class_width": 1e-9}, "2 to 200 classes"),
    ],
)
def test_unusable_labels_are_refused(labels, options, message):
    with pytest.raises(EisdlError, match=message):
        Target.learn(relabelled(SPECTRA, **labels), **options)


def test_folds_fall_back_from_cells_to_cycles_to_random_parts():
    assert list(folds(SPECTRA, most=2)) == ["sim01+sim03", "sim02+sim04"]
    for spectra, count in ((SPECTRA, 4), (SPECTRA[:30], 3), (SPECTRA[:10], 5)):
        splits = folds(spectra).values()
        assert len(splits) == count
        assert sorted(np.concatenate([split.held for split in splits])) == list(range(len(spectra)))
        assert all(split.by_cell == (count == 4) for split in splits)


def test_a_copy_in_another_cell_is_never_scored():
    spectra = Spectra.concat([SPECTRA, relabelled(SPECTRA[:5], cell="sim04")])
    assert [len(split.held) for split in folds(spectra).values()] == [25, 30, 30, 30]


def test_selecting_by_label_takes_numbers_for_zero_padded_cells():
    spectra = relabelled(SPECTRA, cell=[name[3:] for name in CELL])
    assert np.flatnonzero(select(spectra, {"cell": 2, "cycle": [1]}, "x")).tolist() == [
        *range(30, 40)
    ]
    with pytest.raises(EisdlError, match="no spectrum has those labels"):
        select(spectra, {"cell": "09"}, "x")


def test_no_fold_learns_anything_from_the_cell_that_tests_it():
    held = CELL == "sim01"
    z = np.where(held[:, None], 3 * SPECTRA.z_ohm, SPECTRA.z_ohm)
    labels = SPECTRA.labels.assign(soc=SPECTRA.labels["soc"] + held)
    states = []
    for spectra in (SPECTRA, Spectra(SPECTRA.frequency_hz, z, labels)):
        protocols = Protocols(Memoriser(), [Target.learn(spectra, discrete=True)])
        states.append(protocols.leave_one_out(spectra, folds(spectra))[0].first.model.state())
    assert states[0][0] == states[1][0]
    torch.testing.assert_close(states[0][1], states[1][1], rtol=0, atol=0)


def test_shuffled_labels_fall_to_chance():
    def top1(shuffle):
        [result] = Protocols(Memoriser(), [SOC], 0, shuffle).leave_one_out(SPECTRA, folds(SPECTRA))
        return score(result.tests["test"].table)["top1_pct"]

    assert top1(True) < 20 < 45 < top1(False)


def test_the_ensemble_is_the_mean_of_its_members_and_is_saved_as_one(tmp_path):
    # Only one cell has the lowest class, so one member has never seen it.
    training = SPECTRA[(CELL != "sim04") & ((SPECTRA.labels["soc"] > 10) | (CELL == "sim01"))]
    learner, test = Memoriser(), SPECTRA[CELL == "sim04"]
    model = Protocols(learner, [SOC]).ensemble(training)[0].model
    for lesson in learner.lessons:
        assert not set(lesson.spare[0].labels["cell"]) & set(lesson.spectra.labels["cell"])
    save_model(model, tmp_path / "model")
    table = load_model(tmp_path / "model").predict(test)
    members = pd.concat([member.predict(test) for member in model.members]).fillna(0)
    for column in ("soc_pred", "soc_prob_10", "soc_prob_20", "soc_prob_100"):
        assert table[column].to_numpy() == pytest.approx(members[column].groupby(level=0).mean())


def test_holdout_validates_on_a_training_cell_that_its_second_model_never_saw():
    learner = Memoriser()
    [result] = Protocols(learner, [SOC]).holdout(SPECTRA)
    assert [lesson.spectra.labels["cell"].nunique() for lesson in learner.lessons] == [4, 3]
    assert len(result.validation) == 30
    assert (
        score(result.validation)["mae"] > 0 == score(Scored.of(result.model, SPECTRA).table)["mae"]
    )


def test_new_cells_pass_and_strange_spectra_are_flagged():
    model, new = trained(liion_sim.load()), liion_sim.load(cells=20, cycles=1, seed=1)
    assert model.predict(new)["anomaly"].mean() < 0.05
    spike = np.where(np.arange(21) == 9, 1.2, 1)
    for z in (1000 * new.z_ohm, new.z_ohm.conj(), spike * new.z_ohm, 0 * new.z_ohm):
        assert model.predict(Spectra(new.frequency_hz, z, new.labels))["anomaly"].all()


def test_short_sweeps_are_flagged_among_good_ones_and_refused_alone(caplog):
    model, short = trained(), SPECTRA[:1].window(0.04)
    table = model.predict(Spectra.concat([SPECTRA[:1], short]))
    assert table["anomaly"].tolist() == [False, True]
    assert "1 of 2 spectra fall short" in caplog.text
    with pytest.raises(EisdlError, match=r"the model reads 0\.03 to 3000 Hz"):
        model.predict(short)


@pytest.mark.parametrize(
    ("soc", "message"),
    [(0.5, "soc is 0.5, but the model knows 10 to 100"), (50.0, "cannot be calibrated")],
)
def test_calibration_refusals(soc, message):
    with pytest.raises(EisdlError, match=message):
        calibrate(trained(), relabelled(SPECTRA[:3], soc=soc))


@pytest.mark.parametrize("fault", [1000.0, np.arange(21) != 4])
def test_one_wild_training_spectrum_does_not_blunt_the_anomaly_flag(fault, caplog):
    z = SPECTRA.z_ohm.copy()
    z[3] *= fault
    model = trained(Spectra(SPECTRA.frequency_hz, z, SPECTRA.labels))
    assert f"such as {SPECTRA.name(3)}, are far from" in caplog.text
    threshold = trained().scope.novelty.threshold
    assert model.scope.novelty.threshold == pytest.approx(threshold, rel=0.2)


def test_calibrating_on_the_wrong_unit_does_not_let_it_pass():
    wrong = 1000 * SPECTRA.on_grid(trained().scope.grid_hz)
    assert trained().scope.novelty.admitting(wrong).score(wrong).min() > 1


def test_a_hole_in_a_sweep_is_flagged(caplog):
    f, z = SPECTRA.points(0)
    keep = (f < 3) | (f > 100)
    parts = [Spectra.from_arrays(f[rows], z[rows]) for rows in (keep, slice(None))]
    assert trained().predict(Spectra.concat(parts))["anomaly"].tolist() == [True, False]
    assert "skip over a decade" in caplog.text


@pytest.mark.parametrize("names", [["007", "06"], ["1", "A"]])
def test_ids_that_look_like_numbers_are_text_classes(names):
    spectra = relabelled(SPECTRA, lot=np.where(SPECTRA.labels["soc"] > 50, *names))
    model = trained(spectra, "lot")
    assert model.metadata() == {"classes": names}
    assert (model.predict(spectra)["lot_pred"] == spectra.labels["lot"]).all()
