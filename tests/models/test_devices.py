"""Every Lightning module takes a training step off the CPU, so that a stray tensor fails here."""

import copy
import importlib
import inspect
from pathlib import Path

import pytest
import torch
from lightning import LightningModule
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import eisdl
from eisdl import EisdlError
from eisdl.training.loop import Fit

pytestmark = pytest.mark.slow

FEW = "data=liion_sim data.load.cells=4 data.load.cycles=1"
ECM = f"{FEW} augment.train=64 augment.validation=16 task.max_references=4"
RESNET = f"model=soc_resnet18 model.backbone=test_resnet model.bfloat16=false {FEW}"
# For each module, runs that fit it.
RUNS = {
    "UnsupervisedEcm": [
        f"{ECM} task.pool=true",
        f"{ECM} model.architecture=paper model.loss=mse model.l1=0.1",
        f"{ECM} network=cnn1d model.loss=residual",
    ],
    "SupervisedEcm": [f"model=ecm_supervised {ECM}"],
    "NetworkModule": [f"model=network network={x} {FEW}" for x in ("mlp", "lstm", "transformer")],
    "TinyModule": [f"model=state_tiny model.frequencies=[1,10] {FEW}"],
    "PerceptronModule": [f"model=soc_physics {FEW}"],
    "Classifier": [RESNET],
    "RateFinder": [f"{RESNET} model.find_lr=true"],
    "Pretrainer": [f"{RESNET} model.pretrain_epochs=1"],
    "DrtModule": [f"model=drt task.simulated=32 task.validation=32 {FEW}"],
}


class OneDevice(TorchDispatchMode):
    """Refuses what a GPU would, since some of meta's operations let a CPU tensor through."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim]
        if function is torch.ops.aten.index.Tensor:
            # Indices may stay on the CPU, but a CPU tensor cannot take them from a GPU.
            mixed = args[0].is_cpu and any(x.is_meta for x in tensors)
        else:
            mixed = (
                len({x.device for x in tensors}) > 1 and function != torch.ops.aten.copy_.default
            )
        if mixed:
            raise RuntimeError(f"{function} mixes devices")
        return function(*args, **(kwargs or {}))


def step_on_meta(module, batch):
    module = copy.deepcopy(module).to("meta")
    module.log = lambda *_, **__: None
    batch = tree_map_only(torch.Tensor, lambda x: x.to("meta"), batch)
    with OneDevice():
        takes_index = len(inspect.signature(module.training_step).parameters) > 1
        loss = module.training_step(batch, 0) if takes_index else module.training_step(batch)
        loss.backward()
    return module, loss


def first_fit(name, overrides, monkeypatch, folder):
    caught = []

    def stop(self, module, data, *_):
        if type(module).__name__ != name:
            return [{"epoch": 1}]
        caught.append((module, next(iter(data.train_dataloader()))))
        raise EisdlError("stopped before the first step")

    monkeypatch.setattr(Fit, "run", stop)
    with pytest.raises(EisdlError, match="stopped before"):
        eisdl.train(f"{overrides} logger=csv hydra.run.dir={folder}")
    return caught[0]


@pytest.mark.parametrize(("name", "overrides"), [(k, x) for k, runs in RUNS.items() for x in runs])
def test_a_training_step_stays_on_its_device(name, overrides, monkeypatch, tmp_path):
    module, batch = first_fit(name, overrides, monkeypatch, tmp_path / "run")
    module, loss = step_on_meta(module, batch)
    assert loss.is_meta
    assert any(weights.grad is not None for weights in module.parameters())


def test_no_module_is_left_out():
    found = set()
    for path in Path(eisdl.__file__).parent.glob("models/*/module.py"):
        members = vars(importlib.import_module(f"eisdl.models.{path.parent.name}.module"))
        kinds = [x for x in members.values() if isinstance(x, type) and x is not LightningModule]
        found |= {kind.__name__ for kind in kinds if issubclass(kind, LightningModule)}
    assert found - {"EcmModule"} == set(RUNS)


def test_a_stray_tensor_is_caught():
    class Stray(LightningModule):
        def __init__(self):
            super().__init__()
            self.layer, self.mixing = torch.nn.Linear(2, 2), torch.eye(2)

        def training_step(self, batch):
            return (self.layer(batch) @ self.mixing).sum()

    with pytest.raises(RuntimeError, match="mixes devices"):
        step_on_meta(Stray(), torch.ones(3, 2))
