"""Several networks of one architecture, each on its own batch, in a single pass."""

import copy
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from eisdl.networks.probe import agree, probe_input

# From (batch, members, channels, points) to (batch, members, outputs).
Runner = Callable[[Tensor], Tensor]


def runner(members: nn.ModuleList, *shape: int) -> Runner:
    """`AtOnce`, but not with buffers, such as batch norm's, nor an operation that `vmap` lacks."""
    if len(members) == 1 or list(members.buffers()):
        return partial(in_turn, members)
    trial = copy.deepcopy(members)
    x = probe_input(*shape, rows=4 * len(members)).unflatten(0, (-1, len(members)))
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
        # Where `vmap` would fall back on a slow loop, it only warns.
        warnings.filterwarnings("error", "There is a performance drop")
        try:
            AtOnce(trial.train())(x).sum().backward()
            works = agree(AtOnce(trial.eval())(x), in_turn(trial, x))
        except Exception:
            works = False
    return AtOnce(members) if works else partial(in_turn, members)


def in_turn(members: nn.ModuleList, x: Tensor) -> Tensor:
    # Each gets a copy, which it may change in place.
    return torch.stack([member(x[:, i].clone()) for i, member in enumerate(members)], dim=1)


class AtOnce:
    """As `in_turn`. On networks this small, the number of operations sets the time."""

    def __init__(self, members: nn.ModuleList) -> None:
        self.first = members[0]
        # By name, each member's layer that holds that weight. A move may replace the weight itself.
        self.layers = {
            name: [member.get_submodule(name.rpartition(".")[0]) for member in members]
            for name, _ in self.first.named_parameters(remove_duplicate=False)
        }

    def __call__(self, x: Tensor) -> Tensor:
        stacked = {
            name: torch.stack([getattr(layer, name.rpartition(".")[2]) for layer in layers])
            for name, layers in self.layers.items()
        }
        forward = partial(functional_call, self.first, tie_weights=False)
        by_member = x.transpose(0, 1).clone(memory_format=torch.contiguous_format)
        return vmap(forward, out_dims=1, randomness="different")(stacked, by_member)
