import copy

import numpy as np
import torch

from eisdl.training.soap import Soap

STEPS = 500


def least_squares(seed):
    """The Hessian, with a condition number near 10,000, and the solution."""
    torch.manual_seed(seed)
    inputs = torch.randn(200, 8) * torch.logspace(0, -2, 8) @ torch.linalg.qr(torch.randn(8, 8))[0]
    return inputs.T @ inputs / 300, torch.randn(3, 8)


def descend(optimizer, problems, steps):
    [group] = optimizer.param_groups
    for step in steps:
        group["lr"] = 0.05 * (1 - step / STEPS)
        for weights, (hessian, truth) in zip(group["params"], problems, strict=True):
            weights.grad = (weights - truth) @ hessian
        optimizer.step()


def test_soap_solves_ill_conditioned_problems_far_better_than_adam():
    problems, errors = [least_squares(seed) for seed in range(20)], {}
    for kind in (Soap, torch.optim.Adam):
        weights = [torch.zeros(3, 8) for _ in problems]
        descend(kind(weights, lr=0.05), problems, range(STEPS))
        errors[kind] = [(w - t).abs().max() for w, (_, t) in zip(weights, problems, strict=True)]
    assert np.quantile(errors[Soap], 0.9) < 1e-3
    assert np.max(errors[Soap]) < 0.05
    assert np.median(errors[torch.optim.Adam]) > 0.5


def test_a_saved_state_continues_on_the_same_path():
    problems, whole = [least_squares(0)], torch.zeros(3, 8)
    optimizer = Soap([whole], lr=0.05)
    descend(optimizer, problems, range(25))
    resumed = whole.clone()
    restored = Soap([resumed], lr=0.05)
    restored.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for each in (optimizer, restored):
        descend(each, problems, range(25, 50))
    assert resumed.equal(whole)
