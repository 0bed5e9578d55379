import json
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf
from sklearn import ensemble
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.linear_model import LinearRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import MinMaxScaler, StandardScaler
from sklearn.svm import SVC, LinearSVC

from eisdl.analysis.features import Features, normalised
from eisdl.datasets.catalog import load_dataset
from eisdl.errors import EisdlError
from eisdl.launch.config import BUILT_IN
from eisdl.launch.train import train
from eisdl.models.baselines.learner import Baseline
from eisdl.models.baselines.methods import METHODS
from eisdl.models.baselines.model import BaselineModel
from eisdl.models.baselines.recipe import Recipe
from eisdl.saving.store import load_model, save_model
from eisdl.spectra import Spectra
from eisdl.supervised.learner import Lesson
from eisdl.supervised.target import Target
from eisdl.writing.tables import write_spectra
from scripts.reproduce.classical import accuracies

GRID = np.geomspace(0.1, 1000, 8)
SOC = np.tile([20.0, 40, 60, 80], 9)


def cells(seed=0, **labels):
    noise = np.random.default_rng(seed).normal(size=(len(SOC), len(GRID), 2)) @ [1e-4, 1e-4j]
    z = 0.1 + (0.08 - SOC[:, None] / 2000) / (1 + 0.1j * GRID) + noise
    return Spectra.from_arrays(GRID, z, {"cell": np.repeat(list("abc"), 12), "soc": SOC} | labels)


def learn(spectra, method, target="soc", kind=None, **options):
    lesson = Lesson.of(spectra, Target.learn(spectra, target, **(kind or {})))
    return Baseline(method, **options).learn(lesson)


def blobs(classes):
    """Overlapping classes of unequal size, so that a slip in any term changes some answer."""
    rng = np.random.default_rng(0)
    y = np.minimum(np.arange(90) % (classes + 1), classes - 1)
    return rng.normal(size=(90, 5)) + y[:, None] / 2, y, rng.normal(size=(200, 5)) * 1.5 + 0.5


CLASSIFIERS = [
    ("knn", {"n_neighbors": 2}, KNeighborsClassifier(2)),
    ("naive_bayes", {}, GaussianNB()),
    ("lda", {}, LinearDiscriminantAnalysis()),
    ("lda", {"shrinkage": 0.1}, LinearDiscriminantAnalysis("lsqr", 0.1)),
    ("linear_svc", {"C": 10}, LinearSVC(C=10, max_iter=10_000, random_state=3)),
    *(
        ("svm", {"kernel": k}, SVC(kernel=k, gamma="auto"))
        for k in ("linear", "poly", "rbf", "sigmoid")
    ),
    ("random_forest", {"n_estimators": 7}, ensemble.RandomForestClassifier(7, random_state=3)),
    (
        "extra_trees",
        {"n_estimators": 7, "max_depth": 3},
        ensemble.ExtraTreesClassifier(7, max_depth=3, random_state=3),
    ),
]


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize(("method", "settings", "peer"), CLASSIFIERS)
def test_classifiers_answer_as_scikit_learn_does(method, settings, peer, classes):
    x, y, new = blobs(classes)
    estimator = METHODS[method].fit(x, y, 3, **settings)
    np.testing.assert_array_equal(estimator(new).argmax(axis=1), peer.fit(x, y).predict(new))
    if estimator.answer == "probabilities":
        np.testing.assert_allclose(estimator(new), peer.predict_proba(new), atol=1e-10)


def test_regressions_answer_as_scikit_learn_does():
    x, classes, new = blobs(4)
    y = classes + np.sin(x[:, 0])
    for method, peer in {
        "linear": LinearRegression(),
        "extra_trees": ensemble.ExtraTreesRegressor(max_features="sqrt", random_state=3),
    }.items():
        np.testing.assert_allclose(
            METHODS[method].fit(x, y, 3)(new)[:, 0], peer.fit(x, y).predict(new)
        )
    own = METHODS["gpr"].fit(x, y, 3)
    kernel = own.signal * RBF(own.length) + WhiteKernel(own.noise)
    peer = GaussianProcessRegressor(kernel, optimizer=None, normalize_y=True).fit(x, y)
    np.testing.assert_allclose(own(new).T, peer.predict(new, return_std=True), atol=1e-8)


