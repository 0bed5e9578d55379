"""Fitting the forests and the kernel regression, for each inner fold and for all the spectra.

The folds' fits are not kept. They give each held-out row an answer from a fit that never saw it,
and those answers set the blend.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from sklearn.ensemble import ExtraTreesRegressor
from torch import Tensor

from eisdl.models.state.features import StateFeatures
from eisdl.models.state.members import DEPTH, Forests, Kernel, distances
from eisdl.models.state.network import Regressions
from eisdl.spectra import Floats
from eisdl.supervised.learner import Lesson
from eisdl.training.splits import Rows, Split

# The view of the features that each member reads.
FOREST_VIEWS = ("steps", "raw")
KERNEL_VIEW = "slope"
# A fold's forest only sets a weight and the interval, so it has this share of the trees.
FOLD_SHARE = 0.25
MOST_LEAVES = 3000
# The kernel's length scale, in mean distances between spectra: long, so that it extrapolates.
LENGTH = 2.0
# Ratios of noise to signal variance. Their fits are averaged, by held-out MAE to the power −20.
NUGGETS = (3e-4, 5e-3, 8e-2, 1.0)
NUGGET_POWER = 20


def fit_regressions(
    lesson: Lesson,
    features: StateFeatures,
    x: Tensor,
    splits: list[Split],
    *,
    trees: int,
    kernel_points: int,
) -> tuple[Regressions, Tensor]:
    """The regressions, and (held rows, members) their answers for each split's held rows in turn.

    `x` (N, D) holds the features of the lesson's spectra.
    """
    values = torch.tensor(lesson.values)
    mean, sd = values.mean(), values.std().clamp(min=1e-300)
    y = (values - mean) / sd

    views = [features.columns(view).numpy() for view in FOREST_VIEWS]
    forests, forest_answers = fit_forests(views, x.numpy(), y.numpy(), splits, trees, lesson.seed)
    sample = np.random.default_rng(lesson.seed).permutation(len(x))[:kernel_points]
    kernel, kernel_answers = fit_kernel(features.columns(KERNEL_VIEW), x, y, splits, sample)

    held_answers = torch.cat([forest_answers, kernel_answers], dim=1) * sd + mean
    offsets = mean.repeat(held_answers.shape[1])
    return Regressions(features, forests, [kernel], sd, offsets), held_answers


def fit_forests(
    views: list[Rows], x: Floats, y: Floats, splits: list[Split], trees: int, seed: int
) -> tuple[Forests, Tensor]:
    """A forest of extra trees on each view's columns, and (held rows, views) held-out answers."""
    leaf_size, fold_trees = math.ceil(len(x) / MOST_LEAVES), math.ceil(trees * FOLD_SHARE)
    kept_trees, answers = [], []
    for columns in views:
        own, held = x[:, columns].astype(np.float32), []
        for split in splits:
            forest = _extra_trees(own[split.kept], y[split.kept], fold_trees, leaf_size, seed)
            held.append(forest.predict(own[split.held]))
        answers.append(np.concatenate(held))
        forest = _extra_trees(own, y, trees, leaf_size, seed)
        kept_trees += [(tree.tree_, columns) for tree in forest.estimators_]
    forests = _flattened(kept_trees, len(views), x.shape[1])
    return forests, torch.from_numpy(np.column_stack(answers))


def _extra_trees(x: np.ndarray, y: Floats, trees: int, leaf_size: int, seed: int) -> Any:
    forest = ExtraTreesRegressor(
        trees,
        max_features=0.33,
        max_depth=DEPTH,
        min_samples_leaf=leaf_size,
        random_state=seed,
        n_jobs=torch.get_num_threads(),
    )
    # One thread predicts, as several would add the trees up in any order.
    return forest.fit(x, y).set_params(n_jobs=1)


def _flattened(trees: list[tuple[Any, Rows]], forests: int, width: int) -> Forests:
    """From scikit-learn's trees, each with the columns that it reads of the `width` features.

    They were grown depth first, so a node's left child is the next node.
    """
    sizes = [tree.node_count for tree, _ in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    feature, number, right = [], [], []
    for root, (tree, columns) in zip(roots, trees, strict=True):
        leaf = tree.children_left < 0
        feature.append(np.where(leaf, width, columns[tree.feature.clip(0)]))
        number.append(np.where(leaf, tree.value[:, 0, 0], tree.threshold))
        right.append(root + np.where(leaf, np.arange(len(leaf)), tree.children_right))
    return Forests(
        roots=torch.from_numpy(roots).int().reshape(forests, -1),
        feature=torch.from_numpy(np.concatenate(feature)).short(),
        number=torch.from_numpy(np.concatenate(number)).float(),
        right=torch.from_numpy(np.concatenate(right)).int(),
    )


def fit_kernel(
    columns: Tensor, x: Tensor, y: Tensor, splits: list[Split], sample: Rows
) -> tuple[Kernel, Tensor]:
    """Kernel ridge regression on the rows in `sample`, and (held rows, 1) held-out answers."""
    fold_answers = []
    for split in splits:
        rows = sample[np.isin(sample, split.kept)]
        if not len(rows):
            rows = split.kept[: len(sample)]
        fold_answers.append(_for_each_nugget(columns, x[rows], y[rows])(x[split.held]))
    answers = torch.cat(fold_answers)
    truth = y[np.concatenate([split.held for split in splits]), None]
    maes = (answers - truth).abs().mean(dim=0)
    shares = (-NUGGET_POWER * (maes + 1e-12).log()).softmax(dim=0)[:, None]

    kernel = _for_each_nugget(columns, x[sample], y[sample])
    kernel.dual = kernel.dual @ shares
    return kernel, answers @ shares


def _for_each_nugget(columns: Tensor, x: Tensor, y: Tensor) -> Kernel:
    """A kernel whose answer has a column for each of `NUGGETS`."""
    points = x[:, columns]
    usual = float(distances(points[:200], points[:200]).mean())
    # All features have one length scale here, though a saved `Kernel` may give each its own.
    gain = x.new_ones(len(columns)) / (LENGTH * usual if usual > 1e-6 else 1.0)
    gram = Kernel.covariance(points * gain, points * gain).numpy()
    duals = []
    for nugget in NUGGETS:
        noisy = gram.copy()
        noisy[np.diag_indices(len(y))] += nugget
        # The transpose of a symmetric matrix is itself, in the order that LAPACK wants.
        factor = cho_factor(noisy.T, lower=True, overwrite_a=True, check_finite=False)
        duals.append(cho_solve(factor, y.numpy(), check_finite=False))
    dual = torch.from_numpy(np.column_stack(duals))
    return Kernel(columns=columns, gain=gain, points=points.float(), dual=dual)
