"""Gaussian-process regression of features on the label and the temperature."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from eisdl.spectra import Floats

# The candidates: length scales as shares of the label's range, how much less each further power
# of temperature changes the curve's shape, and ratios of signal to noise variance.
LENGTHS = (0.03, 0.15, 1.0)
DECAYS = (0.02, 0.3)
RATIOS = 10.0 ** np.arange(-3, 6.1, 0.5)
MOST_MODES = 32
# Where every level is measured many times, most of the scatter is whole cells, which moves all
# levels alike and is no reason to smooth. The ratio is then raised by this factor.
REPLICATED = 30.0


@dataclass(frozen=True)
class _Prior:
    """One kernel, diagonalised on the data: `columns` (N, M) are orthogonal, of squared length
    `strengths`. `templates` (terms, K, M) are the same functions at every level."""

    columns: Floats
    strengths: Floats
    templates: Floats


class Smoother:
    """Fits x(label, T) = Σₚ Tᵖ xₚ(label), with a Matérn prior on each xₚ.

    `weights` (N, K) place each spectrum on the levels, and `powers` (N, terms) are its Tᵖ.
    `position` (K,) runs from 0 to 1, or is None for labels with no order. Each feature takes the
    smoothness with the best marginal likelihood, so noise is flattened and a sharp step is kept.
    `linear` allows only straight lines in the label.
    """

    def __init__(
        self, weights: Floats, powers: Floats, position: Floats | None, *, linear: bool = False
    ) -> None:
        self.powers = powers
        # The mean at each temperature has a flat prior, so it is projected out.
        self.inverse = np.linalg.pinv(powers, rcond=1e-6)
        self.priors = []
        terms = powers.shape[1]
        self.boost = REPLICATED if np.median((weights == 1).sum(axis=0)) >= 3 * terms else 1.0
        kernels = _modes(position, weights.shape[1], linear)
        for modes, decay in product(kernels, DECAYS[: min(terms, 2)]):
            scales = np.sqrt(decay) ** np.arange(terms)
            design = np.einsum("np,nm->npm", powers * scales, weights @ modes).reshape(
                len(powers), -1
            )
            templates = np.kron(np.diag(scales), modes).reshape(terms, len(modes), -1)
            means = self.inverse @ design
            design -= powers @ means
            strengths, axes = np.linalg.eigh(design.T @ design)
            templates = (templates - means[:, None]) @ axes
            self.priors.append(_Prior(design @ axes, strengths.clip(0), templates))

    def fit(self, x: Floats) -> tuple[Floats, Floats]:
        """Templates (terms, K, D) and leave-one-out residuals (N, D), for features (N, D)."""
        means = self.inverse @ x
        x = x - self.powers @ means
        free = (self.powers * self.inverse.T).sum(axis=1, keepdims=True)
        total = (x**2).sum(axis=0) + 1e-30
        best = np.full(x.shape[1], np.inf)
        templates = np.zeros((*self.priors[0].templates.shape[:2], x.shape[1]))
        residuals = x.copy()
        for prior in self.priors:
            projections = prior.columns.T @ x
            gains = 1 / (prior.strengths + 1 / RATIOS[:, None])
            misfit = np.maximum(total - gains @ projections**2, 1e-12 * total)
            complexity = np.log1p(RATIOS[:, None] * prior.strengths).sum(axis=1, keepdims=True)
            cost = (len(x) - free.sum()) * np.log(misfit) + complexity
            better = cost.min(axis=0) < best
            best[better] = cost.min(axis=0)[better]
            ratios = self.boost * RATIOS[cost.argmin(axis=0)[better]]
            gain = 1 / (prior.strengths[:, None] + 1 / ratios)
            coefficients = gain * projections[:, better]
            leverage = free + prior.columns**2 @ gain
            templates[..., better] = prior.templates @ coefficients
            left = x[:, better] - prior.columns @ coefficients
            residuals[:, better] = left / np.maximum(1 - leverage, 1e-6)
        return templates + means[:, None], residuals


def _modes(position: Floats | None, levels: int, linear: bool) -> list[Floats]:
    """(K, M) square roots of the kernels over the levels."""
    if position is None:
        return [np.eye(levels)]
    if linear:
        return [position[:, None]]
    roots = []
    for length in LENGTHS:
        distance = np.abs(position[:, None] - position) / length
        variances, axes = np.linalg.eigh((1 + distance) * np.exp(-distance))
        roots.append((axes * np.sqrt(variances.clip(0)))[:, -MOST_MODES:])
    return roots
