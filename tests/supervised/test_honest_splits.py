"""Spellings of a cell, classes in a split, and `split.test_where`."""

import json

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

import eisdl
from eisdl import EisdlError
from eisdl.spectra.cells import cell_key
from eisdl.supervised.folds import folds
from eisdl.supervised.plan import Plan
from tests.models.state.test_state import ageing
from tests.shared_runs import relabelled

pytestmark = pytest.mark.usefixtures("unrendered", "no_extras")
OPTIONS = {"test_cells": [], "test_fraction": 0.2, "test_only": None, "new_measurement": None}


def plan(spectra, target="soh", protocol="holdout", **options):
    return Plan.of(spectra, [target], protocol, OmegaConf.create(OPTIONS | options), 0)


def named(cells, **labels):
    """Two spectra of each cell."""
    twice = {name: np.repeat(values, 2) for name, values in ({"cell": cells} | labels).items()}
    return relabelled(ageing(len(cells), 2, 0), **twice)


@pytest.mark.parametrize("twin", ["b05", "B5", "B-05", "b_005", "B 05 ", "Ｂ05"])
def test_two_spellings_of_a_cell_stay_on_one_side_of_every_split(twin):
    spectra = named(["B01", "B02", "B03", "B04", "B05", twin])
    assert len({"B05", twin} & set(plan(spectra).test.labels["cell"])) in (0, 2)
    assert set(plan(spectra, test_cells=[twin]).test.labels["cell"]) == {"B05", twin}
    for most in (None, 2):
        sides = [{8, 9, 10, 11} & {*split.held} for split in folds(spectra, most=most).values()]
        assert sorted(map(len, sides))[-2:] == [0, 4]


@pytest.mark.parametrize(
    "pair",
    [
        ("1-11", "11-1"),
        ("B1-1", "B11"),
        ("A+", "A-"),
        ("-10C", "10C"),
        ("LFP_-10C", "LFP_10C"),
        ("0.05C", "0.5C"),
        ("1.5", "15"),
    ],
)
def test_cells_that_only_look_alike_stay_apart(pair):
    assert cell_key(pair[0]) != cell_key(pair[1])


def test_a_run_notes_the_spellings_and_writes_them_as_typed(caplog):
    data = named(["B01", "B02", "B03", "B04", "B05", "b05"])
    folder = eisdl.train("model=linear target=soh logger=csv", data=data)
    assert "The ids B05 and b05 differ only in case" in caplog.text
    assert set(pd.read_csv(folder / "predictions.csv")["cell"]) == {"B05", "b05"}
    assert eisdl.compare(folder)["cells"].item() == 1


@pytest.mark.parametrize("classes", [("good", "defect"), (True, False)])
def test_cells_that_are_numbered_by_class_give_every_side_both(classes):
    spectra = named([f"c{i}" for i in range(20)], quality=np.repeat(classes, [16, 4]))
    tested = plan(spectra, "quality").test.labels
    assert tested.groupby("quality")["cell"].nunique().to_dict() == {classes[0]: 3, classes[1]: 1}
    every_fourth = relabelled(spectra, quality=np.where(np.arange(40) // 2 % 4, *classes))
    for split in plan(every_fourth, "quality", "k_fold", folds=4).splits.values():
        assert every_fourth.labels["quality"][split.held].nunique() == 2


def test_a_class_that_a_side_lacks_is_named():
    spectra = named(list("abcde"), quality=["good"] * 4 + ["defect"])
    assert "No test spectrum is of quality defect" in " ".join(plan(spectra, "quality").notes)
    notes = " ".join(plan(spectra, "quality", test_cells=["e"]).notes)
    assert "learned from no spectrum that is of quality defect" in notes


def test_a_numeric_labels_split_ignores_its_values():
    spectra = named([f"c{i}" for i in range(10)], grade=[0] * 8 + [1] * 2)
    assert set(plan(spectra, "grade").test.labels["cell"]) == {"c8", "c9"}
    assert list(plan(spectra, "grade", "k_fold", folds=3).splits) == [
        "c0+c3+c6+c9",
        "c1+c4+c7",
        "c2+c5+c8",
    ]


def test_a_value_of_a_label_holds_out_the_cells_that_have_it():
    spectra = named(list("abcde"), temperature_c=[25.0, 45.0, 25.0, 45.0, 35.0])
    chosen = plan(spectra, test_where={"temperature_c": 45})
    assert (set(chosen.test.labels["cell"]), set(chosen.training.labels["cell"])) == (
        {*"bd"},
        {*"ace"},
    )
    with pytest.raises(EisdlError, match="no spectrum has those labels"):
        plan(spectra, test_where={"temperature_c": 5})
    with pytest.raises(EisdlError, match="tests on every cell in turn"):
        plan(spectra, protocol="k_fold", test_where={"temperature_c": 45})


def test_a_value_that_every_cell_has_is_tested_on_unseen_cells():
    spectra = relabelled(named(list("abcde")), temperature_c=np.tile([25.0, 45.0], 5))
    folder = eisdl.train(
        "model=dummy target=soh logger=csv split.test_where={temperature_c:45}", data=spectra
    )
    table = pd.read_csv(folder / "predictions.csv")
    assert table[["cell", "temperature_c"]].to_numpy().tolist() == [["e", 45]]
    assert table["soh_pred"].item() == pytest.approx(spectra.labels["soh"][:8:2].mean(), abs=0.1)
    assert json.loads((folder / "metrics.json").read_text())["test_anomaly_pct"] == 100
