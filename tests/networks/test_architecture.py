"""Finding a user's class, and the faults in it that training or loading would hide."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

import pytest
import torch
from torch import nn

from eisdl.errors import EisdlError
from eisdl.networks import architecture, part
from eisdl.networks.architecture import Architecture, smallest_batch
from eisdl.networks.probe import probe

SIZES = 2, 5, 1
SOURCE = """\
from torch import nn


class Net(nn.Sequential):
    def __init__(self, **sizes):
        super().__init__(nn.Flatten(), nn.Linear(10, {0}), nn.Linear({0}, 1))
"""


class Linear(nn.Module):
    def __init__(self, channels, points, outputs):
        super().__init__()
        self.layer = nn.Linear(channels * points, outputs)

    def forward(self, x):
        return self.layer(x.flatten(1))


class Unsaved(Linear):
    def __init__(self, channels, points, outputs):
        super().__init__(channels, points, outputs)
        self.w = torch.randn(channels, points)

    def forward(self, x):
        return super().forward(x * self.w)


class Counting(Linear):
    """Its unsaved state differs from a fresh network's only after training."""

    steps = 0

    def forward(self, x):
        self.steps += self.training
        return super().forward(x) + self.steps


class Noisy(Linear):
    def forward(self, x):
        return super().forward(nn.functional.dropout(x))


class Squeezed(Linear):
    def forward(self, x):
        return self.layer(x.flatten(1).squeeze())


class Detached(Linear):
    def forward(self, x):
        return super().forward(x).detach()


class InPlace(Linear):
    def forward(self, x):
        return super().forward(x).sigmoid().mul_(2)


class Normed(nn.Sequential):
    def __init__(self, channels, points, outputs):
        layers = nn.LazyLinear(4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, outputs)
        super().__init__(nn.Flatten(), *layers)


@pytest.mark.parametrize(
    ("kind", "batch", "message"),
    [
        (Unsaved, 4, "differently after saving and loading.*register_buffer"),
        (Noisy, 4, "different answers for the same input"),
        (Squeezed, 4, r"here \(1, 1\), but it gave \(1,\). A .squeeze"),
        (Detached, 4, "no gradient reaches its weights"),
        (InPlace, 4, "a training step on a batch of 4 failed .* inplace"),
        (Normed, smallest_batch(9, 2), "batch of 1 failed .* larger batch_size"),
    ],
)
def test_a_fault_is_named_before_training(kind, batch, message):
    with pytest.raises(EisdlError, match=message):
        Architecture(kind).require_trainable(SIZES, batch)


def test_a_sound_network_passes_and_draws_no_random_numbers():
    before = torch.get_rng_state()
    Architecture(Normed).require_trainable(SIZES, smallest_batch(129, 64))
    assert torch.equal(torch.get_rng_state(), before)


def test_the_probe_allows_for_rounding_and_no_more():
    network = Linear(*SIZES)
    weights, probed = network.state_dict(), probe(network, *SIZES[:2])
    Architecture(Linear).restore(SIZES, weights, probed + 1e-4)
    with pytest.raises(EisdlError, match="does not give the answers"):
        Architecture(Linear).restore(SIZES, weights, probed + 0.02)


@pytest.mark.parametrize("handed_over", [False, True])
def test_a_reloaded_module_gives_its_new_class(monkeypatch, handed_over):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    file, config = Path("edited_network.py"), {"_target_": "edited_network.Net"}
    file.write_text(SOURCE.format(4))
    old = Architecture.from_config(config)
    if handed_over:
        Architecture.of(old.kind)
    file.write_text(SOURCE.format(100))
    new = importlib.reload(sys.modules["edited_network"]).Net
    assert Architecture.from_config(config).kind is new is not old.kind
    assert Architecture.from_settings(old.settings()).kind is new
    del sys.modules["edited_network"]


def test_a_plugin_stands_in_only_for_a_class_from_a_cell(monkeypatch):
    plugin = ModuleType("another_plugin")
    plugin.Copied = Linear
    for module in part, architecture:
        monkeypatch.setattr(module, "PLUGINS", [plugin])
    assert Architecture.from_settings({"class": "__main__.Copied", "options": {}}).kind is Linear
    for module, advice in [("mine", "mine.py, the file"), ("lab.mine", "lab.mine, the module")]:
        with pytest.raises(EisdlError, match=f"--plugin {advice}"):
            Architecture.from_settings({"class": f"{module}.Copied", "options": {}})
