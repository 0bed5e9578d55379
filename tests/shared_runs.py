"""Fixtures that spare the tests from composing, training or drawing the same thing again."""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest
from filelock import FileLock
from matplotlib.figure import Figure

import eisdl
from eisdl.launch.config import Configs
from tests.toy_runs import USER_CONFIGS

SHORT = "trainer.max_epochs=2"
ON_PERUGIA = {
    "ecm": "model=ecm_unsupervised augment.train=8000 trainer.max_epochs=5",
    "soc_physics": f"model=soc_physics model.inner_folds=2 {SHORT}",
    "state_of_four": f"model=state model.inner_folds=2 model.trees=8 task.refit=false {SHORT}",
    "state_tiny": f"model=state_tiny model.inner_folds=2 task.refit=false {SHORT}",
    "soc_resnet": f"model=soc_resnet18 model.backbone=test_resnet model.epoch_size=256 {SHORT}",
}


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
def perugia_run(tmp_path_factory):
    """The folder of a run in `ON_PERUGIA`, which the first worker to ask trains for them all."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def folder(name):
        path = Path(shared, f"perugia_{name}")
        with FileLock(path.with_suffix(".lock")), no_pixels():
            if not (path / "metrics.json").exists():
                overrides = [*ON_PERUGIA[name].split(), "data=perugia", "logger=csv"]
                eisdl.train([*overrides, f"hydra.run.dir={path}"])
        return path

    return folder


@contextmanager
def no_pixels():
    """Runs build their figures, but skip the pixels, which take most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Figure, "savefig", lambda *_, **__: None)
        yield


@pytest.fixture
def unrendered():
    """For a test's own runs. A fixture of wider scope is set up first, so its report is whole."""
    with no_pixels():
        yield
