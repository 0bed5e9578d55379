import json
import os

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import Circuit, EisdlError, Spectra
from eisdl.augment.noise import add_noise
from eisdl.cli import main
from eisdl.fitting.selection import Choice, learn_prior
from eisdl.models.ecm.choice import chosen_circuit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unrendered")]

ARC = Circuit("R0-p(R1,CPE1)")
FREQUENCY_HZ = np.geomspace(0.1, 1e4, 16)
TINY = ["trainer.max_epochs=1", "augment.train=300", "task.max_references=6"]


def cells(seed=0, count=120):
    """Simulated: four cells of one arc, with 0.2% noise."""
    rng = np.random.default_rng(seed)
    values = [0.05, 0.03, 1.0, 0.8] * np.exp(rng.normal(size=(count, 4)) * [0.1, 0.2, 0.2, 0.03])
    z = add_noise(ARC.impedance(values, FREQUENCY_HZ), rng, relative=0.002)
    labels = {"cell": np.repeat(list("abcd"), count // 4), "soc": rng.uniform(0, 100, count)}
    return Spectra.from_arrays(FREQUENCY_HZ, z, labels)


def train(folder, *overrides, spectra=None, circuit=ARC):
    if spectra is not None:
        eisdl.write_spectra(spectra, path := folder.with_suffix(".csv"))
        overrides = ("data=files", f"data.path={path}", f"circuit='{circuit}'", *overrides)
    eisdl.train([*overrides, "logger=csv", f"hydra.run.dir={folder}"])
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ecm") / "run"
    train(folder, "augment.train=6000", "trainer.max_epochs=6", spectra=cells())
    return folder


def test_the_network_alone_nears_the_noise_on_an_unseen_cell(run):
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["test_residual_pct"] < 1.1 * 0.2 * np.sqrt(2)
    assert 0 < metrics["test_median_excess_pct"] < 5
    assert set(pd.read_csv(run / "predictions.csv")["cell"]) == {"d"}
    assert (run / "report.html").read_text().count("data:image/png") == 3


def test_refinement_reaches_the_multi_start_fit(run, tmp_path):
    spectra = cells(seed=1)
    eisdl.write_spectra(spectra, tmp_path / "new.csv")
    tables = []
    for flags in ([], ["--no-refine"]):
        out = tmp_path / "out.csv"
        assert main(["predict", str(run), str(tmp_path / "new.csv"), "-o", str(out), *flags]) == 0
        tables.append(pd.read_csv(out))
    (refined, alone), best = tables, eisdl.fit(spectra, ARC)
    assert list(refined) == list(alone) == [*best, "anomaly", "anomaly_score"]
    numbers = [*ARC.parameter_names, "R1_stderr", "residual_pct"]
    np.testing.assert_allclose(refined[numbers], best[numbers], rtol=1e-3)
    # The network's answer may be so near the best that refinement takes no step.
    gain = alone["residual_pct"] - refined["residual_pct"]
    assert (gain >= 0).all() and (gain > 0).mean() > 0.9
    assert (refined["anomaly"] == (alone["anomaly_score"] > 1)).all()
    assert refined["anomaly"].mean() <= 0.1


def test_faults_are_flagged_with_advice_to_retrain(run, caplog):
    z, model = cells(seed=2).z_ohm, eisdl.load_model(run)
    spike = z * np.where(np.arange(16) == 7, 1.05, 1)
    for faulty in (spike, z + 0.01 / (1 + 1j * FREQUENCY_HZ), z.conj()):
        assert model.predict(Spectra.from_arrays(FREQUENCY_HZ, faulty))["anomaly"].all()
    assert "retrain" in caplog.text


def test_a_spike_between_the_models_frequencies_is_flagged(run):
    dense = np.geomspace(0.1, 1e4, 31)
    z = ARC.impedance([0.05, 0.03, 1.0, 0.8], dense) * [
        np.ones(31),
        np.where(np.arange(31) == 9, 1.2, 1),
    ]
    table = eisdl.load_model(run).predict(Spectra.from_arrays(dense, z))
    assert table["anomaly"].tolist() == [False, True]


def test_spectra_beyond_the_network_still_get_the_best_fit(run, caplog):
    values = [4e3, 9e4, 1e-6, 0.9]
    far = Spectra.from_arrays(FREQUENCY_HZ, ARC.impedance(values, FREQUENCY_HZ))
    zero = Spectra.from_arrays(FREQUENCY_HZ, np.zeros(16))
    short = cells()[:1].window(1, 1e4)
    table = eisdl.load_model(run).predict(Spectra.concat([far, zero, short, cells()[:1]]))
    np.testing.assert_allclose(table.loc[0, ARC.parameter_names].astype(float), values, rtol=1e-5)
    assert table["converged"].tolist() == [True, False, True, True]
    assert table["anomaly"].tolist() == [True, True, True, False]
    assert "do not span" in caplog.text


def test_a_second_run_in_a_folder_chooses_its_own_circuit(tmp_path, monkeypatch):
    circuits = iter([Circuit("R0-p(R1,C1)"), ARC])

    def choose(spectra, space):
        limits = space.limits(circuit := next(circuits))
        return Choice(circuit, limits, learn_prior(spectra, circuit, limits, "modulus"))

    monkeypatch.setattr("eisdl.models.ecm.choice.choose", choose)
    for _ in range(2):
        train(tmp_path / "run", *TINY, spectra=cells(count=16), circuit="best")
    assert eisdl.load_model(tmp_path / "run").circuit.text == ARC.text
    assert (tmp_path / "run/previous/1/circuit.txt").read_text() == "R0-p(R1,C1)\n"


def test_best_is_chosen_on_training_cells_and_named_in_predictions(tmp_path, monkeypatch):
    seen = []

    def choose(spectra, space):
        seen.append(set(spectra.labels["cell"]))
        limits = space.limits(ARC)
        return Choice(ARC, limits, learn_prior(spectra, ARC, limits, "modulus"))

    monkeypatch.setattr("eisdl.models.ecm.choice.choose", choose)
    train(tmp_path / "run", *TINY, spectra=cells(), circuit="Best")
    table = eisdl.load_model(tmp_path / "run").predict(cells()[:2])
    assert table["circuit"].tolist() == [ARC.text] * 2
    circuit, _, prior = chosen_circuit(tmp_path / "run", cells(), None)
    assert circuit.text == ARC.text
    assert prior.state() == eisdl.load_model(tmp_path / "run").prior.state()
    # A run that began before pooling has its circuit alone.
    (tmp_path / "run" / "prior.json").unlink()
    assert chosen_circuit(tmp_path / "run", cells(), None)[2] is None
    assert seen == [set("abc")]


def test_a_wrong_circuit_is_noted_and_the_right_one_named(run, tmp_path, caplog, capsys):
    eisdl.load_model(run).predict(cells(), refine=False)
    assert "does not follow" not in caplog.text
    train(tmp_path / "run", *TINY, spectra=cells(count=16), circuit="R0-p(R1,C1)")
    assert f"{ARC} leaves" in capsys.readouterr().out
    for refine in (True, False):
        caplog.clear()
        eisdl.load_model(tmp_path / "run").predict(cells(), refine=refine)
        assert "R0-p(R1,C1) does not follow" in caplog.text


def test_points_beyond_the_grid_count_where_sweeps_differ(tmp_path):
    """A drift below 1 Hz, which only half of the sweeps reach, moves their best fits."""
    spectra = cells()
    z = spectra.z_ohm * np.where(FREQUENCY_HZ < 0.9, 1.04, 1)
    spectra = Spectra.from_arrays(FREQUENCY_HZ, z, spectra.labels)
    mixed = Spectra.concat([spectra[::2], spectra[1::2].window(0.9)])
    train(tmp_path / "run", "augment.train=4000", "trainer.max_epochs=4", spectra=mixed)
    model, long = eisdl.load_model(tmp_path / "run"), spectra[90:]
    alone = model.predict(long, refine=False)["residual_pct"].median()
    assert model.grid_hz[0] > 0.9
    assert alone < 1.1 * eisdl.fit(long, ARC)["residual_pct"].median()


def test_penalties_switch_off_a_spare_arc(tmp_path):
    options = ["augment.train=6000", "trainer.max_epochs=10", "task.max_references=20"]
    circuit = "R0-p(R1,CPE1)-p(R2,CPE2)"
    metrics = train(
        tmp_path / "run", *options, "model.l1=0.2", "model.l2=0.1", spectra=cells(), circuit=circuit
    )
    assert metrics["arcs_in_use"] == 1
    assert metrics["test_residual_pct"] < 0.35
    table = eisdl.load_model(tmp_path / "run").predict(cells(), refine=False)
    tau = [np.log(table[f"R{i}"] * table[f"CPE{i}_0"]) / table[f"CPE{i}_1"] for i in (1, 2)]
    assert (tau[0] <= tau[1] + 1e-4).all()


@pytest.mark.parametrize("model", ["ecm_unsupervised", "ecm_supervised"])
def test_the_papers_recipe_has_its_weights_and_learns(tmp_path, model):
    small = ["+data.load.cells=20", "augment.train=2000", "augment.validation=100"]
    metrics = train(
        tmp_path / "run",
        f"model={model}",
        "experiment=ecm_paper_recipe",
        *small,
        "trainer.max_epochs=4",
    )
    assert metrics["weights"] == 25_618
    losses = pd.read_csv(tmp_path / "run" / "logs" / "metrics.csv")["val_loss"].dropna()
    assert losses.iloc[-1] < losses.iloc[0]
    assert "(simulated)" in (tmp_path / "run" / "report.html").read_text()


def test_given_references_and_ranges_bind_the_answers(tmp_path):
    given = [
        "task.references=[{R0:0.05,R1:0.03,CPE1_0:1.0,CPE1_1:0.8}]",
        "task.ranges={R1:[0.029,0.031]}",
    ]
    train(tmp_path / "run", *TINY, *given, spectra=cells())
    for refine in (True, False):
        table = eisdl.load_model(tmp_path / "run").predict(cells(), refine=refine)
        assert table["R1"].between(0.02899, 0.03101).all()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("circuit='R0-p(R1'", "closing parenthesis"),
        ("circuit=auto", "Use circuit=best"),
        ("task.pool=3", "true or false"),
        ("model.lr=1e30", "diverged"),
        ("model.architecture=resnet", "Choose from whitened, paper, staged"),
        ("task.references=[{R0:1}]", "must give exactly R0, R1"),
        ("task.ranges={R9:[1,2]}", "no parameter R9"),
    ],
)
def test_bad_settings_end_in_one_message(tmp_path, override, message):
    with pytest.raises(EisdlError, match=message):
        train(tmp_path / "run", *TINY, override, spectra=cells())


