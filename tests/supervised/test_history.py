"""`task.history`, on simulated cells that were each made differently."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch

import eisdl
from eisdl import EisdlError, Spectra
from eisdl.cli import main
from eisdl.saving import c_host
from eisdl.supervised.firsts import History
from tests.models.test_contract import LABEL_MODELS
from tests.shared_runs import relabelled

pytestmark = pytest.mark.usefixtures("unrendered", "no_extras")
HZ = np.geomspace(0.1, 1e3, 9)
OPTIONS = {
    "network": "model.epoch_size=1024 network.width=32",
    "state_tiny": "model.frequencies=[1,100] model.batch_size=32 model.inner_folds=2",
}


def lives(cells, seed):
    """An arc grows by 0.3 mΩ for each point of SOH lost, from a size that is the cell's own."""
    rng = np.random.default_rng(seed)
    cell, cycle = np.divmod(np.arange(5 * cells), 5)
    lost = cycle * rng.uniform(2, 6, cells)[cell]
    arc = rng.uniform(0.015, 0.025, cells)[cell] + 3e-4 * lost
    z = (0.03 + arc[:, None] / (1 + 1j * HZ)) * (1 + 1e-4 * rng.normal(size=(len(cell), len(HZ))))
    soh = rng.uniform(97, 103, cells)[cell] - lost
    return Spectra.from_arrays(HZ, z, {"cell": cell + 100 * seed, "cycle": cycle, "soh": soh})


KNOWN, UNSEEN = lives(30, 0), lives(20, 1)
IS_FIRST = (UNSEEN.labels["cycle"] == 0).to_numpy()


def train(model, history, folder, *more, data=KNOWN):
    given = f"{LABEL_MODELS[model]} {OPTIONS.get(model, '')} trainer.max_epochs=6 {' '.join(more)}"
    lines = {line.partition("=")[0]: line for line in f"target=soh {given}".split()}.values()
    own = [f"model={model}", f"task.history={history}", "logger=csv", f"hydra.run.dir={folder}"]
    return eisdl.train([*own, *lines], data=data)


@pytest.fixture
def run(shared_run):
    def folder(model, history="first_labelled"):
        return shared_run(f"{model}_{history}", lambda to: train(model, history, to))

    return folder


@pytest.mark.parametrize(
    ("model", "history"),
    [("state", "first"), *((x, "first_labelled") for x in ("state", "network", "state_tiny"))],
)
def test_the_first_check_up_tells_an_aged_cell_from_another_make(model, history, run):
    table = eisdl.load_model(run(model, history)).predict(UNSEEN)
    assert table["has_history"].tolist() == list(~IS_FIRST)
    assert table["soh_pred"][IS_FIRST].equals(table["soh_alone"][IS_FIRST])
    later = table[~IS_FIRST]
    error, alone = ((later[name] - later["soh"]).abs().mean() for name in ("soh_pred", "soh_alone"))
    assert error < 0.7 * alone
    assert later["soh"].between(later["soh_low"], later["soh_high"]).mean() > 0.6


def test_a_given_label_is_not_scored_and_the_baselines_get_it_too(run):
    folder = run("state")
    scores = json.loads((folder / "metrics.json").read_text())
    assert (pd.read_csv(folder / "predictions.csv")["cycle"] > 0).all()
    assert scores["test_spectra"] == 6 * 4
    assert scores["baseline_trees_mae"] < 0.7 * scores["test_mae_without_history"]
    assert eisdl.evaluate(folder, UNSEEN)["test_spectra"] == 20 * 4
    assert set(eisdl.compare([folder, run("state", "first")])["spectra"]) == {6 * 4}


def test_nothing_later_reaches_an_answer(run):
    model, early = eisdl.load_model(run("state")), (UNSEEN.labels["cycle"] <= 2).to_numpy()
    blanked = relabelled(UNSEEN, soh=UNSEEN.labels["soh"].where(IS_FIRST))[early][::-1]
    whole, part = model.predict(UNSEEN)[early], model.predict(blanked)[::-1]
    np.testing.assert_allclose(part["soh_pred"], whole["soh_pred"])
    unlabelled = relabelled(UNSEEN, soh=UNSEEN.labels["soh"].mask(IS_FIRST))
    assert not model.predict(unlabelled)["has_history"].any()


