"""`model=network` on simulated ageing, whose truth is known."""

import copy
import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from torch import nn

from eisdl.cli import main
from eisdl.errors import EisdlError
from eisdl.launch.config import BUILT_IN as CONFIGS
from eisdl.launch.config import Configs
from eisdl.launch.train import train
from eisdl.models.network import side_by_side
from eisdl.models.network.learner import NetworkLearner
from eisdl.models.network.module import NetworkModule
from eisdl.networks.architecture import Architecture
from eisdl.saving.store import load_model, save_model
from eisdl.spectra import Spectra
from eisdl.supervised.calibration import calibrate
from eisdl.supervised.target import Target
from eisdl.training.run import Run
from eisdl.writing.tables import write_spectra
from tests.models.state.test_state import SPECTRA, UNSEEN, error, width
from tests.networks.test_architecture import Counting, Detached
from tests.shared_runs import assert_onnx_matches, relabelled

BUILT_IN = ("mlp", "cnn1d", "lstm", "transformer")
SMALL = {"inner_folds": 2, "epoch_size": 512, "points": 6}
OWN_PYTHON = """\
from torch import nn


class Net(nn.Module):
    def __init__(self, channels, points, outputs, width=16):
        super().__init__()
        self.first, self.norm = nn.Linear(channels * points, width), nn.BatchNorm1d(width)
        self.second, self.tied = nn.Linear(width, width), nn.Linear(width, width)
        self.tied.weight = self.second.weight
        self.last = nn.Linear(width, outputs)

    def forward(self, x):
        x = self.norm(self.first(x.flatten(1)))
        return self.last(x + self.tied(self.second(x).tanh()))
"""
OWN_YAML = "_target_: own_label_network.Net\nwidth: 24\n"


def built_in(name):
    return yaml.safe_load((CONFIGS / "network" / f"{name}.yaml").read_text())


def learn(spectra=SPECTRA, label="soh", overrides=(), epochs=5, **options):
    """Without a report or baselines. It resumes whatever an earlier call left in the folder."""
    if "network" in options and not isinstance(options["network"], dict):
        options["network"] = {"_target_": Architecture.of(options["network"]).target}
    learner = NetworkLearner(**SMALL | options)
    with Configs() as configs:
        cfg = configs.compose(
            ["model=network", "logger=csv", f"trainer.max_epochs={epochs}", *overrides]
        )
    with Run(cfg, Path("run").resolve()) as run, run.stage() as stage:
        return learner.learn(learner.lesson(spectra, Target.learn(spectra, label), 0, stage))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A whole run of a user's network, which lies beside it in configs/."""
    root = tmp_path_factory.mktemp("network")
    (root / "configs/network").mkdir(parents=True)
    (root / "configs/own_label_network.py").write_text(OWN_PYTHON)
    (root / "configs/network/own.yaml").write_text(OWN_YAML)
    write_spectra(SPECTRA, root / "spectra.parquet")
    options = "model=network network=own target=soh logger=csv data=files task.refit=false"
    small = "model.inner_folds=2 model.points=6 trainer.max_epochs=6 optimizer.lr=0.01"
    paths = [f"data.path={root / 'spectra.parquet'}", f"hydra.run.dir={root / 'run'}"]
    return train([*options.split(), *small.split(), *paths], config_dir=root / "configs")


@pytest.fixture(scope="module")
def model(folder):
    return load_model(folder)


def test_a_short_network_of_ones_own_is_trained_reported_and_saved(folder, model):
    assert len(OWN_PYTHON.splitlines()) <= 15
    assert len(OWN_YAML.splitlines()) <= 2
    table = model.predict(UNSEEN)
    # The cells' offsets alone give 0.8, and the mean predictor 7.5.
    assert error(table) < 2.5
    assert table["soh"].between(table["soh_low"], table["soh_high"]).mean() > 0.7
    assert table["anomaly"].mean() < 0.1
    assert "baseline_trees_mae" in json.loads((folder / "metrics.json").read_text())
    assert "2 Net networks" in (folder / "report.html").read_text()
    assert pd.read_csv(folder / "logs/metrics.csv")["lr"][0] == 0.01
    member = model.network.members[0]
    assert member.tied.weight is member.second.weight


