"""Several labels from one network, the physics term, starting weights, and looking inside."""

import json

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import EisdlError, Spectra
from tests.models.network.recipes import metrics, run, same_weights, weights
from tests.models.state.test_state import SPECTRA, UNSEEN, error
from tests.shared_runs import assert_onnx_matches, no_pixels, relabelled

pytestmark = pytest.mark.usefixtures("unrendered", "no_extras")
TARGETS = "target=[soh,temperature_c,grade]"


def graded(spectra):
    return relabelled(spectra, grade=np.where(spectra.labels["soh"] > 85, "good", "worn"))


def with_gaps(spectra):
    labels, row = graded(spectra).labels, np.arange(len(spectra))
    return relabelled(
        spectra, soh=labels["soh"].mask(row % 3 == 0), grade=labels["grade"].mask(row % 4 == 0)
    )


@pytest.fixture(scope="module")
def several(tmp_path_factory):
    options = f"{TARGETS} trainer.max_epochs=8 model.physics=0.1 circuit=two_arc"
    with no_pixels():
        return run(options, tmp_path_factory.mktemp("several"), with_gaps(SPECTRA))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    with no_pixels():
        return run(folder=tmp_path_factory.mktemp("first"))


def test_each_label_has_its_scores_baselines_columns_and_rows_in_compare(several):
    scores, table = metrics(several), pd.read_csv(several / "predictions.csv")
    assert not table.filter(regex="_pred$").isna().any(axis=None)
    assert table["spectrum"].is_unique and table["soh"].isna().any()
    for name in ("soh", "temperature_c"):
        mae = (table[f"{name}_pred"] - table[name]).abs().mean()
        assert scores[f"test_{name}_mae"] == pytest.approx(mae)
        assert (table[f"{name}_low"] <= table[f"{name}_high"]).all()
    assert scores["test_soh_mae"] == scores["test_mae"] < scores["baseline_soh_mean_mae"] / 2
    assert scores["test_grade_top1_pct"] > 75
    assert scores["test_soh_spectra"] == table["soh"].count()
    compared = eisdl.compare(several).set_index("target")["mae"].to_dict()
    assert compared.pop("grade") == pytest.approx(scores["test_grade_balanced_error_pct"])
    assert compared == pytest.approx({x: scores[f"test_{x}_mae"] for x in ("soh", "temperature_c")})


def test_the_labels_share_one_network_which_reads_none_of_them(several):
    model = eisdl.load_model(several)
    told = model.predict(graded(UNSEEN))
    untold = model.predict(relabelled(UNSEEN, soh=np.nan, temperature_c=-40.0))
    pd.testing.assert_frame_equal(*(x.filter(regex="_pred|_low|anomaly") for x in (told, untold)))
    saved = json.loads((several / "model/model.json").read_text())["settings"]["models"]
    assert all("model.members.0.layers.1.weight" in one["shared"] for one in saved[1:])


@pytest.mark.slow
def test_every_label_and_parameter_is_exported(several):
    model = eisdl.load_model(several)
    wanted = {"soh_low", "temperature_c_pred", "grade_probabilities", "R1", "residual_pct"}
    assert wanted <= {*model.graph().outputs}
    assert_onnx_matches(model, UNSEEN)


def test_the_further_outputs_are_a_circuit_that_fits(several):
    table, circuit = eisdl.load_model(several).predict(UNSEEN), eisdl.Circuit("two_arc")
    z_fit = circuit.impedance(table[list(circuit.parameter_names)].to_numpy(), UNSEEN.frequency_hz)
    residual_pct = 100 * np.sqrt((np.abs(z_fit / UNSEEN.z_ohm - 1) ** 2).mean(axis=1))
    np.testing.assert_allclose(table["residual_pct"], residual_pct, rtol=0.01)
    typical = np.median(UNSEEN.z_ohm.real, axis=0) + 1j * np.median(UNSEEN.z_ohm.imag, axis=0)
    constant_pct = 100 * np.sqrt((np.abs(typical / UNSEEN.z_ohm - 1) ** 2).mean(axis=1))
    assert np.median(residual_pct) < np.median(constant_pct) / 2


def test_unlabelled_spectra_train_the_physics_term_unless_they_are_a_test_cells():
    def trained(cell):
        more = relabelled(UNSEEN, soh=np.nan, cell=cell, spectrum="u" + UNSEEN.labels["spectrum"])
        data = Spectra.concat([SPECTRA, more]) if cell else SPECTRA
        return run("model.physics=1 trainer.max_epochs=1", f"run_{cell}", data)

    none, test_cell = trained(None), trained(SPECTRA.labels["cell"].iloc[-1])
    assert len(same_weights(none, test_cell)) == 8
    assert not same_weights(none, trained("new"))


