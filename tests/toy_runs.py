"""Fixtures that train the toy model in user_configs/, which also proves that extension point."""

import importlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from eisdl.cli import main
from eisdl.launch.train import train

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
    """Run train.py on the toy model in a new process, with no terminal to prompt on."""

    def run(*arguments, launcher=(), env=None):
        return subprocess.run(
            [
                sys.executable,
                *launcher,
                ROOT / "train.py",
                "-cd",
                USER_CONFIGS,
                "model=toy",
                *arguments,
            ],
            env=os.environ | (env or {}),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=300,
        )

    return run


@pytest.fixture
def metrics():
    return lambda folder: json.loads(Path(folder, "metrics.json").read_text())
