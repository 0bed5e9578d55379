"""Optimisers, schedulers, loggers, callbacks and precisions, as a Lightning user names them."""

import logging
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.plugins import Precision
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import eisdl
from eisdl import EisdlError
from eisdl.training.module import TrainingModule
from tests.models.test_contract import NETWORKS, train

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unrendered", "no_extras")]

CALLBACKS = "lightning.pytorch.callbacks"


def curve(folder):
    return pd.read_csv(Path(folder, "logs/metrics.csv")).dropna(subset="epoch")


def network(*overrides):
    return train("network", "continuous", "run", *overrides)


def write(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text)


@pytest.mark.parametrize("name", [*NETWORKS, "ecm_unsupervised", "ecm_supervised", "drt"])
def test_every_network_takes_the_optimiser_the_scheduler_and_float64(name, monkeypatch, caplog):
    seen = set()

    def look(module, optimizer):
        seen.add((type(optimizer).__name__, next(module.parameters()).dtype))

    monkeypatch.setattr(TrainingModule, "on_before_optimizer_step", look)
    kind = "sgd" if name.startswith(("ecm", "drt", "resnet")) else "soap"
    options = f"optimizer={kind} optimizer.lr=0.004 scheduler=cosine trainer.precision=64-true"
    folder = train(name, "continuous", "run", *options.split())
    assert curve(folder)["lr"].tolist() == pytest.approx([0.004, 0.002])
    assert seen == {({"sgd": "SGD", "soap": "Soap"}[kind], torch.float64)}
    assert "had no effect" not in caplog.text
    eisdl.load_model(folder)


@pytest.mark.parametrize("precision", ["16-true", "bf16-true"])
def test_a_precision_with_too_few_digits_is_refused(precision):
    with pytest.raises(EisdlError, match="too few digits for impedances"):
        network(f"trainer.precision={precision}")


@pytest.mark.parametrize(
    ("overrides", "shares"),
    [
        # Two steps an epoch, of eight.
        ("scheduler.interval=step", (1 + np.cos(np.pi * np.arange(4) / 4)) / 2),
        ("scheduler=triangle scheduler.warm_up=0.5", [0.25, 0.75, 1, 0.5]),
        (
            "scheduler=plateau scheduler.patience=0 +scheduler.threshold=0.99 "
            "+trainer.check_val_every_n_epoch=2 trainer.max_epochs=6",
            [1, 1, 1, 1, 0.3, 0.3],
        ),
    ],
)
def test_the_rate_follows_its_schedule(overrides, shares):
    folder = network("trainer.max_epochs=4", *overrides.split())
    np.testing.assert_allclose(curve(folder)["lr"], 0.01 * np.array(shares))


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+optimizer.rate=1", "optimizer cannot be built: .*rate"),
        ("scheduler._target_=builtins.dict", "scheduler cannot be built"),
        ("scheduler.interval=batch", "one of epoch, step"),
        ("+trainer.deterministic=no", "trainer.deterministic is no, but must be true or false"),
        ("+trainer.callbacks=[stop]", "trainer.callbacks is .*Callback"),
        ("trainer.strategy=fsdp", "must be auto or ddp"),
        ("+callbacks.own._target_=builtins.dict", "must give a Callback"),
        ("+logger.own._target_=builtins.dict", "must give a Logger"),
    ],
)
def test_a_part_that_cannot_be_used_is_named(override, message):
    with pytest.raises(EisdlError, match=message):
        network(override)


def test_the_best_checkpoint_by_val_mae_is_kept():
    best = f"{{_target_:{CALLBACKS}.ModelCheckpoint,monitor:val_mae,filename:best}}"
    folder = network(f"+callbacks.best={best}", "trainer.max_epochs=4")
    saved = torch.load(folder / "checkpoints/main/fit-1/best.ckpt", weights_only=True)
    assert saved["epoch"] == curve(folder)["val_mae"].argmin()
    assert sorted(path.name for path in folder.rglob("*.ckpt")) == ["best.ckpt", "last.ckpt"]


class Counting(Precision):
    steps = 0

    def post_backward(self, tensor, module):
        Counting.steps += 1
        return super().post_backward(tensor, module)


def test_a_users_own_callback_file_and_trainer_lists_take_part(train_toy):
    write("own/callbacks/mine.yaml", f"_target_: {CALLBACKS}.LearningRateMonitor\n")
    stop = f"{{_target_:{CALLBACKS}.EarlyStopping,monitor:val_loss,patience:1,min_delta:9.0}}"
    plugin = f"{{_target_:{__name__}.Counting}}"
    folder = train_toy(
        f"hydra.searchpath=['file://{Path('own').resolve()}']",
        "callbacks=mine",
        f"+trainer.callbacks=[{stop}]",
        f"+trainer.plugins=[{plugin}]",
        "trainer.max_epochs=9",
    )
    # The toy's first scheduler steps by batch, and its second by epoch.
    assert curve(folder)["lr-Adam-1"].tolist() == pytest.approx(curve(folder)["lr"].tolist())
    assert len(curve(folder)) == 2
    assert Counting.steps


def test_tensorboard_gets_the_curves_and_the_results(train_toy, metrics):
    folder = train_toy("logger=tensorboard", "callbacks=lr_monitor")
    events = EventAccumulator(str(folder / "logs/tensorboard/version_0")).Reload()
    found = {tag: [x.value for x in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
    assert found["val_loss"] == pytest.approx(curve(folder)["val_loss"].tolist())
    assert found["lr-Adam"] == pytest.approx(curve(folder)["lr"].tolist())
    assert found["test_mae"] == pytest.approx([metrics(folder)["test_mae"]])
    assert not (folder / "wandb").exists()


def test_the_profiler_prints(train_toy, caplog, monkeypatch):
    for name in ("lightning", "lightning.pytorch"):
        monkeypatch.setattr(logging.getLogger(name), "propagate", True)
    train_toy("+trainer.profiler=simple")
    assert "FIT Profiler Report" in caplog.text
    assert "GPU available" not in caplog.text


def test_private_parts_of_the_libraries_are_used_in_one_file():
    private = re.compile(r"hydra\._internal|hydra\.core\.(utils|plugins)|_get_child|\[.loops.\]")
    sources = Path(eisdl.__file__).parent.rglob("*.py")
    assert [p.name for p in sources if private.search(p.read_text("utf-8"))] == ["internals.py"]
