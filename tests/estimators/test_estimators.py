import os
import pickle
import random
import tempfile

import numpy as np
import pytest
import sklearn
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from torch import nn

import eisdl
from eisdl import CircuitFeatures, Classifier, EisdlError, Regressor
from eisdl.estimators import labels
from eisdl.launch.memory import InMemory
from eisdl.spectra import Spectra

QUICK = {"max_epochs": 1, "model_options": {"epoch_size": 64, "inner_folds": 2}}


class Linear(nn.Sequential):
    def __init__(self, channels, points, outputs, bias=True):
        super().__init__(nn.Flatten(), nn.Linear(channels * points, outputs, bias))


@pytest.fixture(scope="module")
def spectra():
    return eisdl.load_dataset("liion_sim", cells=4, cycles=1)


@pytest.fixture
def taught(monkeypatch):
    """The labels that each fit hands to its learner."""
    seen = []

    def learn(cfg, chosen, objects, spectra, name, classify):
        seen.append(spectra.labels.drop(columns=name))

    monkeypatch.setattr(labels, "learn", learn)
    return seen


def _global_state():
    numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
    generators = random.getstate(), numpy_state, torch.get_rng_state().tolist()
    return generators, torch.get_num_threads(), dict(os.environ)


def test_a_network_is_an_estimator_that_leaves_no_trace(spectra, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    y, first = spectra.labels["capacity_mah"], Regressor(network=Linear, **QUICK)
    first.fit(spectra, y)  # Imports may set variables of their own.
    torch.rand(1), random.random()
    before = _global_state(), set(tmp_path.iterdir())
    second = clone(first).fit(spectra, y)
    assert (_global_state(), set(tmp_path.iterdir())) == before
    assert not [*tmp_path.glob("eisdl*"), *tmp_path.glob("outputs")]
    assert capsys.readouterr() == ("", "")

    predicted = pickle.loads(pickle.dumps(second)).predict(spectra)
    np.testing.assert_array_equal(predicted, first.predict(spectra))
    low, high = second.predict_interval(spectra).T
    assert (low <= predicted).all() and (predicted <= high).all() and (low < high).all()


def test_a_search_sets_networks_and_their_options(spectra):
    grid = {"network": [Linear], "network__bias": np.array([False, True])}
    folds = [(np.arange(30), np.arange(30, 40))]
    search = GridSearchCV(Regressor(**QUICK), grid, cv=folds, refit=False, error_score="raise")
    scores = search.fit(spectra, spectra.labels["soc"]).cv_results_["mean_test_score"]
    assert np.isfinite(scores).all() and scores[0] != scores[1]
    changed = Regressor(**QUICK).set_params(model__noise=0.1)
    assert changed.get_params()["model__noise"] == 0.1 and "noise" not in QUICK["model_options"]


def test_the_default_model_learns_y_and_not_a_label(spectra):
    y = 1 - spectra.labels["soc"].to_numpy() ** 2
    model = Regressor(max_epochs=1, model_options={"trees": 4}).fit(spectra[:30], y[:30])
    bare = eisdl.Spectra.from_arrays(spectra.frequency_hz[30:], spectra.z_ohm[30:])
    assert pickle.loads(pickle.dumps(model)).score(bare, y[30:]) > 0.5


@pytest.mark.parametrize("names", [["low", "high"], [True, False], [7, 3], ["10", "9"]])
def test_classes_come_back_as_they_were_given(spectra, names):
    y = np.where(spectra.labels["soc"] <= 30, *names)
    model = Classifier("soc_lda", model_options={"features": ["real_imag"]}).fit(spectra, y)
    probabilities = model.predict_proba(spectra)
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    np.testing.assert_array_equal(model.classes_[probabilities.argmax(1)], model.predict(spectra))
    assert model.predict(spectra).dtype == y.dtype and model.score(spectra, y) > 0.85


def test_no_label_gives_y_away_and_cells_stay_known(spectra, taught):
    celsius = spectra.labels["temperature_c"].to_numpy()
    for y in (celsius + 273.15, np.exp(celsius)):
        Regressor().fit(spectra, y)
        assert "temperature_c" not in taught[-1] and taught[-1]["cell"].nunique() == 4
    Regressor().fit(spectra, spectra.labels["soc"], groups=np.arange(40) // 20)
    assert "temperature_c" in taught[-1] and taught[-1]["cell"].nunique() == 2
    with pytest.raises(EisdlError, match="soc, which is y"):
        Regressor(model_options={"inputs": ["soc"]}).fit(spectra, spectra.labels["soc"] / 100)


def test_circuit_features_work_in_a_pipeline(spectra):
    features = CircuitFeatures("R0-L0-p(R1,CPE1)-CPE2", log=True)
    pipeline = make_pipeline(features, StandardScaler(), Ridge())
    y, cells = spectra.labels["soc"], spectra.labels["cell"]
    assert cross_val_score(pipeline, spectra, y, groups=cells, cv=GroupKFold(4)).mean() > 0.5
    table = features.set_output(transform="pandas").fit_transform(spectra[:3])
    fits = eisdl.fit(spectra[:3], features.circuit)
    np.testing.assert_allclose(10 ** table["log10_R1"], fits["R1"])
    np.testing.assert_allclose(table["CPE1_1"], fits["CPE1_1"])


def test_the_best_circuit_and_its_prior_come_from_fit_alone(spectra):
    features = pickle.loads(pickle.dumps(CircuitFeatures().fit(spectra[:3])))
    together = features.transform(spectra[30:35])
    assert (
        list(features.get_feature_names_out()) == eisdl.Circuit(features.circuit_).parameter_names
    )
    np.testing.assert_allclose(features.transform(spectra[33])[0], together[3], rtol=1e-3)


def test_only_an_unchosen_model_gives_way_to_a_network(spectra):
    soc, implied = spectra.labels["soc"], Regressor(network=Linear)
    for estimator in (clone(implied), pickle.loads(pickle.dumps(implied))):
        assert "network" in estimator._config(InMemory(spectra, estimator.network))[0].model
    for chosen in (Regressor("state", network=Linear), implied.set_params(model="state")):
        with pytest.raises(EisdlError, match="state takes no network"):
            clone(chosen).fit(spectra, soc)


def test_saving_an_estimator_points_to_its_model():
    with pytest.raises(EisdlError, match=r"Pass the \.model_"):
        eisdl.save_model(Regressor(), "model")


def test_slips_are_explained(spectra):
    soc = spectra.labels["soc"]
    for estimator, x, y, advice in [
        (Regressor(), spectra.to_frame(), soc, "eisdl.read"),
        (Regressor(), spectra, "soc", "a value for each"),
        (Regressor(), spectra, soc.where(soc > 10), "missing for 4"),
        (Regressor(), spectra, spectra.labels["cell"], "use Classifier"),
        (Regressor(Linear), spectra, soc, "network=Net"),
        (Regressor("ecm_unsupervised"), spectra, soc, "CircuitFeatures"),
        (Regressor("soc_knn", network=Linear), spectra, soc, "takes no network"),
        (Regressor(network_options={"width": 3}), spectra, soc, "but no network"),
        (Regressor(model_options={"trees": 0}), spectra, soc, "^model.trees is 0"),
        (CircuitFeatures("auto"), spectra, None, "one circuit"),
    ]:
        with pytest.raises(EisdlError, match=advice):
            estimator.fit(x, y)
    with pytest.raises(NotFittedError):
        Classifier().predict(spectra)


@pytest.mark.parametrize("kind", [Regressor, Classifier, CircuitFeatures])
@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
    ],
)
def test_scikit_learns_checks_that_need_no_array(kind, check):
    getattr(estimator_checks, check)(kind.__name__, kind())


def test_a_search_routes_its_groups_or_the_estimator_says_that_it_knows_no_cells(spectra, caplog):
    cell, soc = spectra.labels["cell"], spectra.labels["soc"]
    nameless = Spectra(spectra.frequency_hz, spectra.z_ohm, spectra.labels[["spectrum"]])
    for routed in (True, False):
        with sklearn.config_context(enable_metadata_routing=routed):
            GridSearchCV(Regressor("dummy"), {}, cv=GroupKFold(2)).fit(nameless, soc, groups=cell)
        assert ("name no cells and fit got no groups" in caplog.text) != routed


def test_only_a_classifier_with_probabilities_offers_them(spectra):
    assert not hasattr(Classifier("svm"), "predict_proba")
    forest = Classifier("extra_trees", model_options={"settings.n_estimators": [2]})
    soc = spectra.labels["soc"]
    assert not hasattr(forest.fit(spectra, soc), "predict_proba")
    assert hasattr(Classifier("lda").fit(spectra, soc), "predict_proba")
