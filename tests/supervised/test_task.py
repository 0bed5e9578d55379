"""Refitting, folds, groups, baselines and short sweeps, with a linear baseline as the model."""

import json

import numpy as np
import pandas as pd
import pytest

from eisdl.datasets import liion_sim
from eisdl.errors import EisdlError
from eisdl.launch.train import train
from eisdl.saving.store import load_model
from eisdl.spectra import Spectra
from eisdl.supervised.band import measured
from eisdl.supervised.comparison import verdict
from eisdl.supervised.learner import Lesson
from eisdl.supervised.target import Target
from eisdl.training.splits import hold_out
from eisdl.writing.tables import write_spectra

PLAIN = liion_sim.load(cells=6, cycles=1)
CONDITION = PLAIN.labels["cell"].map(lambda cell: "aabbcc"[int(cell[-1]) - 1])
SPECTRA = Spectra(PLAIN.frequency_hz, PLAIN.z_ohm, PLAIN.labels.assign(condition=CONDITION))


def run(overrides, name="run"):
    write_spectra(SPECTRA, "spectra.parquet")
    shared = "model=soc_linear model.features=[phase] model.threshold=[0] logger=csv data=files"
    return train(f"{shared} data.path=spectra.parquet hydra.run.dir={name} {overrides}")


def test_refit_keeps_the_scores_and_saves_a_model_of_every_cell(capsys):
    scored = run("", "scored")
    assert "has seen 5 of the 6 cells; task.refit=true" in capsys.readouterr().out
    refitted = run("task.refit=true")
    for name in ("metrics.json", "predictions.csv"):
        assert (refitted / name).read_bytes() == (scored / name).read_bytes()
    everything = np.log(np.abs(SPECTRA.on_grid(SPECTRA.common_grid_hz()))).mean(axis=0)
    assert np.log(np.abs(load_model(refitted).scope.typical_ohm())) == pytest.approx(everything)


def test_k_fold_keeps_groups_together_and_scores_the_baselines_on_the_same_split():
    folder = run("task.protocol=k_fold split.folds=2 split.group_by=condition target=capacity_mah")
    table = pd.read_csv(folder / "predictions.csv")
    assert table.groupby("condition")["fold"].agg(set).tolist() == [{"a+c"}, {"b"}, {"a+c"}]
    capacity = table["capacity_mah"]
    means = [capacity[table["fold"] != fold].mean() for fold in table["fold"]]
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["baseline_mean_mae"] == pytest.approx((capacity - means).abs().mean())
    page = (folder / "report.html").read_text()
    for cell, error in (table["capacity_mah_pred"] - capacity).abs().groupby(table["cell"]):
        assert f"{cell}</td><td>10</td><td>{error.mean():.4g}<" in page


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("split.folds=3", "Set task.protocol=k_fold"),
        ("task.protocol=k_fold split.folds=1", "from 2 up"),
        ("split.group_by=lot", "must be one of the labels"),
        ("split.group_by=soc", "which is the target"),
        ("split.group_by=condition split.test_cells=[sim01]", "a has both test and training"),
        ("task.refit=maybe", "true or false"),
    ],
)
def test_unusable_splits_are_refused(overrides, message):
    with pytest.raises(EisdlError, match=message):
        run(overrides)


def test_holding_out_groups_and_copies():
    split = hold_out(SPECTRA, by="condition")
    assert split.by_cell
    assert set(SPECTRA[split.held].labels["cell"]) == {"sim05", "sim06"}
    assert not hold_out(SPECTRA, by="soc").by_cell
    z = np.vstack([SPECTRA.z_ohm[:-1], SPECTRA.z_ohm[:1]])
    copied = Spectra(SPECTRA.frequency_hz, z, SPECTRA.labels)
    assert [len(hold_out(copied, score_copies=flag).held) for flag in (False, True)] == [9, 10]


@pytest.mark.parametrize(
    ("error", "words"),
    [(5, "no better than the mean"), (2, "no better than extra trees"), (1, "50% below")],
)
def test_the_verdict_is_plain(error, words):
    def off_by(error):
        return pd.DataFrame({"truth": [0.0], "value": [float(error)]})

    baselines = {"mean": off_by(5), "trees": off_by(2), "lda": off_by(3)}
    assert words in verdict(off_by(error), baselines)[1]


def test_the_usual_grid_survives_a_few_missing_points():
    frequency_hz = [0.05, 0.1, 1, 10, 1000]
    whole = Spectra.from_arrays(frequency_hz, np.ones((40, 5)))
    keep = np.ones((40, 5), dtype=bool)
    keep[0, 0] = keep[1, 2] = False
    grid_hz = whole.where(keep).common_grid_hz()
    assert grid_hz.tolist() == frequency_hz
    assert np.array_equal(measured(whole.where(keep), grid_hz), keep)


def test_missing_points_are_inferred_better_than_by_holding_the_last():
    spectra, new = liion_sim.load(), liion_sim.load(cells=3, cycles=1, seed=1)
    scope = Lesson.of(spectra, Target.learn(spectra), least_share=0.5).scope
    short, truth = new.window(0.2), new.on_grid(scope.grid_hz)
    held = short.on_grid(scope.grid_hz, extrapolate=True)
    assert np.abs(scope.z_ohm(short) - truth).mean() < 0.3 * np.abs(held - truth).mean()


def test_a_narrowed_scope_needs_its_own_frequencies_and_no_others():
    lesson = Lesson.of(SPECTRA, Target.learn(SPECTRA))
    scope = lesson.narrowed(lesson.scope.grid_hz[[2, 18]]).scope
    only = SPECTRA.where(np.isin(SPECTRA.frequency_hz, scope.grid_hz))
    assert scope.answers(only).all()
    assert np.array_equal(scope.z_ohm(only), scope.z_ohm(SPECTRA))
    assert not scope.answers(only.window(1)).any()