def test_scalers_match_scikit_learn_and_survive_a_constant_feature():
    x = np.column_stack([blobs(2)[0], np.full(90, 0.1)])
    np.testing.assert_allclose(normalised(x, "minmax"), MinMaxScaler().fit_transform(x), atol=1e-12)
    np.testing.assert_allclose(normalised(x), StandardScaler().fit_transform(x), atol=1e-12)


@pytest.mark.parametrize(
    ("threshold", "kept"), [(0, [0, 1, 2]), (0.5, [1, 2]), (0.9, [1]), (1, [1])]
)
def test_pearson_selection_keeps_strong_features_of_either_sign(threshold, kept):
    noise = np.random.default_rng(0).normal(size=(len(SOC), 3))
    x = SOC[:, None] * [0, -1, 1] + noise * [1, 1, 20]
    pipeline = Recipe("linear", "real", "zscore", threshold).fit(x, SOC, Target.learn(cells()))
    assert list(pipeline.columns) == kept


@pytest.mark.parametrize("method", METHODS)
def test_a_saved_model_predicts_the_same_and_is_right_on_new_spectra(tmp_path, method):
    settings = {"n_estimators": 10} if METHODS[method].learns == "either" else {}
    model = learn(cells(), method, settings=settings).model
    save_model(model, tmp_path / "model")
    answer = load_model(tmp_path / "model").predict(cells(1))
    pd.testing.assert_frame_equal(answer, model.predict(cells(1)))
    if method == "dummy":
        np.testing.assert_allclose(answer.soc_pred, 50)
    elif method == "linear_svc":
        # No line parts a middle class from all the rest, so its score varies from draw to draw.
        others = [learn(cells(seed), method).model.predict(cells(1)) for seed in range(2, 22)]
        assert np.mean([table.soc_class == SOC for table in others]) > 0.7
    else:
        assert (answer.soc_class == SOC).mean() > 0.9
    assert ("soc_low" in answer) == (method == "gpr")


@pytest.mark.parametrize("method", ["lda", "svm", "extra_trees"])
def test_continuous_text_and_grouped_labels(method):
    spectra = cells(
        size=SOC / 7 + np.arange(len(SOC)) / 1e3, grade=np.tile(["poor", "fair", "good", "best"], 9)
    )
    size = learn(spectra, method, "size").model.predict(cells(1)).size_pred
    assert np.abs(size - SOC / 7).mean() < 0.3
    grade = learn(spectra, method, "grade").model.predict(cells(1)).grade_class
    assert (grade == spectra.labels.grade).all()
    halves = learn(spectra, method, kind={"class_width": 50}).model.predict(cells(1)).soc_class
    assert (halves == np.where(SOC > 50, 100, 50)).all()


def test_the_search_holds_out_cells_and_so_rejects_a_feature_that_only_identifies_twins():
    rng = np.random.default_rng(0)
    twins = np.tile(rng.uniform(1, 2, (3, 1, 4, 8)), (1, 3, 1, 1)).reshape(36, 8)
    z = twins + rng.normal(0, 1e-6, (36, 8)) - 1j * (SOC[:, None] + rng.normal(0, 20, (36, 8)))
    spectra = Spectra.from_arrays(GRID, z, cells().labels)
    assert learn(spectra, "knn", features=["real", "imag"]).model.features == "imag"
    unnamed = Spectra.from_arrays(GRID, z, {"soc": SOC})
    assert learn(unnamed, "knn", features=["imag", "real"], inner_folds=5).model.features == "real"


