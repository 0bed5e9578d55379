"""Schedules of the learning rate over `total_steps` batches. Each rises, and then falls to zero."""

import math
from typing import Annotated

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from eisdl.options import Between, Count

Share = Annotated[float, Between(1e-6, 0.99)]


def triangle(optimizer: Optimizer, total_steps: Count | None, warm_up: Share) -> LambdaLR:
    """Straight up over the share `warm_up` of the steps, and straight down."""
    steps = total_steps or 1
    return LambdaLR(
        optimizer,
        lambda step: max(
            0, min((step + 1) / (warm_up * steps), (1 - step / steps) / (1 - warm_up))
        ),
    )


def warm_cosine(optimizer: Optimizer, total_steps: Count | None, warm_up_steps: Count) -> LambdaLR:
    """A cosine over all the steps, whose first few are ramped in."""
    steps = total_steps or 1
    return LambdaLR(
        optimizer, lambda step: min((step + 1) / warm_up_steps, 1) * _fall(step / steps)
    )


def one_cycle(optimizer: Optimizer, total_steps: Count | None, warm_up: Share) -> LambdaLR:
    """Straight up from a 25th of the rate over the share `warm_up`, and down along a cosine."""

    def share(step: int) -> float:
        progress = step / (total_steps or 1)
        if progress < warm_up:
            return 0.04 + 0.96 * progress / warm_up
        return _fall((progress - warm_up) / (1 - warm_up))

    return LambdaLR(optimizer, share)


def _fall(progress: float) -> float:
    return (1 + math.cos(math.pi * min(progress, 1))) / 2
