"""A user's own architecture under the physics loss, on simulated cells."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import EisdlError
from tests.models.ecm.test_training import ARC, TINY, cells
from tests.shared_runs import no_pixels

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unrendered")]

PYTHON = """\
import torch
from torch import nn


class Net(nn.Module):
    def __init__(self, channels, points, outputs, width=8):
        super().__init__()
        self.body = nn.Sequential(nn.Conv1d(channels, width, 3), nn.BatchNorm1d(width), nn.SiLU())
        self.head = nn.Linear(width * (points - 2), outputs)
        self.gain = nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        return self.gain * self.head(self.body(x).flatten(1))
"""
YAML = "_target_: own_circuit_network.Net\nwidth: 12\n"


def train(root, *overrides):
    options = ["data=files", f"data.path={root / 'cells.csv'}", f"circuit='{ARC}'", "logger=csv"]
    return eisdl.train([*options, *overrides], config_dir=root / "configs")


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("plain")
    (root / "configs/network").mkdir(parents=True)
    (root / "configs/own_circuit_network.py").write_text(PYTHON)
    (root / "configs/network/own.yaml").write_text(YAML)
    eisdl.write_spectra(cells(), root / "cells.csv")
    small = "augment.train=6000", "trainer.max_epochs=10", "task.max_references=30"
    with no_pixels():
        train(root, "network=own", *small, f"hydra.run.dir={root / 'run'}")
    return root


def test_a_short_network_learns_from_the_physics_loss(root):
    assert len(PYTHON.splitlines()) <= 15
    assert len(YAML.splitlines()) <= 2
    metrics = json.loads((root / "run/metrics.json").read_text())
    # The noise alone leaves 0.28%.
    assert metrics["test_residual_pct"] < 0.6
    assert metrics["test_refined_residual_pct"] < 0.3
    assert eisdl.load_model(root / "run").network.in_torch.body.head.in_features == 12 * 14


def test_a_new_process_needs_the_plugin_and_then_answers_alike(root):
    script = """
from eisdl.cli import main
words = ["predict", "run", "cells.csv", "--no-refine", "-o", "out.csv"]
assert main(words) != 0
assert main([*words, "--plugin", "configs/own_circuit_network.py"]) == 0
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Add --plugin own_circuit_network.py" in done.stderr
    expected = eisdl.load_model(root / "run").predict(cells(), refine=False)
    names = ARC.parameter_names
    np.testing.assert_allclose(pd.read_csv(root / "out.csv")[names], expected[names], rtol=1e-4)


def test_it_exports_to_onnx_and_not_to_c(root):
    onnxruntime = pytest.importorskip("onnxruntime")
    model, spectra = eisdl.load_model(root / "run"), cells(seed=1)
    export = eisdl.export_onnx(model, root / "model.onnx")
    z = spectra.on_grid(export.grid_hz).astype(np.complex64)
    session = onnxruntime.InferenceSession(root / "model.onnx")
    answers = session.run(ARC.parameter_names, {"z_real_ohm": z.real, "z_imag_ohm": z.imag})
    np.testing.assert_allclose(np.transpose(answers), model.parameters(spectra), rtol=1e-3)
    with pytest.raises(EisdlError, match=r"own_circuit_network\.Net has no form in C"):
        eisdl.export_c(model, root / "model.c")


def test_the_supervised_model_takes_a_network_too(root):
    folder = train(root, "model=ecm_supervised", "network=mlp", *TINY)
    assert eisdl.load_model(folder).network.plain.target == "eisdl.networks.mlp.Mlp"