@pytest.mark.skipif("EISDL_DATA_DIR" not in os.environ, reason="needs the public datasets")
def test_perugia_cell_06_is_fitted_as_well_as_by_scipy():
    options = "data=perugia augment.train=8000 trainer.max_epochs=5 logger=csv"
    folder = eisdl.train(options)
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["test_best_fit_residual_pct"] == pytest.approx(0.231, abs=0.001)
    assert metrics["test_residual_pct"] < 0.245
    assert metrics["test_anomaly_pct"] <= 10
    cell = eisdl.load_dataset("perugia")[-60:]
    absorbed = cell.z_ohm + 0.02 / (1 + 1j * cell.frequency_hz / 60)
    table = eisdl.load_model(folder).predict(Spectra.from_arrays(cell.frequency_hz, absorbed))
    assert table["anomaly"].mean() >= 0.95


@pytest.mark.parametrize(
    ("option", "epochs"),
    [("seed=0", 3), ("+trainer.accumulate_grad_batches=2", 3), ("+trainer.min_epochs=5", 5)],
)
def test_training_ends_two_epochs_after_the_residual_is_small_enough(
    option, epochs, tmp_path, capsys
):
    options = *TINY[1:], "trainer.max_epochs=8", "model.enough_pct=100", option
    train(tmp_path / "run", *options, spectra=cells())
    history = pd.read_csv(tmp_path / "run/logs/metrics.csv").dropna(subset="epoch")
    assert history["epoch"].tolist() == list(range(1, epochs + 1))
    assert 0 < history["lr"].iloc[-1] < 0.55 * history["lr"].iloc[-2]
    assert f"after {epochs} of 8 epochs" in capsys.readouterr().out


def test_training_that_may_not_end_keeps_its_learning_rate(tmp_path):
    options = "trainer.max_epochs=4", "model.enough_pct=100", "+trainer.min_steps=100000"
    train(tmp_path / "run", *TINY[1:], *options, spectra=cells())
    rates = pd.read_csv(tmp_path / "run/logs/metrics.csv").dropna(subset="epoch")["lr"]
    assert len(rates) == 4 and (rates > 0).all()
