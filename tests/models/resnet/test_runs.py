"""Whole runs of the image model, with a tiny backbone for speed."""

import json

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import timm
import torch

from eisdl.cli import main
from eisdl.datasets import liion_sim
from eisdl.errors import EisdlError
from eisdl.launch.train import train
from eisdl.models.resnet import learner as resnet
from eisdl.models.resnet import module as resnet_module
from eisdl.saving.store import load_model
from eisdl.spectra import Spectra
from eisdl.supervised.torch_model import as_tensors
from eisdl.writing.tables import write_spectra
from tests.shared_runs import assert_onnx_matches

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unrendered")]

SPECTRA = liion_sim.load()
TINY = ["model.backbone=test_resnet", "model.bfloat16=false", "logger=csv"]
BRIEF = ["model=soc_resnet18", "trainer.max_epochs=1", "model.epoch_size=0"]


def run(folder, *overrides):
    train([*TINY, *overrides, f"hydra.run.dir={folder}"])
    return json.loads((folder / "metrics.json").read_text())


def on_files(folder, spectra):
    write_spectra(spectra, folder / "spectra.csv")
    return ["data=files", f"data.path={folder / 'spectra.csv'}"]


def weights(folder):
    return (folder / "model" / "weights.safetensors").read_bytes()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("resnet") / "run"
    run(folder, "model=soc_resnet18", "trainer.max_epochs=5", "model.lr=0.01")
    return folder


def test_it_learns_soc_on_an_unseen_cell_and_reports_it(finished):
    metrics = json.loads((finished / "metrics.json").read_text())
    assert metrics["test_top1_pct"] > 50
    assert metrics["test_mae"] < 7
    table = load_model(finished).predict(SPECTRA[-40:])
    probabilities = table.filter(like="soc_prob_").to_numpy()
    assert probabilities.sum(axis=1) == pytest.approx(1)
    assert table["soc_pred"].to_numpy() == pytest.approx(probabilities @ np.arange(10, 101, 10))
    assert 100 * (table["soc_class"] == table["soc"]).mean() == metrics["test_top1_pct"]
    figures = {path.stem for path in (finished / "figures").iterdir()}
    assert {"confusion_matrix", "activation_maps"} <= figures
    assert "simulated data" in (finished / "report.html").read_text(encoding="utf-8")


def test_calibration_helps_on_an_unusual_cell_and_leaves_the_original(finished, tmp_path):
    cell = liion_sim.load(cells=1, seed=5)
    cell = Spectra(cell.frequency_hz, 1.5 * cell.z_ohm, cell.labels)
    write_spectra(cell[:10], tmp_path / "discharge.csv")
    original = weights(finished)
    command = ["calibrate", str(finished), str(tmp_path / "discharge.csv"), "-o"]
    assert main([*command, str(finished / "model")]) == 1
    assert main([*command, str(tmp_path / "adapted")]) == 0
    assert weights(finished) == original
    before, after = (load_model(f).predict(cell[10:]) for f in (finished, tmp_path / "adapted"))
    errors = [(table["soc_pred"] - table["soc"]).abs().mean() for table in (before, after)]
    assert errors[1] < 0.8 * errors[0]


def test_an_ensemble_takes_both_tests(tmp_path):
    tests = ["split.new_measurement={cell:sim01,cycle:4}", "split.test_only={cycle:[2,3]}"]
    metrics = run(tmp_path, *BRIEF, *tests, "task.protocol=ensemble", "data.load.cells=3")
    counts = [metrics[f"{name}_spectra"] for name in ("test", "new_measurement", "val")]
    assert counts == [20, 10, 70]
    assert_onnx_matches(load_model(tmp_path), SPECTRA[:7], in_torch=True)


def test_the_papers_recipe_finds_a_rate_freezes_then_unfreezes(tmp_path, monkeypatch):
    source = timm.create_model("test_resnet").state_dict()
    safetensors.torch.save_file(source, tmp_path / "w.safetensors")
    phases, copies = [], []
    build, batches = resnet_module.ResnetModule.optimizer_for, resnet.TensorBatches

    def spy(self, weights):
        optimizer, first = build(self, weights), self.network.backbone.conv1[0].weight
        rates = [group["lr"] for group in optimizer.param_groups]
        phases.append((first.requires_grad, torch.equal(first, source["conv1.0.weight"]), rates))
        return optimizer

    def count(train, valid, *options):
        copies.append((len(train["z_real"].unique(dim=0)), valid and len(valid["z_real"])))
        return batches(train, valid, *options)

    monkeypatch.setattr(resnet_module.ResnetModule, "optimizer_for", spy)
    monkeypatch.setattr(resnet, "TensorBatches", count)
    labels = SPECTRA.labels[:120]
    labels = labels.assign(cell=np.repeat(["02", "05", "06"], 40), cycle=labels["cycle"] + 4)
    data = on_files(tmp_path, Spectra(SPECTRA.frequency_hz[:120], SPECTRA.z_ohm[:120], labels))
    small = [
        "model.image_size=24",
        "trainer.max_epochs=1",
        f"model.weights={tmp_path}/w.safetensors",
    ]
    run(tmp_path / "run", "experiment=soc_paper_recipe", *data, *small)

    assert [phase[:2] for phase in phases] == [(False, True), (False, True), (True, True)]
    found = phases[1][2][0]
    assert 1e-6 <= found < 1e-2
    assert phases[2][2] == pytest.approx([found, found / 10, found / 100])
    assert copies[0] == (10 * 50, 20)
    network = load_model(tmp_path / "run").classifier
    assert not torch.equal(network.backbone.conv1[0].weight, source["conv1.0.weight"])
    card = timm.get_pretrained_cfg("test_resnet")
    background = network.images(*as_tensors(SPECTRA.z_ohm[:1])).amin(dim=(0, 2, 3)).numpy()
    assert background == pytest.approx(-np.divide(card.mean, card.std))


def test_one_cell_with_continuous_labels_falls_back_and_says_so(tmp_path):
    cell = SPECTRA[:40]
    labels = cell.labels.assign(soc=cell.labels["soc"] - np.linspace(0, 3, 40))
    data = on_files(tmp_path, Spectra(cell.frequency_hz, cell.z_ohm, labels))
    metrics = run(tmp_path / "run", *BRIEF, *data)
    assert "test_mae" in metrics
    assert "test_top1_pct" not in metrics
    assert "soc_class" not in pd.read_csv(tmp_path / "run" / "predictions.csv")
    assert "nothing about an unseen cell" in (tmp_path / "run" / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("task.protocol=loco", "must be one of holdout"),
        ("split.new_measurement={cell:sim06,cycle:1}", "a training cell"),
    ],
)
def test_bad_settings_get_one_clear_message(tmp_path, override, message):
    with pytest.raises(EisdlError, match=message):
        run(tmp_path, *BRIEF, override)
