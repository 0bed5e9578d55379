"""Fitting the discriminant in closed form."""

import numpy as np
import torch
from numpy.typing import NDArray

from eisdl.models.discriminant.examples import LabelledFeatures
from eisdl.models.discriminant.network import EXPERTS, Discriminant
from eisdl.models.discriminant.smoother import Smoother
from eisdl.spectra import Floats

# A level's scatter is this share of its neighbourhood's, and the rest is that of all levels.
LOCAL_SHARE = 0.4
NEIGHBOURHOOD = 0.075
# The slope magnifies noise and differences between cells, and needs a stronger shrinkage.
SHRINKAGE_BY_VIEW = (1.0, 300.0)


def fit_discriminant(
    examples: LabelledFeatures,
    position: Floats | None,
    terms: int,
    shrinkage: float,
    temperature_sd: float,
    linear: bool,
) -> tuple[Discriminant, Floats]:
    """The discriminant, and the examples' leave-one-out residuals from it, (N, 2, WIDTH).

    `position` (K,) places the levels from 0 to 1, or is None if they have no order.
    `temperature_sd` is the standard error of a temperature, on the discriminant's scale.
    `linear` makes the features linear in the label, with one scatter for all levels.
    """
    weights, temperature = examples.weights, examples.temperature
    discriminant = Discriminant(weights.shape[1], terms)
    powers = temperature[:, None] ** np.arange(terms)
    smoother = Smoother(weights, powers, position, linear=linear)
    level, near = weights.argmax(axis=1), np.eye(weights.shape[1])
    if linear:
        level, near = np.zeros_like(level), np.eye(1)
    elif position is not None:
        near = np.exp(-0.5 * ((position[:, None] - position) / NEIGHBOURHOOD) ** 2)
    residuals = np.empty_like(examples.features)
    for view, factor in enumerate(SHRINKAGE_BY_VIEW):
        templates, residuals[:, view] = _templates(
            smoother, examples.features[:, view], shrinkage * factor
        )
        discriminant.templates[view] = torch.from_numpy(templates)
        slopes = np.arange(1, terms) * powers[:, :-1]
        warming = np.einsum("np,pnd->nd", slopes, weights @ templates[1:])
        simulated = examples.variation[:, :, view] / np.sqrt(examples.variation.shape[1])
        nuisance = np.concatenate([simulated, temperature_sd * warming[:, None]], axis=1)
        for index, (own_view, probes) in enumerate(EXPERTS):
            if own_view == view:
                width = 2 * probes
                scatter = _class_covariance(
                    residuals[:, view, :width],
                    nuisance[..., :width],
                    level,
                    near,
                    shrinkage * factor,
                )
                root = _cholesky(scatter)
                discriminant.whiteners[index, :, :width, :width] = torch.from_numpy(
                    np.linalg.inv(root).mT
                )
                diagonal = np.log(root.diagonal(axis1=1, axis2=2))
                discriminant.log_determinants[index] = torch.from_numpy(diagonal.sum(axis=1))
    count = len(discriminant.candidates)
    seen = np.quantile(temperature, np.linspace(0, 1, count // 2))
    discriminant.candidates = torch.from_numpy(np.r_[np.linspace(-1, 1, count - count // 2), seen])
    return discriminant, residuals


def robust_sd(residuals: Floats) -> Floats:
    """(D,) a robust standard deviation that is never zero."""
    size = np.abs(residuals)
    return np.maximum(1.5 * np.median(size, axis=0), 0.05 * size.mean(axis=0)) + 1e-6


def huber_weights(residuals: Floats) -> Floats:
    """(N,) weights up to 1, which stop a few outliers from setting the covariance."""
    scaled = residuals / robust_sd(residuals)
    weights = np.ones(len(scaled))
    for _ in range(2):
        covariance = (scaled.T * weights) @ scaled / weights.sum() + 0.01 * np.eye(scaled.shape[1])
        squares = (scaled @ np.linalg.inv(covariance) * scaled).sum(axis=1) + 1e-12
        weights = np.minimum(1, 1.5 * np.median(squares) / squares)
    return weights


def _cholesky(covariance: Floats) -> np.ndarray:
    """Cholesky factors. The diagonal grows by more than rounding can take from it."""
    return np.linalg.cholesky(covariance * (1 + 1e-11 * np.eye(covariance.shape[-1])))


def _templates(smoother: Smoother, x: Floats, shrinkage: float) -> tuple[Floats, Floats]:
    """Smooth along the principal axes of the features, once whitened by their residuals."""
    residuals = x - x.mean(axis=0)
    for strength in (1.0, shrinkage):
        weights = huber_weights(residuals)
        covariance = (residuals.T * weights) @ residuals / weights.sum()
        root = _cholesky(covariance + np.diag(strength * robust_sd(residuals) ** 2))
        whitened = np.linalg.solve(root, x.T).T
        axes = np.linalg.eigh(np.cov(whitened, rowvar=False, bias=True))[1]
        templates, residuals = (part @ (root @ axes).T for part in smoother.fit(whitened @ axes))
    return templates, residuals


def _class_covariance(
    residuals: Floats, nuisance: Floats, level: NDArray[np.int64], near: Floats, shrinkage: float
) -> Floats:
    """(K, D, D) covariances of residuals (N, D) plus nuisance (N, draws, D), by level (N,)."""
    rows = np.concatenate([residuals[:, None], nuisance], axis=1)
    width = rows.shape[2]

    def sums(weights: Floats) -> tuple[Floats, np.ndarray]:
        weighted = rows * np.sqrt(weights)[:, None, None]
        groups = (weighted[level == k].reshape(-1, width) for k in range(len(near)))
        return np.stack([g.T @ g for g in groups]), np.bincount(level, weights, len(near))

    robust, robust_count = sums(huber_weights(residuals))
    # A level's own spectra count in full: some levels, such as a full cell, do scatter widely.
    own, own_count = sums(np.ones(len(rows)))
    others = near - np.eye(len(near))
    pooled = robust.sum(axis=0) / robust_count.sum()
    # One pooled spectrum joins each neighbourhood, since it may be empty.
    local = own + np.tensordot(others, robust, 1) + pooled
    local /= (own_count + others @ robust_count + 1)[:, None, None]
    floor = np.diag(shrinkage * robust_sd(residuals) ** 2)
    return (1 - LOCAL_SHARE) * pooled + LOCAL_SHARE * local + floor