@pytest.mark.parametrize("protocol", ["k_fold", "ensemble"])
def test_several_labels_under_folds(protocol):
    options = f"{TARGETS} task.protocol={protocol} split.folds=2 trainer.max_epochs=1"
    folder = run(options, data=with_gaps(SPECTRA))
    table = eisdl.load_model(folder).predict(UNSEEN)
    assert table.filter(regex="_pred$").shape == (len(UNSEEN), 3)
    assert len(eisdl.compare(folder)) == 3


def test_another_family_trains_a_model_for_each_label():
    folder = eisdl.train("model=linear target=[soh,temperature_c] logger=csv", data=SPECTRA)
    assert error(eisdl.load_model(folder).predict(relabelled(UNSEEN, temperature_c=0.0))) < 4.5


def test_a_run_starts_from_saved_weights_and_freezes_them(first, caplog):
    folder = run(f"init={first} freeze=true seed=1 trainer.max_epochs=1")
    assert {name[:8] for name in same_weights(first, folder)} == {
        "layers.1",
        "layers.3",
        "layers.5",
    }
    assert (
        "Took 4 of 4 layers" in caplog.text
        and "Frozen: layers.1, layers.3, layers.5." in caplog.text
    )
    assert "test cells" not in caplog.text
    caplog.clear()
    test_cell = SPECTRA.labels["cell"].iloc[0]
    leaky = run(
        f"split.test_cells=[{test_cell}] trainer.max_epochs=1", init=eisdl.load_model(first)
    )
    assert f"has seen this run's test cells ({test_cell})" in caplog.text
    eisdl.compare(leaky)
    assert "may have seen the test cells" in caplog.text


def test_starting_weights_cross_grids_where_the_input_allows(caplog):
    for name, said in ("steps", "Took 4 of 4"), ("raw", "so new: layers.1"):
        options = f"input={name} trainer.max_epochs=1" + " model.points=6" * (name == "steps")
        run(f"{options} init={run(options, name)}", data=SPECTRA.window(0.1))
        assert said in caplog.text


def test_a_layer_that_read_another_input_or_gave_other_labels_is_not_taken(caplog):
    source = run("input=polar target=[soh,grade] trainer.max_epochs=1", "source", graded(SPECTRA))
    run(f"init={source} input=raw target=[grade,soh] trainer.max_epochs=1", data=graded(SPECTRA))
    assert "so new: layers.1, layers.7" in caplog.text


def test_a_label_network_starts_from_a_circuit_network_of_unlabelled_spectra(caplog):
    small = "augment.train=256 augment.validation=32 augment.test=8 task.max_references=4"
    unlabelled = Spectra(SPECTRA.frequency_hz, SPECTRA.z_ohm, SPECTRA.labels[["spectrum", "cell"]])
    lines = f"model=ecm_unsupervised {small} trainer.max_epochs=1 logger=csv"
    source = eisdl.train(lines, data=unlabelled, network="mlp")
    folder = run(f"init={source} freeze=[layers.3] trainer.max_epochs=1")
    np.testing.assert_array_equal(*(weights(x)["layers.3.weight"] for x in (source, folder)))
    assert "Taken for the channels that both have: layers.1" in caplog.text
    assert "test cells" not in caplog.text


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("init=nowhere", "init: nowhere does not exist"),
        ("init={} network=lstm", "No layer of init="),
        ("init={} freeze=[layers.9]", "no layer to freeze 'layers.9'"),
        ("init={} freeze=4", "Leave one to train"),
        ("init={} freeze=1 model.points=4", "would stay random"),
        ("target=[soh,soh]", "each label once"),
        ("target=[soh,temperature_c] model.inputs=[temperature_c]", "which is a target"),
    ],
)
def test_a_mistake_gets_one_message(first, overrides, message):
    with pytest.raises(EisdlError, match=message):
        run(overrides.format(first))


def test_the_embedding_is_what_the_last_layers_read(first):
    model = eisdl.load_model(first)
    features, table = model.embed(UNSEEN), model.predict(UNSEEN)
    assert features.shape == (len(UNSEEN), 2 * 64)
    last = np.hstack([one.weights["layers.7.weight"][0] for one in model.trained_networks()])
    assert np.corrcoef(features @ last, table["soh_pred"])[0, 1] == pytest.approx(1)


def test_the_frequencies_parts_add_up_to_the_answer_and_lie_where_the_input_reads():
    folder = run(input=lambda real, imag, frequency_hz: real[:, None, :3] - real[:, None, -1:])
    model, cell = eisdl.load_model(folder), relabelled(UNSEEN, temperature_c=25.0)
    parts, answers = model.attribute(cell), model.predict(cell)["soh_pred"].to_numpy()
    assert parts.shape == (len(cell), len(model.frequency_hz))
    assert not parts[:, 3:-1].any()
    assert np.ptp(answers - parts.sum(axis=1)) < 0.02 * np.ptp(answers)