@pytest.mark.slow
def test_a_new_process_needs_the_plugin_and_then_gives_the_runs_answers(folder):
    plugin = folder.parent / "configs/own_label_network.py"
    code = (
        "import sys; from eisdl.cli import main; assert main(sys.argv[1:-2]) != 0;"
        "assert 'own_label_network' not in sys.modules; assert main(sys.argv[1:]) == 0;"
        "assert not {'lightning', 'hydra'} & set(sys.modules)"
    )
    words = ["predict", folder, folder.parent / "spectra.parquet", "-o", "out.csv"]
    command = [sys.executable, "-c", code, *words, "--plugin", plugin]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Add --plugin own_label_network.py, the file that defines Net" in done.stderr
    both = pd.read_csv(folder / "predictions.csv").merge(pd.read_csv("out.csv"), on="spectrum")
    assert len(both)
    np.testing.assert_allclose(both["soh_pred_x"], both["soh_pred_y"], rtol=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("self.last", "self.head", "saved weights do not fit .* as it was in training"),
        (".tanh()", ".relu()", "does not give the answers .* as it was in training"),
    ],
)
def test_a_class_that_has_changed_since_training_is_named(folder, monkeypatch, old, new, message):
    edited = {"__name__": "own_label_network"}
    exec(OWN_PYTHON.replace(old, new), edited)
    monkeypatch.setattr("own_label_network.Net", edited["Net"])
    with pytest.raises(EisdlError, match=message):
        load_model(folder)


def test_doubtful_spectra_get_a_wider_interval_or_a_flag(model):
    whole, short = model.predict(UNSEEN), model.predict(UNSEEN.window(0.02))
    assert short["anomaly"].all()
    assert width(short).mean() > width(whole).mean()
    unknown = model.predict(relabelled(UNSEEN, temperature_c=np.nan))
    assert error(unknown) < 5
    assert width(unknown).mean() > width(whole).mean()
    assert model.predict(relabelled(UNSEEN, temperature_c=45.0))["anomaly"].all()


def test_calibration_moves_the_answers_towards_a_cells_labels(folder, model):
    cell = relabelled(UNSEEN[:20], cell="new", soh=UNSEEN.labels["soh"][:20].clip(74, 94) + 3)
    write_spectra(cell, "cell.csv")
    assert main(["calibrate", str(folder), "cell.csv", "-o", "adapted"]) == 0
    moved = load_model("adapted").predict(cell)["soh_pred"] - model.predict(cell)["soh_pred"]
    assert moved.between(0.1, 5).all()


@pytest.mark.slow
def test_a_network_of_ones_own_exports(model):
    assert_onnx_matches(model, UNSEEN)


@pytest.mark.parametrize("name", BUILT_IN)
def test_each_built_in_architecture_learns_and_is_saved(name):
    save_model(learn(network=built_in(name)).model, "model")
    assert error(load_model("model").predict(UNSEEN)) < 4


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_architecture_takes_any_size_and_its_yaml_has_its_defaults(name):
    given = Architecture.from_config(built_in(name))
    for points in (1, 5, 16):
        assert str(given.build(7, points, 3)) == str(given.kind(7, points, 3))


def test_python_and_yaml_have_the_same_defaults():
    with Configs() as configs:
        cfg = configs.compose(["model=network"])
    defaults = vars(NetworkLearner())
    for key in defaults.keys() - {"network"}:
        assert cfg.model[key] == defaults[key]


def test_set_levels_are_classes_and_calibration_takes_away_a_cells_departure():
    def graded(spectra):
        return relabelled(spectra, grade=np.where(spectra.labels["soh"] > 85, 90, 80))

    model, cell = learn(graded(SPECTRA), "grade").model, graded(UNSEEN)
    table = model.predict(cell)
    assert (table["grade_class"] == table["grade"]).mean() > 0.8
    assert table["grade_pred"].between(table["grade_low"], table["grade_high"]).all()
    cell = Spectra(cell.frequency_hz, cell.z_ohm * 1.25, cell.labels.assign(cell="new"))
    save_model(calibrate(model, cell), "adapted")
    before, after = (one.predict(cell) for one in (model, load_model("adapted")))
    right = [(one["grade_class"] == one["grade"]).mean() for one in (before, after)]
    assert right[1] > right[0]


