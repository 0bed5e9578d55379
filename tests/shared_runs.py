"""Fixtures that spare the tests from composing, training or drawing the same thing again."""

import os
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from filelock import FileLock
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

import eisdl
from eisdl.launch.config import Configs
from tests.toy_runs import USER_CONFIGS


@pytest.fixture(autouse=True, scope="session")
def _defaults_read_once():
    """What one Hydra session learns of a folder that no test changes serves the next."""
    known = {folder: {"_options": {}, "_defaults": {}} for folder in (None, USER_CONFIGS)}

    def remembering(self, config_dir=None, original=Configs.__init__):
        original(self, config_dir)
        vars(self).update(known.get(self.config_dir, {}))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Configs, "__init__", remembering)
        yield


@pytest.fixture(scope="session")
def shared_run(tmp_path_factory):
    """The folder of a named run, which the first worker to ask trains for them all."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def folder(name, train):
        path = Path(shared, f"shared_{name}")
        with FileLock(path.with_suffix(".lock")), no_pixels():
            if not (path / "metrics.json").exists():
                train(path)
        return path

    return folder


def relabelled(spectra, **labels):
    return eisdl.Spectra(spectra.frequency_hz, spectra.z_ohm, spectra.labels.assign(**labels))


def assert_onnx_matches(model, spectra, *, in_torch=False):
    """`in_torch` runs the module that would be exported, which saves the exporter's seconds."""
    graph = model.graph()
    z = spectra.on_grid(graph.grid_hz).astype(np.complex64)
    feed = {"z_real_ohm": z.real.copy(), "z_imag_ohm": z.imag.copy()}
    if "temperature_c" in graph.example:
        feed["temperature_c"] = spectra.labels["temperature_c"].to_numpy(np.float32)
    for name in (name for name in graph.example if name.startswith("first_")):
        # With no first check-up, an answer is that of the spectrum alone.
        feed[name] = np.full((len(z), *graph.example[name].shape[1:]), np.nan, np.float32)
    if in_torch:
        answers = [x.detach().numpy() for x in graph.module(*map(torch.tensor, feed.values()))]
    else:
        eisdl.export_onnx(model, "model.onnx")
        answers = onnxruntime.InferenceSession("model.onnx").run(None, feed)
    table = model.predict(spectra, refine=False)
    # An export does not widen an interval for a missing temperature.
    told = ~np.isnan(feed.get("temperature_c", np.zeros(len(z))))
    for name, answer in zip(graph.outputs, answers, strict=True):
        expected = (
            table[name]
            if name in table
            else table.filter(like=name.removesuffix("abilities") + "_")
        )
        rows = told if name.endswith(("_low", "_high")) else slice(None)
        # Whitening magnifies float32's rounding, which NumPy and onnxruntime do differently.
        relative = 1e-3 if model.kind == "ecm" else 1e-4
        absolute = 0 if model.kind == "ecm" and not name.endswith("_pct") else relative
        found, wanted = answer.astype(float)[rows], expected.to_numpy(float)[rows]
        np.testing.assert_allclose(found, wanted, relative, absolute)


@contextmanager
def no_pixels():
    """Runs build their figures, but skip the pixels, which take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *_, **__: None)
        patch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)
        yield


@pytest.fixture
def unrendered():
    """For a test's own runs. A fixture of wider scope is set up first, so its report is whole."""
    with no_pixels():
        yield


@pytest.fixture
def no_extras(monkeypatch):
    """Baselines and a family's own figures take most of such a run, and have their own tests."""
    monkeypatch.setattr("eisdl.supervised.baselines.TREES", 1)
    monkeypatch.setattr("eisdl.models.tiny.teacher.EXAMPLES", 512)
    for family in ("tiny.learner.TinyLearner", "resnet.learner.ResnetLearner"):
        monkeypatch.setattr(f"eisdl.models.{family}.explain", lambda *_: None)
