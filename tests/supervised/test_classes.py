"""Scores, weights, sweeps and comparisons for a text label with a rare class."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest
from sklearn.metrics import balanced_accuracy_score, recall_score, roc_auc_score

import eisdl
from eisdl import EisdlError
from eisdl.comparison.intervals import behind_intervals, error_pct_interval
from scripts.benchmarks.compare import cases
from tests.models.network.recipes import metrics, run
from tests.models.state.test_state import ageing
from tests.shared_runs import no_pixels, relabelled

pytestmark = pytest.mark.usefixtures("unrendered", "no_extras")


def screened(cells, seed):
    """An eighth of the cells are defective, and the spectrum tells little of which."""
    spectra = ageing(cells, 1, seed)
    hidden = spectra.labels["soh"] + 12 * np.random.default_rng(seed).normal(size=cells)
    return relabelled(spectra, quality=np.where(hidden < hidden.quantile(1 / 8), "defect", "good"))


CELLS = screened(400, 0)
FOLDS = "target=quality task.protocol=k_fold split.folds=2"


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    with no_pixels():
        return run(FOLDS, tmp_path_factory.mktemp("plain"), CELLS)


def test_the_scores_of_classes_are_scikit_learns(plain):
    scores, table = metrics(plain), pd.read_csv(plain / "predictions.csv")
    truth, answers = table["quality"], table["quality_pred"]
    balanced = 100 * balanced_accuracy_score(truth, answers)
    assert scores["test_balanced_accuracy_pct"] == pytest.approx(balanced)
    assert scores["test_auroc"] == pytest.approx(
        roc_auc_score(truth == "good", table["quality_prob_good"])
    )
    for name in ("defect", "good"):
        recall = 100 * recall_score(truth, answers, pos_label=name)
        assert scores[f"test_recall_{name}_pct"] == pytest.approx(recall)
    assert eisdl.compare(plain)["mae"].item() == pytest.approx(100 - balanced)


def test_a_rare_class_is_judged_by_the_auroc(plain):
    report = (plain / "report.html").read_text(encoding="utf-8")
    assert metrics(plain)["test_auroc"] > 0.65
    assert "an AUROC of 0.50 for the mean predictor" in report
    assert "no better than the mean predictor" not in report
    assert "Recall of defect" in report and (plain / "figures/roc.png").exists()


def test_class_weights_make_a_network_answer_the_rare_class(plain):
    weighted = run(f"{FOLDS} class_weights=balanced", data=CELLS)
    recalls = [metrics(one)["test_recall_defect_pct"] for one in (plain, weighted)]
    assert recalls[1] > recalls[0] + 25
    assert eisdl.compare([plain, weighted])["model"][0] == "network class_weights=balanced"
    with pytest.raises(EisdlError, match="no class of quality 'defekt'"):
        run(f"{FOLDS} class_weights={{defekt:5}}", data=CELLS)


def test_a_search_over_a_text_label_has_an_objective(capsys):
    space = "sweep=optuna sweep.trials=2 model=lda model.max_spectra=range(20,60)"
    sweep = eisdl.train(f"{space} model.features=[real] target=quality logger=csv", data=CELLS[:80])
    table = pd.read_csv(sweep / "sweep.csv")
    assert table["objective_mean"].tolist() == sorted(100 - table["val_balanced_accuracy_pct"])
    assert "has the best val_balanced_error_pct" in capsys.readouterr().out


@pytest.mark.parametrize("cells", [5, 8])
def test_one_of_two_equal_classifiers_is_seldom_called_behind(cells):
    rng, called = np.random.default_rng(0), []
    for _ in range(300):
        equal = [case for name, case in cases(rng, cells).items() if "classifiers" in name]
        called.append([(behind_intervals(*case)[1] > 0).any() for case in equal])
    assert np.mean(called, axis=0).shape == (3,) and np.mean(called, axis=0).max() <= 0.07


def test_the_interval_of_a_class_error_is_clopper_and_pearsons_for_independent_answers():
    one_wrong, cells = np.eye(20)[0], np.ones(20)
    exact = binomtest(1, 20).proportion_ci()
    assert error_pct_interval(100 * one_wrong, cells) == pytest.approx(100 * np.array(exact))
    highs = [error_pct_interval(share * one_wrong, 10 * cells)[1] for share in (0, 10, 100)]
    assert highs == sorted(highs)


def test_two_numbers_are_judged_as_classes(capsys):
    data = relabelled(CELLS, quality=CELLS.labels["quality"] == "good")
    eisdl.train(f"model=lda model.features=[real] {FOLDS} logger=csv", data=data)
    assert "A class is rare" in (out := capsys.readouterr().out) and "recall of 0" in out
