"""One training step of every Lightning module: its devices, its log and the parts of its loss."""

import copy
import importlib
import inspect
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from lightning import LightningModule
from lightning.pytorch.accelerators import MPSAccelerator
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import eisdl
from eisdl import EisdlError
from eisdl.models.discriminant import module as discriminant
from eisdl.models.ecm import module as ecm
from eisdl.training.loop import Fit
from eisdl.training.module import TrainingModule
from eisdl.training.trainer import suited_to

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
    "ResnetModule": [RESNET],
    "RateFinder": [f"{RESNET} model.find_lr=true"],
    "Pretrainer": [f"{RESNET} model.pretrain_epochs=1"],
    "DrtModule": [f"model=drt task.simulated=32 task.validation=32 {FEW}"],
}
DOUBLES = torch.float64, torch.complex128


class OneDevice(TorchDispatchMode):
    """Refuses what a GPU would, since some of meta's operations let a CPU tensor through.

    One that is `single` lacks float64, as Apple's do.
    """

    def __init__(self, single):
        super().__init__()
        self.single = single

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor) and x.ndim]
        if function is torch.ops.aten.index.Tensor:
            # Indices may stay on the CPU, but a CPU tensor cannot take them from a GPU.
            mixed = args[0].is_cpu and any(x.is_meta for x in tensors)
        else:
            mixed = (
                len({x.device for x in tensors}) > 1 and function != torch.ops.aten.copy_.default
            )
        if self.single and any(x.is_meta and x.dtype in DOUBLES for x in tensors):
            raise RuntimeError(f"{function} puts float64 on the device")
        if mixed:
            raise RuntimeError(f"{function} mixes devices")
        return function(*args, **(kwargs or {}))


def step(module, batch):
    """The loss, which must be the one that is logged."""
    logged = {}
    module._trainer = SimpleNamespace(is_last_batch=True)
    module.log = lambda name, value, **_: logged.update({name: value})
    takes_index = len(inspect.signature(module.training_step).parameters) > 1
    torch.manual_seed(0)
    loss = module.training_step(batch, 0) if takes_index else module.training_step(batch)
    if isinstance(module, TrainingModule):
        module.on_train_batch_end(loss, batch, 0)
        assert loss.is_meta or torch.isclose(logged["train_loss"], loss)
    return loss


def step_on_meta(module, batch):
    module = copy.deepcopy(module).to("meta")
    batch = tree_map_only(torch.Tensor, lambda x: x.to("meta"), batch)
    with OneDevice(single=not getattr(module, "needs_float64", False)):
        loss = step(module, batch)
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


# For a module's first run, ways to switch off each part of its training: (owner, name, value).
SWITCHES = {
    "UnsupervisedEcm": lambda module: [
        (ecm, "_DRAFTS", 0),
        (ecm, "_ROUTING", 0),
        (module, "prior_slopes", None),
    ],
    "TinyModule": lambda module: [(module, "jitter", 0)],
    "PerceptronModule": lambda module: [(module, "variation", 0), (discriminant, "NOISE", 0)],
    "ResnetModule": lambda module: [
        (part.own, name, 0)
        for part, name in zip(
            module.augment.transforms, ("spread", "spread", "relative"), strict=True
        )
    ],
}


@pytest.mark.parametrize(("name", "overrides"), [(k, x) for k, runs in RUNS.items() for x in runs])
def test_a_step_stays_on_its_device_and_uses_each_part(name, overrides, monkeypatch, tmp_path):
    module, batch = first_fit(name, overrides, monkeypatch, tmp_path / "run")
    moved, loss = step_on_meta(module, batch)
    assert loss.is_meta
    assert any(weights.grad is not None for weights in moved.parameters())
    if name in SWITCHES and overrides == RUNS[name][0]:
        whole = step(module, batch)
        assert step(module, batch) == whole
        for index in range(len(SWITCHES[name](module))):
            with monkeypatch.context() as patch:
                patch.setattr(*SWITCHES[name](spare := copy.deepcopy(module))[index])
                assert step(spare, batch) != whole, index


def test_a_tiny_network_learns_from_variants_unless_they_are_off(monkeypatch, tmp_path):
    distinct = []
    for variation in (1, 0):
        options = f"{RUNS['TinyModule'][0]} model.variation={variation}"
        _, batch = first_fit("TinyModule", options, monkeypatch, tmp_path / "run")
        distinct.append(len(batch["x"][:, -1].unique(dim=0)))
    assert distinct[1] <= 30 < distinct[0] / 2


@pytest.mark.parametrize("off", ["model.variation=0", "model.noise=0"])
def test_a_networks_batches_get_other_fixtures_and_noise(off, monkeypatch, tmp_path):
    runs = [f"{RUNS['NetworkModule'][0]} {x}" for x in (off, "model.variation=0 model.noise=0")]
    one, neither = (first_fit("NetworkModule", x, monkeypatch, tmp_path / "run")[1] for x in runs)
    assert torch.equal(one["truth"], neither["truth"])
    assert len(neither["x"][:, 0].unique(dim=0)) <= 30 < len(one["x"][:, 0].unique(dim=0))


def test_a_module_that_needs_float64_leaves_apples_gpu(monkeypatch, tmp_path, caplog):
    module, _ = first_fit("DrtModule", RUNS["DrtModule"][0], monkeypatch, tmp_path / "run")
    monkeypatch.setattr(MPSAccelerator, "is_available", lambda: True)
    assert suited_to(module, {"accelerator": "gpu"}) == {"accelerator": "cpu"}
    assert "Apple's GPUs lack" in caplog.text
    module.needs_float64 = False
    assert suited_to(module, {"accelerator": "gpu"}) == {"accelerator": "gpu"}


def test_no_module_is_left_out():
    found = set()
    for path in Path(eisdl.__file__).parent.glob("models/*/module.py"):
        members = vars(importlib.import_module(f"eisdl.models.{path.parent.name}.module"))
        kinds = [x for x in members.values() if isinstance(x, type) and x is not LightningModule]
        found |= {kind.__name__ for kind in kinds if issubclass(kind, LightningModule)}
    assert found - {"EcmModule", "TrainingModule"} == set(RUNS)


def test_a_stray_tensor_is_caught():
    class Stray(LightningModule):
        def __init__(self):
            super().__init__()
            self.layer, self.mixing = torch.nn.Linear(2, 2), torch.eye(2)

        def training_step(self, batch):
            return (self.layer(batch) @ self.mixing).sum()

    with pytest.raises(RuntimeError, match="mixes devices"):
        step_on_meta(Stray(), torch.ones(3, 2))