def test_a_text_label_is_learned_from_an_input_that_gives_it_away():
    def sorted_by_lot(spectra):
        odd = np.arange(len(spectra)) % 2 == 1
        return relabelled(spectra, lot=np.where(odd, "x", "y"), maker=np.where(odd, "A", "B"))

    table = learn(sorted_by_lot(SPECTRA), "maker", inputs=["lot"]).model.predict(
        sorted_by_lot(UNSEEN)
    )
    assert (table["maker_pred"] == table["maker"]).mean() > 0.9
    assert "maker_low" not in table


@pytest.mark.parametrize(("tolerance", "kept"), [(0.0, 1), (0.5, 2)])
def test_training_stops_early_and_keeps_the_last_good_epoch(monkeypatch, tolerance, kept):
    losses, weights = iter([3.0, 1.0, 1.4, 2.0, 2.0, 0.0]), []

    def validation_step(module, batch):
        module.log("val_loss", next(losses), batch_size=1)
        weights.append(copy.deepcopy(module.members.state_dict()))

    monkeypatch.setattr(NetworkModule, "validation_step", validation_step)
    learned = learn(patience=2, tolerance=tolerance, epoch_size=64, epochs=6)
    assert len(learned.history) == kept + 3
    torch.testing.assert_close(learned.model.network.members.state_dict(), weights[kept])


@pytest.mark.parametrize("name", ["mlp", "cnn1d"])
def test_members_that_run_at_once_get_the_gradients_that_they_would_in_turn(name):
    members = nn.ModuleList(Architecture.from_config(built_in(name)).build(7, 6, 2) for _ in "abc")
    at_once = side_by_side.runner(members, 7, 6)
    assert isinstance(at_once, side_by_side.AtOnce)
    x, weights = torch.randn(5, 3, 7, 6), list(members.parameters())
    found, wanted = (
        torch.autograd.grad(run(x).square().sum(), weights)
        for run in (at_once, partial(side_by_side.in_turn, members))
    )
    torch.testing.assert_close(found, wanted, rtol=1e-3, atol=1e-5)


def test_a_network_whose_weights_vmap_cannot_reach_runs_in_turn():
    class Listed(Linear):
        def __init__(self, *sizes):
            super().__init__(*sizes)
            self.own = [self.layer.weight]

        def forward(self, x):
            return x.flatten(1) @ self.own[0].T

    members = nn.ModuleList(Listed(7, 6, 2) for _ in "ab")
    assert not isinstance(side_by_side.runner(members, 7, 6), side_by_side.AtOnce)


class Linear(nn.Module):
    def __init__(self, channels, points, outputs):
        super().__init__()
        self.layer = nn.Linear(channels * points, outputs)

    def forward(self, x):
        return self.layer(x.flatten(1))


class NoSizes(Linear):
    def __init__(self, width):
        super().__init__(width, 1, 1)


class Flat(Linear):
    def forward(self, x):
        return super().forward(x)[:, 0]


class Logarithm(Linear):
    def forward(self, x):
        return super().forward(x.log())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"network": NoSizes}, r"NoSizes\(channels=7, points=6, outputs=1\) failed .* built as"),
        ({"network": Flat}, r"\(batch, outputs\), here \(3, 1\), but it gave \(3,\)"),
        ({"network": Logarithm}, "train_loss is nan. It must stay finite.* log, root or division"),
        ({"network": Detached}, "no gradient reaches its weights"),
        ({"network": Counting, "epochs": 1}, "would answer differently after saving"),
        ({"network": Linear(1, 1, 1)}, "the class itself"),
        ({"inputs": ["soh"]}, "which is the target"),
    ],
)
def test_a_mistake_gets_one_message(options, message):
    with pytest.raises(EisdlError, match=message):
        learn(**options)
