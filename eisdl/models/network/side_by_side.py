"""Several networks of one architecture, each on its own batch, in a single pass."""

import copy
import warnings
from functools import partial

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from eisdl.networks.probe import agree, probe_input


def in_turn(members: nn.ModuleList, x: Tensor) -> Tensor:
    """(members, batch, channels, points) to (members, batch, outputs)."""
    # Each gets a copy, which it may change in place.
    return torch.stack([member(own.clone()) for member, own in zip(members, x, strict=True)])


def at_once(members: nn.ModuleList, x: Tensor) -> Tensor:
    """As `in_turn`. On networks this small, the number of operations sets the time."""
    names = [name for name, _ in members[0].named_parameters()]
    by_name = zip(*(member.parameters() for member in members), strict=True)
    stacked = dict(zip(names, map(torch.stack, by_name), strict=True))
    return vmap(partial(functional_call, members[0]), randomness="different")(stacked, x.clone())


def can_run_at_once(members: nn.ModuleList, channels: int, points: int) -> bool:
    """Not with buffers, such as batch norm's, nor with an operation that `vmap` lacks."""
    if list(members.buffers()):
        return False
    trial = copy.deepcopy(members)
    x = probe_input(channels, points, rows=4 * len(members)).unflatten(0, (len(members), -1))
    # Where `vmap` would fall back on a slow loop, it only warns.
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="error"):
        try:
            at_once(trial.train(), x).sum().backward()
            return agree(at_once(trial.eval(), x), in_turn(trial, x))
        except Exception:
            return False
