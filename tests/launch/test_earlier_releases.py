"""Stopped runs, YAML files and programs from earlier releases must keep working."""

import inspect
import json
import shutil
from operator import attrgetter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hydra.utils import get_object
from omegaconf import OmegaConf

import eisdl
from eisdl.launch.config import BUILT_IN, Configs
from eisdl.launch.moved import LATER_GROUPS, MOVED, update_targets
from tests.toy_runs import USER_CONFIGS

pytestmark = pytest.mark.usefixtures("unrendered")

RELEASE = Path(__file__).parents[1] / "release_1"
LATEST = RELEASE.with_name("release_3")
CONFIGS = RELEASE / "configs"
SPECTRA = RELEASE / "stopped_runs" / "spectra.parquet"
STOPPED = sorted(path.parent for path in RELEASE.parent.glob("*/stopped_runs/*/run.json"))


def leaves(tree, prefix=""):
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


@pytest.mark.slow
@pytest.mark.parametrize("stopped", STOPPED, ids=lambda path: f"{path.parts[-3]}-{path.name}")
def test_a_stopped_run_ends_as_it_would_have(stopped, caplog):
    shutil.copytree(stopped.parent, ".", dirs_exist_ok=True)
    caplog.set_level("INFO", "eisdl")
    folder = eisdl.train(f"resume={stopped.name}")
    assert "Resuming training after epoch 1" in caplog.text
    unbroken = pd.read_csv(folder / "unbroken.csv")
    resumed = pd.read_csv(folder / "logs" / "metrics.csv")[list(unbroken)].head(4)
    np.testing.assert_allclose(resumed[:1], unbroken[:1], rtol=1e-12)
    # A circuit network's train_loss now has every term of what is optimised.
    compared = [name for name in unbroken if (stopped.name, name) != ("ecm", "train_loss")]
    np.testing.assert_allclose(resumed[compared][1:], unbroken[compared][1:], rtol=0.1)
    assert len(eisdl.load_model(folder).predict(eisdl.read(SPECTRA))) == 30


def test_every_old_target_is_found_and_the_table_has_no_others():
    targets = set()
    for path in RELEASE.parent.glob("release_*/configs/**/*.yaml"):
        cfg = OmegaConf.load(path)
        targets |= {v for k, v in leaves(OmegaConf.to_container(cfg)) if k.endswith("_target_")}
        update_targets(cfg)
        for key, value in leaves(OmegaConf.to_container(cfg)):
            assert not key.endswith("_target_") or callable(get_object(value))
    assert set(MOVED) <= targets


def test_every_choice_and_key_is_still_there():
    for path in RELEASE.parent.glob("release_*/configs/**/*.yaml"):
        name = Path(*path.parts[path.parts.index("configs", len(RELEASE.parts)) + 1 :])
        old, new = (
            dict(leaves(OmegaConf.to_container(OmegaConf.load(file))))
            for file in (path, BUILT_IN / name)
        )
        # An experiment sets keys of its model, whose own file is checked.
        assert old.keys() <= new.keys() or name.parts[0] == "experiment", path


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "model=ecm_unsupervised augment.train=300 task.max_references=4",
        "model=ecm_supervised augment.train=300 task.max_references=4",
        "model=soc_physics model.inner_folds=2",
        "model=soc_resnet18 model.backbone=test_resnet model.epoch_size=64",
        "model=soc_lda",
    ],
)
def test_a_copy_of_the_old_yaml_files_trains(overrides):
    data = ["data=files", f"data.path={SPECTRA}", "logger=csv", "trainer.max_epochs=1"]
    folder = eisdl.train([*overrides.split(), *data], config_dir=CONFIGS)
    assert json.loads((folder / "metrics.json").read_text())["test_spectra"] == 10


@pytest.mark.parametrize("group", LATER_GROUPS)
@pytest.mark.parametrize("overrides", ["model=own", "model=soc_dummy +{group}=mine"])
def test_a_users_group_may_have_the_name_of_a_later_one(group, overrides):
    for name, text in {
        "model/own": f"# @package _global_\ndefaults: [soc_dummy, {{/{group}: mine}}]\n",
        f"{group}/mine": "rate: 1\n",
    }.items():
        Path("own", name).parent.mkdir(parents=True, exist_ok=True)
        Path("own", f"{name}.yaml").write_text(text)
    with Configs("own") as configs:
        cfg = configs.compose([*overrides.format(group=group).split(), f"{group}.rate=2"])
    assert cfg[group] == {"rate": 2}


def test_a_sweep_runs_with_such_groups():
    configs = shutil.copytree(USER_CONFIGS, "own")
    for group in ("optimizer", "benchmark"):
        Path(configs, group).mkdir()
        Path(configs, group, "mine.yaml").write_text("rate: 1\n")
    overrides = "model=toy data=toy logger=csv +optimizer=mine +benchmark=mine optimizer.rate=2,3"
    sweep = eisdl.train(overrides, multirun=True, config_dir=configs)
    assert [OmegaConf.load(sweep / f"{job}/config.yaml").optimizer.rate for job in "01"] == [2, 3]


def test_batches_follow_a_training_set_that_is_replaced():
    data = eisdl.TensorBatches({"x": torch.zeros(10)}, None, 4, 0)
    data.train = {"x": torch.zeros(100)}
    assert [len(batch["x"]) for batch in data.train_dataloader()] == [4] * 25


def test_every_released_name_is_still_public_and_takes_its_arguments():
    for name, released in json.loads((LATEST / "public_names.json").read_text()).items():
        found = attrgetter(name)(eisdl)
        assert name.partition(".")[0] in eisdl.__all__
        if released:
            now = list(inspect.signature(found).parameters.values())
            positional = [one.rstrip("=") for one in released if one[0] != "*"]
            assert [one.name for one in now[: len(positional)]] == positional, name
            assert {one.strip("*=") for one in released} <= {one.name for one in now}, name
            needed = {one.name for one in now if one.default is one.empty and "*" not in str(one)}
            assert needed <= {one.lstrip("*") for one in released}, name
    assert eisdl.SocModel is eisdl.LabelModel
