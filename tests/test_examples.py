"""The notebooks run from top to bottom, with smaller values after the cell tagged `parameters`."""

import json
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
QUICK = ["logger=csv", "trainer.max_epochs=1", "model.epoch_size=64", "task.refit=false"]


def _run(name, **small):
    names = {"__name__": "__main__"}
    for cell in json.loads((EXAMPLES / f"{name}.ipynb").read_text(encoding="utf-8"))["cells"]:
        assert not cell.get("outputs"), "Clear the outputs before committing a notebook."
        if cell["cell_type"] == "code":
            exec(compile("".join(cell["source"]), f"{name}, {cell['id']}", "exec"), names)
        if "parameters" in cell["metadata"].get("tags", []):
            assert small.keys() <= names.keys()
            names |= small
    return names


@pytest.fixture(autouse=True)
def _no_windows(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: plt.close("all"))


def test_files_to_trends():
    fits = _run("1_files_to_trends", CELLS=1)["fits"].set_index("soc")
    assert len(fits) == 10 and fits["R2"][10] > fits["R2"][50]


@pytest.mark.slow
def test_your_own_network():
    names = _run("2_your_own_network", CELLS=3, OVERRIDES=[*QUICK, "data.simulated=true"])
    assert set(names["test"]["cell"]) == {"sim03"}
    networks = [net for net in names["model"].network.modules() if type(net) is names["Net"]]
    assert {net.layers[0].out_channels for net in networks} == {32}
    assert "simulated data" in (names["folder"] / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_scikit_learn():
    names = _run("3_scikit_learn", CELLS=3, EPOCHS=1, FOLDS=2, WIDTHS=[4])
    assert (names["low"] < names["high"]).all()
    assert names["probabilities"].shape == (10, 2)


@pytest.mark.slow
@pytest.mark.usefixtures("unrendered", "no_extras")
def test_your_own_recipe():
    quick = ["logger=csv", "task.refit=false", "model.epoch_size=64"]
    names = _run("4_your_own_recipe", CELLS=3, EPOCHS=1, OVERRIDES=quick)
    assert list(names["model"].models) == ["soc", "capacity_mah", "charge"]
    assert "Frozen: 1." in (names["tuned"] / "report.html").read_text(encoding="utf-8")