def test_the_first_check_ups_may_come_in_a_table_of_their_own(run, capsys):
    later = Spectra(UNSEEN.frequency_hz, UNSEEN.z_ohm, UNSEEN.labels[["spectrum", "cell"]])[
        ~IS_FIRST
    ]
    eisdl.write_spectra(later, "later.csv")
    eisdl.write_spectra(UNSEEN[IS_FIRST][1:], "first.csv")
    assert (
        main(["predict", str(run("state")), "later.csv", "--first", "first.csv", "-o", "out.csv"])
        == 0
    )
    found, wanted = (
        pd.read_csv("out.csv"),
        eisdl.load_model(run("state")).predict(UNSEEN)[~IS_FIRST],
    )
    assert found["has_history"].tolist() == [False] * 4 + [True] * 76
    np.testing.assert_allclose(
        found["soh_pred"], [*wanted["soh_alone"][:4], *wanted["soh_pred"][4:]]
    )
    assert "4 of 80 spectra have no earlier check-up" in capsys.readouterr().err


def test_a_first_has_the_same_conditions():
    labels = {"cell": "a", "cycle": [1, 1, 5, 5, 5, 9], "soc": [20, 80, 80.5, 20, 50, 50]}
    spectra = relabelled(KNOWN[:6], **labels, throughput=np.arange(6.0))
    history = History.learn(spectra, "soh", False, ["soc", "throughput"])
    assert history.conditions == ("soc",)
    assert history.firsts(spectra, spectra).tolist() == [-1, -1, 1, 0, -1, 4]


def test_an_unknown_condition_matches_only_where_there_is_no_choice():
    spectra = relabelled(KNOWN[:4], cycle=[0, 0, 9, 9], soc=[10, 90, np.nan, 90])
    history = History("soh", False, ("soc",))
    assert history.firsts(spectra, spectra).tolist() == [-1, -1, -1, 1]
    assert history.firsts(spectra, spectra[:1]).tolist() == [-1, -1, 0, -1]


def test_a_label_from_later_in_life_is_never_given():
    spectra = relabelled(KNOWN[:5], temperature_c=[25, 25, 29, 29, 29])
    history = History("soh", True, ("temperature_c",))
    assert history.firsts(spectra, spectra).tolist() == [-1, 0, -1, -1, -1]
    assert history.given(spectra, spectra).tolist() == [True, False, False, False, False]


def test_among_repeats_the_first_has_its_label_whatever_the_order():
    spectra = relabelled(KNOWN[:4], cycle=[0, 0, 0, 1], soh=[np.nan, 99, 99, 90])
    history = History("soh", True)
    assert history.firsts(spectra, spectra)[3] == 1
    assert history.firsts(spectra, spectra[::-1])[3] == 2


def test_firsts_with_no_cycle_are_not_scored_and_a_wrong_unit_is_flagged(run):
    model, first = eisdl.load_model(run("state")), relabelled(UNSEEN[IS_FIRST], cycle=np.nan)
    assert eisdl.evaluate(model, UNSEEN, first=first)["test_spectra"] == 20 * 4
    fraction = relabelled(first, soh=first.labels["soh"] / 100)
    assert model.predict(UNSEEN[~IS_FIRST], first=fraction)["anomaly"].all()
    assert model.predict(UNSEEN[~IS_FIRST], first=first)["anomaly"].mean() < 0.5


def test_where_the_change_says_nothing_it_does_no_harm():
    def spoiled(spectra, seed):
        """Each first check-up is of some other state, and every cell is made alike."""
        rng, soh = np.random.default_rng(seed), spectra.labels["soh"].to_numpy()
        shown = np.where(spectra.labels["cycle"] == 0, rng.uniform(60, 140, len(soh)), soh)
        z = 0.03 + (0.05 - 3e-4 * (shown + rng.normal(size=len(soh))))[:, None] / (1 + 1j * HZ)
        return Spectra(spectra.frequency_hz, z, spectra.labels)

    scores = eisdl.evaluate(
        train("state", "first", "run", data=spoiled(KNOWN, 0)), spoiled(UNSEEN, 1)
    )
    assert scores["test_mae"] < 1.1 * scores["test_mae_without_history"]


