"""Fitting the forests and kernels, once for each inner fold and once on all the spectra.

Each function also gives the held rows' answers, fold after fold, from the fits that left them out.
"""

import math

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from sklearn.ensemble import ExtraTreesRegressor
from torch import Tensor

from eisdl.models.state.features import Features
from eisdl.models.state.members import DEPTH, FORESTS, Forests, Kernel, covariance, distance
from eisdl.training.splits import Split

# A fold's forest only sets a weight and the interval, so it has this share of the trees.
FOLD_SHARE = 0.25
MOST_LEAVES = 3000
# A kernel's length, in mean distances between spectra: long, so that it extrapolates a little.
LENGTH = 2.0
# Ratios of noise to signal variance. Their fits are averaged, by held-out MAE to the power −20.
NUGGETS = (3e-4, 5e-3, 8e-2, 1.0)


def fit_forests(
    features: Features, x: Tensor, y: Tensor, splits: list[Split], trees: int, seed: int
) -> tuple[Forests, Tensor, list[Tensor]]:
    """Also the importances of the first view's features in each fold's forest, and the last's."""
    nodes, answers, importances = [], [], []
    for view in FORESTS:
        columns = features.columns(view).numpy()
        own, held = x.numpy()[:, columns].astype(np.float32), []
        for split in [*splits, None]:
            forest = ExtraTreesRegressor(
                math.ceil(trees * FOLD_SHARE) if split else trees,
                max_features=0.33,
                max_depth=DEPTH,
                min_samples_leaf=math.ceil(len(x) / MOST_LEAVES),
                random_state=seed,
                n_jobs=torch.get_num_threads(),
            )
            rows = split.kept if split else slice(None)
            # One thread predicts, as several would add the trees up in any order.
            forest.fit(own[rows], y.numpy()[rows]).set_params(n_jobs=1)
            if split:
                held.append(forest.predict(own[split.held]))
            if view == FORESTS[0]:
                importances.append(_importances(forest, y.numpy()[rows]))
        answers.append(np.concatenate(held))
        nodes += [(tree.tree_, columns) for tree in forest.estimators_]
    return _flattened(nodes, x.shape[1]), torch.from_numpy(np.column_stack(answers)), importances


def _importances(forest: ExtraTreesRegressor, y: np.ndarray) -> Tensor:
    """With one value of the label, scikit-learn's are ratios of rounding errors, of either sign."""
    if not np.ptp(y):
        return torch.zeros(forest.n_features_in_, dtype=torch.float64)
    return torch.from_numpy(forest.feature_importances_).nan_to_num().clamp(0, 1)


def _flattened(trees: list, width: int) -> Forests:
    """scikit-learn grows a tree depth first, so a node's left child is the next node."""
    roots = np.cumsum([0, *(tree.node_count for tree, _ in trees[:-1])])
    feature, number, right = [], [], []
    for root, (tree, columns) in zip(roots, trees, strict=True):
        leaf = tree.children_left < 0
        feature.append(np.where(leaf, width, columns[tree.feature.clip(0)]))
        number.append(np.where(leaf, tree.value[:, 0, 0], tree.threshold))
        right.append(root + np.where(leaf, np.arange(len(leaf)), tree.children_right))
    return Forests(
        roots=torch.from_numpy(roots).int().reshape(len(FORESTS), -1),
        feature=torch.from_numpy(np.concatenate(feature)).short(),
        number=torch.from_numpy(np.concatenate(number)).float(),
        right=torch.from_numpy(np.concatenate(right)).int(),
    )


def fit_kernel(
    kind: str,
    columns: Tensor,
    x: Tensor,
    y: Tensor,
    splits: list[Split],
    chosen: np.ndarray,
    importances: list[Tensor] | None = None,
) -> tuple[Kernel, Tensor]:
    """Kernel ridge regression on the `chosen` rows, with features weighted by any importances."""
    x, answers = x[:, columns], []
    for index, split in enumerate([*splits, None]):
        rows = chosen[np.isin(chosen, split.kept)] if split else chosen
        rows = rows if len(rows) or not split else split.kept[: len(chosen)]
        gain = (importances[index] + 1e-6).sqrt() if importances else x.new_ones(len(columns))
        sample = x[rows[:200]] * gain
        usual = float(distance(kind, sample, sample).mean())
        gain = gain / (LENGTH * usual if usual > 1e-6 else 1.0)
        points = x[rows] * gain
        gram = covariance(kind, points, points)
        duals = torch.cat([_solve(gram, nugget, y[rows]) for nugget in NUGGETS], dim=1)
        if split:
            answers.append(covariance(kind, x[split.held] * gain, points) @ duals)
    held = torch.cat(answers)
    errors = (held - y[np.concatenate([split.held for split in splits]), None]).abs().mean(dim=0)
    shares = (-20 * (errors + 1e-12).log()).softmax(dim=0)[:, None]
    kernel = Kernel(kind, columns=columns, gain=gain, points=x[rows].float(), dual=duals @ shares)
    return kernel, held @ shares


def _solve(gram: Tensor, nugget: float, y: Tensor) -> Tensor:
    noisy = gram.numpy().copy()
    noisy[np.diag_indices(len(y))] += nugget
    factor = cho_factor(noisy.T, lower=True, overwrite_a=True, check_finite=False)
    return torch.from_numpy(cho_solve(factor, y.numpy(), check_finite=False))[:, None]
