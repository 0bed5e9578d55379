"""Fixtures that train the toy model in user_configs/, which also proves that extension point."""

import importlib
import json
from pathlib import Path

import pytest

from eisdl.cli import main
from eisdl.launch.train import train
from tests.processes import python

ROOT = Path(__file__).resolve().parents[1]
USER_CONFIGS = Path(__file__).resolve().parent / "user_configs"


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(USER_CONFIGS)


@pytest.fixture
def toy():
    return importlib.import_module("toy")


@pytest.fixture
def train_toy():
    def run(*overrides, **options):
        return train(["model=toy", "logger=csv", *overrides], config_dir=USER_CONFIGS, **options)

    return run


@pytest.fixture
def cli(capsys):
    """Run `eisdl train` on the toy model in this process, and return (status, stdout, stderr)."""

    def run(*arguments):
        capsys.readouterr()
        status = main(["train", "-cd", str(USER_CONFIGS), "model=toy", "logger=csv", *arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def script():
    """Run train.py on the toy model in a new process."""

    def run(*arguments, launcher=(), env=None):
        toy = "-cd", USER_CONFIGS, "model=toy"
        return python(*launcher, ROOT / "train.py", *toy, *arguments, env=env)

    return run


@pytest.fixture
def metrics():
    return lambda folder: json.loads(Path(folder, "metrics.json").read_text())
