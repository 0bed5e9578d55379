"""Training the networks, and folding the last one and its linear path into a `TinyHead`."""

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor

from eisdl.analysis.whitening import whitener
from eisdl.models.tiny.module import TinyModule
from eisdl.models.tiny.network import TinyHead
from eisdl.models.tiny.quick import discriminant
from eisdl.models.tiny.teacher import Teacher
from eisdl.spectra import Floats
from eisdl.supervised.intervals import ConformalQuantile
from eisdl.supervised.learner import Lesson
from eisdl.supervised.recipe import chosen_loss
from eisdl.training.data import TensorBatches
from eisdl.training.splits import Split

# The teacher's trees, for the saved network and for a fold's, which only sets the interval.
TREES, FOLD_TREES = 32, 8
# Whitening stops at a standard deviation of D / this: many features have many idle directions.
WHITENED_FEATURES = 30
# The noise on the features, in standard deviations, is D times this.
JITTER = 0.002
# The weights of LDA's logits and of the network's, before any held-out cell has spoken.
PRIOR_GAINS = np.array([0.4, 0.4])
# Quantiles further out than this rest on float32's rounding.
MOST_HALF_WIDTH = 0.499


def fit_head(
    lesson: Lesson, teacher: Teacher, splits: list[Split], hidden: int, batch_size: int
) -> tuple[TinyHead, tuple[Tensor, Tensor], pd.DataFrame]:
    """The head, its outputs for each split's held rows, and the learning curve."""
    study, target, values = teacher.study, lesson.scope.target, lesson.values
    x = teacher.features.of(study.z_ohm[:, list(teacher.columns)], study.temperature_c)
    members = [*(split.kept for split in splits), np.arange(len(x))]
    one_hot, eye = target.weights(values), np.eye(x.shape[1])
    if target.discrete:
        linear = [discriminant(x[rows], one_hot[rows]) for rows in members]
        # The levels, and not the scatter within one, should span a few units.
        covariances = [9 * covariance for _, _, covariance in linear]
    else:
        floor = (len(eye) / WHITENED_FEATURES) ** 2 * eye
        covariances = [np.cov(x[rows].T, bias=True) + floor for rows in members]
    width = len(target.levels) if target.discrete else 1
    module = TinyModule(
        torch.tensor(whitener(np.stack(covariances), 0.0)).float(),
        hidden,
        width,
        chosen_loss(lesson, width, sd=float(values.std())),
        jitter=JITTER * len(eye),
        seed=lesson.seed,
    )
    held = np.concatenate([split.held for split in splits])
    owner = np.repeat(np.arange(len(splits)), [len(split.held) for split in splits])
    valid = {
        "x": torch.tensor(x[held]).float()[:, None].expand(-1, len(members), -1),
        "y": _coded(lesson, values[held])[:, None].expand(-1, len(members), -1),
        "held": torch.eye(len(members))[owner],
    }
    data = TensorBatches(_drawn(lesson, teacher, members), valid, batch_size, lesson.seed)
    history = lesson.stage.fit(module, data)
    module.requires_grad_(False)
    answers = module(valid["x"])[owner, np.arange(len(held))].double().numpy()

    held_out = lesson.held_out(splits)
    limits = target.levels[[0, -1]] + np.ptp(target.levels) * np.array([-0.5, 0.5])
    if target.discrete:
        pairs = zip(splits, linear, strict=False)
        logits = np.vstack([x[split.held] @ weights + bias for split, (weights, bias, _) in pairs])
        own, gain = _gains(np.stack([logits, answers], axis=1), one_hot[held], len(splits))
        weights, bias = own * linear[-1][0], own * linear[-1][1]
        answers = own * logits + gain * answers
        probabilities, share = np.exp(log_softmax(answers, axis=1)), 1 - 1 / max(len(splits), 2)
        quantile = held_out.probability_quantile(probabilities, one_hot[held], share)
        quantile = ConformalQuantile(
            min(quantile.saved, MOST_HALF_WIDTH), quantile.validation.clip(max=MOST_HALF_WIDTH)
        )
    else:
        # Where the answers do not follow the label, as when it is shuffled, the mean is best.
        slope = answers[:, 0] @ (values[held] - values.mean()) / max((answers**2).sum(), 1e-300)
        gain = np.clip(2 * slope, 0, values.std())
        weights, bias = np.zeros((len(eye), 1)), np.array([values.mean()])
        # A held row's own cell has no part in the mean that it is drawn to.
        shrinkage, others = 1 - gain / (values.std() or 1), held_out.mean_of_others(values[held])
        answers = bias + gain * answers + shrinkage * (others[:, None] - bias)
        quantile = held_out.conformal_quantile(np.abs(answers[:, 0].clip(*limits) - values[held]))

    first, second, last = (weight[-1].double().numpy() for weight in module.weights)
    biases = [one[-1, 0].numpy() for one in module.biases]
    whitening = module.whitener[-1].double().numpy()
    arrays = {
        "first": (whitening @ first).T,
        "first_bias": biases[0],
        "second": second.T,
        "second_bias": biases[1],
        "last": gain * last.T,
        "last_bias": gain * biases[2] + bias,
        "shortcut": (gain * whitening @ module.shortcut[-1].numpy() + weights).T,
        "levels": target.levels if target.discrete else np.empty(0),
        "limits": limits,
        "conformal_quantile": np.array(quantile.saved),
    }
    head = TinyHead(**{name: torch.tensor(a).float().contiguous() for name, a in arrays.items()})
    outputs = head.answer(torch.tensor(answers).float(), torch.tensor(quantile.validation).float())
    return head, outputs, history


def _coded(lesson: Lesson, values: Floats) -> Tensor:
    """(..., outputs) what a network should give for these values."""
    target = lesson.scope.target
    if target.discrete:
        return torch.eye(len(target.levels))[np.searchsorted(target.levels, values)]
    standardised = (values - lesson.values.mean()) / (lesson.values.std() or 1)
    return torch.tensor(standardised[..., None]).float()


def _drawn(lesson: Lesson, teacher: Teacher, members: list[np.ndarray]) -> dict[str, Tensor]:
    rng = np.random.default_rng(lesson.seed)
    drawn = [
        teacher.draw(rows, TREES if rows is members[-1] else FOLD_TREES, rng) for rows in members
    ]
    x, y = (np.stack(part, axis=1) for part in zip(*drawn, strict=True))
    return {"x": torch.tensor(x).float(), "y": _coded(lesson, y)}


def _gains(logits: Floats, one_hot: Floats, folds: int) -> Floats:
    """(2,) weights of (N, 2, levels) logits with the least log loss, capped for a wild row."""

    def cost(logs: Floats) -> float:
        log_p = log_softmax(PRIOR_GAINS * np.exp(logs) @ logits, axis=1)
        loss = -np.logaddexp((one_hot * log_p).sum(axis=1), -8).mean()
        return float(loss + 0.1 / folds * (logs[0] - logs[1]) ** 2)

    return PRIOR_GAINS * np.exp(minimize(cost, np.zeros(2), bounds=[(-6, 1)] * 2).x)
