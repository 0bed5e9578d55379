"""The blend's weights and interval, from the members' answers on held-out training cells."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from eisdl.errors import EisdlError
from eisdl.spectra import Floats
from eisdl.spectra.cells import cell_ids
from eisdl.supervised.blending.blend import Blend, interquartile_mean
from eisdl.supervised.intervals import HeldOut
from eisdl.supervised.learner import Lesson
from eisdl.supervised.target import Target
from eisdl.training.splits import Split

# A member's weight is its held-out MAE to a negative power. A few cells rank the members almost at
# random, so the power is 1 for up to this many cells, and then grows with their number.
CELLS_A_POWER, MOST_POWER = 10, 16
# For a discrete label the classifier answers alone, unless pooling it with the members' estimate
# lowers the MAE by a factor of 1 + 1 / cells.
CLASSIFIER_ALONE = (1.0, 0.0)
# Members that agree can all be wrong, so the interval's width has a fixed part: this many times
# their usual deviation, or their mean error if that is more.
FLOOR = 3.0


@dataclass(frozen=True)
class HeldAnswers:
    """What the members said of N training spectra, each from fits that left its cell out.

    `answers` is (N, members), and ends with the classifier's, which also gave `probabilities`
    (N, levels). `cell` (N,) numbers the cells, as `held_cells` does. The fits saw only
    `share` of the training cells, so they err more than the final ones will.
    """

    answers: Tensor
    probabilities: Tensor
    truth: Floats
    cell: np.ndarray
    share: float

    @property
    def cells(self) -> int:
        return len(np.unique(self.cell))


def fit_blend(
    held: HeldAnswers, target: Target, held_out: HeldOut
) -> tuple[Blend, tuple[Tensor, Tensor]]:
    """The blend, and its outputs for the held rows, with which to validate it.

    Its parts are set in turn, each from the answers of the blend so far. There may be a single
    member, and then the label may be text.
    """
    truth = torch.from_numpy(held.truth)[:, None]
    weights = _weights(held, target)
    answers = torch.where(weights > 0, held.answers, truth.mean())
    zero = truth.new_zeros(())
    blend = Blend(
        weights=weights,
        mean=truth.mean(),
        calibration_slope=_calibration_slope(interquartile_mean(answers, weights), truth),
        floor=zero,
        conformal_quantile=zero,
        levels=torch.tensor(target.levels if target.discrete else np.empty(0)),
        pooling=truth.new_zeros(2),
    )
    if target.discrete:
        blend.pooling = _pooling(blend, held, target)
        pooled, _ = blend(held.answers, held.probabilities)
        one_hot = target.weights(held.truth)
        quantile = held_out.probability_quantile(pooled.numpy(), one_hot, held.share)
    else:
        # While it is scored, a held row is drawn to a mean that its own cell has no part in.
        blend.mean = torch.from_numpy(held_out.mean_of_others(held.truth))[:, None]
        value, deviation = blend.consensus(held.answers)
        error = (value - truth).abs()
        floor = torch.maximum(FLOOR * deviation.median(), error.mean())
        blend.floor = floor + 1e-9 * float(np.ptp(target.levels))
        scores = error / (blend.floor + deviation)
        quantile = held_out.conformal_quantile(scores.flatten().numpy())
    validation = blend(held.answers, held.probabilities, torch.from_numpy(quantile.validation))
    blend.conformal_quantile = truth.new_tensor(quantile.saved)
    blend.mean = truth.mean()
    return blend, validation


def held_cells(lesson: Lesson, splits: list[Split]) -> np.ndarray:
    """A number for the cell of each held row, or for its fold if the folds are within a cell."""
    if not splits[0].by_cell:
        return np.repeat(np.arange(len(splits)), [len(split.held) for split in splits])
    held = np.concatenate([split.held for split in splits])
    return pd.factorize(cell_ids(lesson.spectra).iloc[held])[0]


def lasting_share(residuals: Floats, cell: np.ndarray) -> float:
    """The share of the errors' variance that a cell's spectra have in common, from 0 to 1."""
    groups = pd.Series(residuals).groupby(cell)
    within = groups.var().mean()
    if math.isnan(within):
        return 0.5
    total = (groups.apply(lambda own: (own**2).mean())).mean()
    return float(np.clip(1 - within / max(total, 1e-300), 0, 1))


def _weights(held: HeldAnswers, target: Target) -> Tensor:
    """(members,) summing to 1. A member that failed to give a number has none."""
    usable = held.answers.isfinite().all(dim=0)
    if target.discrete and len(usable) > 1:
        # The classifier joins through its probabilities instead.
        usable[-1] = False
    if not usable.any():
        raise EisdlError(
            "Training failed: the answers for held-out spectra are not numbers. Lower the learning "
            "rate, or check the spectra with `eisdl check`."
        )
    maes = (held.answers - torch.from_numpy(held.truth)[:, None]).abs().mean(dim=0)
    power = np.clip(held.cells / CELLS_A_POWER, 1, MOST_POWER)
    log_weights = -power * (maes + 1e-300).log()
    return torch.where(usable, log_weights, -math.inf).softmax(dim=0)


def _calibration_slope(estimate: Tensor, truth: Tensor) -> Tensor:
    """Twice the slope of the truth on the estimate, from 0 to 1.

    Half of the slope is still information, and is left alone. With none, as on shuffled labels,
    the mean is the best answer.
    """
    x, y = estimate - truth.mean(), truth - truth.mean()
    slope = (x * y).sum() / (x * x).sum().clamp(min=1e-300)
    return (2 * slope).clamp(0, 1)


def _pooling(blend: Blend, held: HeldAnswers, target: Target) -> Tensor:
    """(2,) the weights of `Blend.evidence`."""
    alone = torch.tensor(CLASSIFIER_ALONE, dtype=torch.float64)
    if target.names:
        # Words have no order, so their distance from an estimate means nothing.
        return alone
    value, _ = blend.consensus(held.answers)
    # Distances are fitted in units of the usual error, so that the label's own unit is no matter.
    mae = np.abs(value[:, 0].numpy() - held.truth).mean()
    units = np.array([1.0, max(mae, 0.1 * np.diff(target.levels).min())])
    evidence = blend.evidence(value, held.probabilities).numpy() / units[:, None]
    fitted = _least_cross_entropy(evidence, target.weights(held.truth), held.cells)
    pooled = torch.from_numpy(fitted / units)
    alone_mae, pooled_mae = (_mae_over_cells(blend, x, held) for x in (alone, pooled))
    return pooled if pooled_mae * (1 + 1 / held.cells) < alone_mae else alone


def _mae_over_cells(blend: Blend, pooling: Tensor, held: HeldAnswers) -> float:
    trial = Blend(**blend.state_dict() | {"pooling": pooling})
    _, interval = trial(held.answers, held.probabilities)
    _, median, _ = interval.numpy().T
    return float(pd.Series(np.abs(median - held.truth)).groupby(held.cell).mean().mean())


def _least_cross_entropy(evidence: Floats, one_hot: Floats, cells: int) -> Floats:
    """(2,) weights of (N, 2, K) logits. The fewer the cells, the nearer to the classifier alone."""
    alone, penalty, count = np.array(CLASSIFIER_ALONE), 0.25 / cells, len(one_hot)

    def cost(weights: Floats) -> tuple[float, Floats]:
        log_p = log_softmax(weights @ evidence, axis=1)
        slope = np.einsum("nek,nk->e", evidence, np.exp(log_p) - one_hot) / count
        loss = -(one_hot * log_p).sum() / count + penalty * ((weights - alone) ** 2).sum()
        return loss, slope + 2 * penalty * (weights - alone)

    return minimize(cost, alone, jac=True, method="L-BFGS-B", bounds=[(0, 2), (0, 5)]).x