def test_each_temperature_gets_its_own_regression(tmp_path, caplog):
    cold = np.arange(len(SOC)) // 4 % 2 == 0
    spectra = cells(
        soc=np.where(cold, 100 - SOC, SOC), temperature_c=np.where(cold, 0, 25) + SOC / 99
    )
    save_model(learn(spectra, "linear", threshold=0.9, by_temperature=True).model, tmp_path / "m")
    model = load_model(tmp_path / "m")
    np.testing.assert_allclose(model.predict(spectra).soc_pred, spectra.labels.soc, atol=1)
    pooled = learn(spectra, "linear", threshold=0.9).model
    np.testing.assert_allclose(model.predict(cells()).soc_pred, pooled.predict(cells()).soc_pred)
    assert "have no temperature_c" in caplog.text
    model.predict(cells(temperature_c=60))
    assert "from every training temperature" in caplog.text


@pytest.mark.parametrize(
    ("method", "array", "value"),
    [
        ("extra_trees", "left", 0),
        ("extra_trees", "right", 10**6),
        ("extra_trees", "feature", 99),
        ("extra_trees", "roots", -1),
        ("knn", "classes", -1),
        ("knn", "classes", 10**9),
        ("knn", "columns", -1),
        ("svm", "ends", 10**6),
    ],
)
def test_indices_from_a_file_are_checked(method, array, value):
    settings = {"n_estimators": 2} if method == "extra_trees" else {}
    saved, tensors = learn(cells(), method, settings=settings).model.state()
    tensors[f"model.0.{array}"][0] = value
    with pytest.raises(ValueError, match=r"out of range|unknown"):
        BaselineModel.restore(saved, tensors)


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("knn", {"features": "angle"}, "model.features is angle"),
        ("knn", {"features": []}, "empty"),
        ("knn", {"settings": {"weights": "distance"}}, "It takes n_neighbors"),
        ("knn", {"settings": {"n_neighbors": 500}}, "cannot be fitted to 36 spectra"),
        ("svm", {"settings": {"C": -1}}, "'C' parameter"),
    ],
)
def test_bad_settings_are_named(method, options, cause):
    with pytest.raises(EisdlError, match=cause):
        learn(cells(), method, **options)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_valid_config(method):
    model = OmegaConf.to_container(OmegaConf.load(BUILT_IN / f"model/soc_{method}.yaml").model)
    assert {recipe.method for recipe in Baseline(**model).recipes} == {method}


@pytest.mark.slow
def test_the_test_cell_changes_nothing_in_the_saved_model(tmp_path):
    spectra, saved, scores = cells(), [], []
    changed = np.where((spectra.labels.cell == "c").to_numpy()[:, None], 3, 1) * spectra.z_ohm
    for name, z in (("same", spectra.z_ohm), ("changed", changed)):
        write_spectra(replace(spectra, z_ohm=z), tmp_path / f"{name}.csv")
        words = f"model=soc_knn data=files data.path={tmp_path / name}.csv logger=csv"
        folder = train(
            [*words.split(), "model.features=[real,circuit]", f"hydra.run.dir={tmp_path / name}"]
        )
        saved.append(load_model(folder).state())
        scores.append(json.loads((folder / "metrics.json").read_text())["test_top1_pct"])
    assert saved[0][0] == saved[1][0]
    torch.testing.assert_close(saved[0][1], saved[1][1], rtol=0, atol=0)
    assert scores[0] == 100 > scores[1]


@pytest.mark.skipif("EISDL_DATA_DIR" not in os.environ, reason="needs the public datasets")
def test_phase_minmax_1nn_on_perugia_gives_the_published_accuracy():
    spectra = load_dataset("perugia")
    phase = Features(spectra.shared_grid_hz, spectra.z_ohm)["phase"]
    loose, strict = accuracies(phase, spectra.labels, "minmax", "1-NN").values()
    assert (round(loose, 1), round(strict, 2)) == (84.2, 83.75)


def test_the_best_circuit_is_chosen_on_the_lesson():
    lesson = Lesson.of(cells(), Target.learn(cells(), "soc"))
    model = Baseline("knn", features="circuit", circuit="best").learn(lesson).model
    assert model.fit.circuit == "R0-p(R1,C1)"