@pytest.mark.parametrize(
    ("labels", "more", "message"),
    [
        (
            {"soh": lambda x: 2 * (x["cell"].astype(int) + 4 - x["cycle"])},
            "",
            "gives its later ones away",
        ),
        ({"soh": lambda x: 7.5 * x["cell"].astype(int)}, "", "gives its later ones away"),
        ({"soh": lambda x: x["cell"].astype(int) + 16 - x["cycle"] ** 2}, "", "later ones away"),
        ({"cycle": 1}, "", "needs cells with several check-ups"),
        (
            {"grade": lambda x: np.where(x["soh"] > 90, "a", "b")},
            "target=grade",
            "one numeric target",
        ),
    ],
)
def test_a_task_that_history_cannot_serve_is_refused(labels, more, message):
    with pytest.raises(EisdlError, match=message):
        train("state", "first_labelled", "run", more, data=relabelled(KNOWN, **labels))


def test_folds_find_each_test_cells_first_and_save_as_one_model():
    folder = train("network", "first_labelled", "run", "task.protocol=k_fold split.folds=2")
    tested = pd.read_csv(folder / "predictions.csv")
    assert len(tested) == 30 * 4 and tested["has_history"].all()
    assert eisdl.load_model(folder).predict(UNSEEN)["has_history"].tolist() == list(~IS_FIRST)


def firsts_of(model):
    """Z, the first Z and the first label, with NaN for a spectrum that is itself a first."""
    z = UNSEEN.on_grid(model.frequency_hz).astype(np.complex64)
    first = np.where(IS_FIRST[:, None], np.nan, z[IS_FIRST].repeat(5, axis=0))
    return z, first, UNSEEN.labels["soh"][IS_FIRST].to_numpy(np.float32).repeat(5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["state", "state_tiny"])
def test_the_graph_takes_the_first_check_up(name, run):
    model = eisdl.load_model(run(name))
    z, first, label = firsts_of(model)
    feed = {"z_real_ohm": z.real, "z_imag_ohm": z.imag, "first_z_real_ohm": first.real}
    feed = {
        k: x.copy()
        for k, x in (feed | {"first_z_imag_ohm": first.imag, "first_soh": label}).items()
    }
    if name == "state":
        answers = model.graph().module(*map(torch.tensor, feed.values()))
    else:
        answers = onnxruntime.InferenceSession(eisdl.export_onnx(model, "m.onnx").path).run(
            None, feed
        )
    wanted = model.predict(UNSEEN)[["soh_pred", "soh_low", "soh_high"]]
    # Rounding to float32 may send a few spectra down another branch of a tree.
    assert np.quantile(np.abs(np.column_stack(answers) - wanted), 0.95) < 0.01


@pytest.mark.skipif(not c_host.compiler(), reason="needs a C compiler")
def test_the_c_takes_the_first_check_up(run):
    model = eisdl.load_model(run("state_tiny"))
    export = eisdl.export_c(model, Path("model.c"))
    program = """#include <stdio.h>
    int main(void) {
        float x[9], out[EISDL_OUTPUTS];
        for (;;) {
            for (int i = 0; i < 9; i++) if (scanf("%f", x + i) != 1) return 0;
            eisdl_predict_since_first(x, x + 2, 25.0f, x + 4, x + 6, x[8], out);
            for (int i = 0; i < EISDL_OUTPUTS; i++) printf("%.9g ", (double)out[i]);
        }
    }
    """
    z, first, label = firsts_of(model)
    given = " ".join(
        map(str, np.column_stack([z.real, z.imag, first.real, first.imag, label]).ravel())
    )
    printed = c_host.run(export.checked_with, program, export.path, c_host.STRICT, given)
    wanted = model.predict(UNSEEN)[["soh_pred", "soh_low", "soh_high", "anomaly"]].astype(float)
    np.testing.assert_allclose(np.array(printed.split(), float).reshape(-1, 4), wanted, atol=0.02)
