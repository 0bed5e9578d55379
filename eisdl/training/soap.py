"""SOAP: Adam, run in the eigenbasis of each weight matrix's gradient covariances.

Fitting a circuit is badly conditioned, since its parameters trade off against each other. On
layers this small the rotation costs little, and gives a far lower error than Adam in equal time.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_MEMORY = 0.98
_STEPS_PER_BASIS = 20
# A longer side of a matrix is not rotated, since its eigenvectors would take most of the time.
_LONGEST_SIDE = 512


class Soap(torch.optim.Optimizer):
    def __init__(self, parameters: Iterable[Any], lr: float) -> None:
        super().__init__(parameters, {"lr": lr})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weights in group["params"]:
                    if weights.grad is not None:
                        gradient = weights.grad.reshape(len(weights) if weights.ndim else 1, -1)
                        update = _direction(self.state[weights], gradient)
                        weights.sub_(update.view_as(weights), alpha=group["lr"])
        return loss


def _direction(state: dict[str, Any], gradient: Tensor) -> Tensor:
    if not state:
        rows, columns = gradient.shape
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side, length in ("left", rows), ("right", columns):
            if length <= _LONGEST_SIDE:
                state[side] = gradient.new_zeros(length, length)
    # The first covariances lack rank, so part of their basis is arbitrary. Kept for long, it puts
    # steep directions' gradients in the second moments of flat ones, which then barely move.
    renew = state["count"] < _STEPS_PER_BASIS or state["count"] % _STEPS_PER_BASIS == 0
    for side, matrix in ("left", gradient), ("right", gradient.T):
        if side in state:
            state[side].addmm_(matrix, matrix.T, beta=_MEMORY)
            if renew:
                state[f"{side}_basis"] = _basis(state[side])
    state["count"] += 1
    left, right, count = state.get("left_basis"), state.get("right_basis"), state["count"]
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["square"].lerp_(_rotated(gradient, left, right).square(), 1 - _MEMORY)
    size = (state["square"] / (1 - _MEMORY**count)).sqrt_().add_(1e-10)
    rotated = (_rotated(state["mean"], left, right) / size).clamp_(-1, 1)
    return _rotated(rotated, left, right, back=True) / (1 - _MOMENTUM**count)


def _rotated(
    matrix: Tensor, left: Tensor | None, right: Tensor | None, *, back: bool = False
) -> Tensor:
    if left is not None:
        matrix = (left if back else left.T) @ matrix
    if right is not None:
        matrix = matrix @ (right.T if back else right)
    return matrix


def _basis(covariance: Tensor) -> Tensor:
    # A diverged gradient must reach the loop's own check, not fail in here.
    finite = covariance.cpu().double().nan_to_num(0.0, 0.0, 0.0)
    return torch.linalg.eigh(finite).eigenvectors.to(covariance)
