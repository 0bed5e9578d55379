"""Stopped runs and YAML files from release 0.1.0 must keep working."""

import json
import shutil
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
CONFIGS = RELEASE / "configs"
SPECTRA = RELEASE / "stopped_runs" / "spectra.parquet"


def leaves(tree, prefix=""):
    for key, value in tree.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ecm", "soc_physics"])
def test_a_stopped_run_ends_as_it_would_have(name, caplog):
    shutil.copytree(RELEASE / "stopped_runs", ".", dirs_exist_ok=True)
    caplog.set_level("INFO", "eisdl")
    folder = eisdl.train(f"resume={name}")
    assert "Resuming training after epoch 1" in caplog.text
    unbroken = pd.read_csv(folder / "unbroken.csv")
    resumed = pd.read_csv(folder / "logs" / "metrics.csv")[list(unbroken)].head(4)
    np.testing.assert_allclose(resumed[:1], unbroken[:1], rtol=1e-12)
    np.testing.assert_allclose(resumed[1:], unbroken[1:], rtol=0.1)
    assert len(eisdl.load_model(folder).predict(eisdl.read(SPECTRA))) == 30


def test_every_old_target_is_found_and_the_table_has_no_others():
    targets = set()
    for path in CONFIGS.rglob("*.yaml"):
        cfg = OmegaConf.load(path)
        targets |= {v for k, v in leaves(OmegaConf.to_container(cfg)) if k.endswith("_target_")}
        update_targets(cfg)
        for key, value in leaves(OmegaConf.to_container(cfg)):
            assert not key.endswith("_target_") or callable(get_object(value))
    assert set(MOVED) <= targets


def test_every_choice_and_key_is_still_there():
    for path in CONFIGS.rglob("*.yaml"):
        old, new = (
            dict(leaves(OmegaConf.to_container(OmegaConf.load(file))))
            for file in (path, BUILT_IN / path.relative_to(CONFIGS))
        )
        assert old.keys() <= new.keys(), path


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


RELEASED_NAMES = """
Circuit EisdlError Estimate Graph ImpedanceLayer Learned Learner Lesson Model Outcome Page Run
SocModel Spectra TensorBatches calibrate check download_dataset drt drt_peaks explore export_c
export_onnx fit load_dataset load_model plot_fits predict_files read register_element
register_format save_model train write_spectra write_table
"""


def test_every_released_name_is_still_public():
    assert set(RELEASED_NAMES.split()) <= set(eisdl.__all__)
    assert eisdl.SocModel is eisdl.LabelModel
