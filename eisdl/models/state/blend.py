"""The blend's weights and interval, from the members' answers on held-out training cells."""

import math

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from eisdl.errors import EisdlError
from eisdl.models.state.members import FORESTS
from eisdl.models.state.network import Blend, interquartile_mean
from eisdl.spectra import Floats
from eisdl.supervised.intervals import HeldOut
from eisdl.supervised.learner import Lesson
from eisdl.supervised.target import Target
from eisdl.training.splits import Split

# A member's weight is its prior one, over its MAE to one of these powers. A few cells rank the
# members almost at random, so a higher power must win by a factor of 1 + its handicap ÷ cells.
HANDICAPS = {1: 0.0, 4: 2.0, 16: 3.0}
# For set levels, the atlas stands alone unless pooling wins by such a factor too.
ALONE, POOLING_HANDICAP = (1.0, 0.0), 1.0
# Members that agree can all be wrong, so the interval's width has a fixed part: this many times
# their usual deviation, or their mean error if that is more.
FLOOR = 3.0


def fit_blend(
    answers: Tensor,
    probabilities: Tensor,
    truth: Floats,
    cell: np.ndarray,
    target: Target,
    share: float,
    held_out: HeldOut,
) -> tuple[Blend, tuple[Tensor, Tensor]]:
    """The blend, and its outputs for the held rows, with which to validate it.

    `answers` (N, M) end with the atlas's, whose `probabilities` count for a discrete label.
    A single answer has all the weight, and a member that gave no number has none. `cell` (N,)
    numbers the groups that rank the members. The answers' models saw `share` of them.
    """
    y, cells = torch.from_numpy(truth)[:, None], len(np.unique(cell))
    usable = answers.isfinite().all(dim=0)
    answers = torch.where(usable, answers, y.mean())
    alone = answers.shape[1] == 1
    if target.discrete and not alone:
        # The atlas joins through its probabilities instead.
        usable[-1] = False
    if not usable.any():
        raise EisdlError(
            "Training failed: the answers for held-out spectra are not numbers. Lower the learning "
            "rate, or check the spectra with `eisdl check`."
        )
    weights = y.new_ones(1) if alone else _weights(answers, y, cell, usable)
    middle = interquartile_mean(answers, weights) - y.mean()
    # Half of the slope is still information. With none, as on shuffled labels, the mean is best.
    slope = (middle * (y - y.mean())).sum() / (middle * middle).sum().clamp(min=1e-300)
    zero = y.new_zeros(())
    blend = Blend(
        weights=weights,
        mean=y.mean(),
        trust=(2 * slope).clamp(0, 1),
        floor=zero,
        reach=zero,
        levels=torch.tensor(target.levels if target.discrete else np.empty(0)),
        pooling=y.new_zeros(2),
    )
    if not target.discrete:
        # A held row is drawn to a mean that its own cell's labels have no part in.
        blend.mean = torch.from_numpy(held_out.mean_of_others(truth))[:, None]
    value, deviation = blend.consensus(answers)
    error = (value - y).abs()
    if target.discrete:
        levels = target.weights(truth)
        unit = max(float(error.mean()), 0.1 * np.diff(target.levels).min())
        evidence = blend.evidence(value, probabilities).numpy() / np.array([[1.0], [unit]])
        poolings = torch.tensor(np.array([ALONE, _pooling(evidence, levels, cells) / [1.0, unit]]))
        errors = []
        for pooling in poolings:
            blend.pooling = pooling
            errors.append(blend(answers, probabilities)[1][:, 1:2] - y)
        # Words have no order, so their distance from an estimate means nothing.
        winner = 0 if target.names else _winner(errors, cell, [0.0, POOLING_HANDICAP])
        blend.pooling = poolings[winner].clone()
        pooled = blend(answers, probabilities)[0].numpy()
        reach = held_out.reach_in_probability(pooled, levels, share)
    else:
        floor = torch.maximum(FLOOR * deviation.median(), error.mean())
        blend.floor = floor + 1e-9 * float(np.ptp(target.levels))
        reach = held_out.reach((error / (blend.floor + deviation)).flatten().numpy())
    blend.reach = zero + reach.saved
    validation = blend(answers, probabilities, torch.from_numpy(reach.validation))
    blend.mean = y.mean()
    return blend, validation


def held_cells(lesson: Lesson, splits: list[Split]) -> np.ndarray:
    """A number for the cell of each held row, or for its fold if the folds are within a cell."""
    if not splits[0].by_cell:
        return np.repeat(np.arange(len(splits)), [len(split.held) for split in splits])
    held = np.concatenate([split.held for split in splits])
    return pd.factorize(lesson.spectra.labels["cell"].iloc[held])[0]


def lasting_share(residuals: Floats, cell: np.ndarray) -> float:
    """The share of the errors' variance that a cell's spectra have in common, from 0 to 1."""
    groups = pd.Series(residuals).groupby(cell)
    within = groups.var().mean()
    if math.isnan(within):
        return 0.5
    total = (groups.apply(lambda own: (own**2).mean())).mean()
    return float(np.clip(1 - within / max(total, 1e-300), 0, 1))


def _weights(answers: Tensor, y: Tensor, cell: np.ndarray, usable: Tensor) -> Tensor:
    logs = ((answers - y).abs().mean(dim=0) + 1e-300).log()
    logs[~usable] = math.inf
    # Trees stay within the values that they saw, so they start with half of the weight.
    prior = torch.zeros_like(logs)
    prior[: len(FORESTS)] = math.log(len(logs) / len(FORESTS) - 1)
    candidates = [(prior - power * logs).softmax(dim=0) for power in HANDICAPS]
    errors = [interquartile_mean(answers, weights) - y for weights in candidates]
    return candidates[_winner(errors, cell, list(HANDICAPS.values()))]


def _winner(errors: list[Tensor], cell: np.ndarray, handicaps: list[float]) -> int:
    """Which of the errors, (N, 1) each, has the least mean over cells, after its handicap."""
    by_cell = pd.DataFrame(torch.cat(errors, dim=1).abs().numpy()).groupby(cell).mean()
    return int(np.argmin(by_cell.mean() * (1 + np.array(handicaps) / len(by_cell))))


def _pooling(evidence: Floats, levels: Floats, cells: int) -> Floats:
    """(2,) weights with the least cross-entropy, held near the atlas alone by few cells."""
    alone, penalty = np.array(ALONE), 0.25 / cells

    def cost(weights: Floats) -> tuple[float, Floats]:
        log_p = log_softmax(weights @ evidence, axis=1)
        slope = np.einsum("nek,nk->e", evidence, np.exp(log_p) - levels) / len(levels)
        loss = -(levels * log_p).sum() / len(levels) + penalty * ((weights - alone) ** 2).sum()
        return loss, slope + 2 * penalty * (weights - alone)

    return minimize(cost, alone, jac=True, method="L-BFGS-B", bounds=[(0, 2), (0, 5)]).x
