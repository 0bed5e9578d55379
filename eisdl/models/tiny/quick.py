"""Models that take milliseconds, to judge a set of frequencies: LDA, and kernel regression."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.lapack import dpotrf, dpotri
from scipy.special import log_softmax

from eisdl.models.tiny.choice import Columns, spread
from eisdl.models.tiny.network import TinyFeatures
from eisdl.spectra import Complexes, Floats
from eisdl.supervised.target import Target
from eisdl.training.splits import Rows

# The kernel is exp(−distance / LENGTH), with the RMS distance between standardised features.
LENGTH, NUGGET = 3.0, 0.03
# A kernel costs the cube of its rows: this many when sets are compared, and when it answers.
JUDGING_ROWS, KERNEL_ROWS = 320, 600
LDA_ROWS = 2000
# The whole sweep is read at this many points: steps between closer ones are mostly noise.
SWEEP_POINTS = 30


@dataclass(frozen=True, eq=False)
class Study:
    """Training spectra in random order, on the whole grid and with the chip's noise.

    `temperature_c` is (N, 0 or 1). `fold` is the inner fold that holds each row out, or −1.
    """

    target: Target
    grid_hz: Floats
    z_ohm: Complexes
    temperature_c: Floats
    values: Floats
    fold: Rows
    _costs: dict[Columns, float] = field(default_factory=dict)

    @property
    def sweep(self) -> Columns:
        return spread(len(self.grid_hz), SWEEP_POINTS)

    def cost(self, columns: Columns) -> float:
        """Over the inner folds: LDA's log loss, or the kernel regression's MAE."""
        if columns not in self._costs:
            rows = slice(LDA_ROWS if self.target.discrete else JUDGING_ROWS)
            given = self.z_ohm[rows, list(columns)], self.temperature_c[rows]
            x, fold = TinyFeatures.learn(*given).of(*given), self.fold[rows]
            helds = [fold == one for one in np.unique(fold[fold >= 0])]
            # Where one fold holds nearly all the rows, the sample may have no other.
            helds = [held for held in helds if not held.all()] or [np.arange(len(x)) % 2 == 0]
            if self.target.discrete:
                self._costs[columns] = _log_loss(x, self.target.weights(self.values[rows]), helds)
            else:
                self._costs[columns] = _kernel_error(x, self.values[rows], helds)
        return self._costs[columns]

    def error(
        self, columns: Columns, z_ohm: Complexes, temperature_c: Floats, truth: Floats
    ) -> float:
        """The quick model's MAE on other spectra, or for set levels its percentage of misses."""
        rows = slice(LDA_ROWS)
        given = self.z_ohm[rows, list(columns)], self.temperature_c[rows]
        features, values, target = TinyFeatures.learn(*given), self.values[rows], self.target
        x, new = features.of(*given), features.of(z_ohm[:, list(columns)], temperature_c)
        if not target.discrete:
            return float(np.abs(kernel_regression(x, values, new) - truth).mean())
        weights, bias, _ = discriminant(x, target.weights(values))
        best = target.levels[(new @ weights + bias).argmax(axis=1)]
        return float(100 * np.mean(target.class_of(best) != target.class_of(truth)))


def discriminant(x: Floats, one_hot: Floats) -> tuple[Floats, Floats, Floats]:
    """LDA's weights (D, levels) and bias, and the shrunk within-class covariance (D, D)."""
    counts = one_hot.sum(axis=0)
    means = one_hot.T @ x / counts.clip(1)[:, None]
    residuals, spare = x - one_hot @ means, max(len(x) - np.count_nonzero(counts), 1)
    covariance = residuals.T @ residuals / spare
    covariance += (1e-3 + 0.1 * np.trace(covariance) / spare) * np.eye(x.shape[1])
    weights = np.linalg.solve(covariance, means.T)
    # A level that these rows lack must never win.
    return weights, np.where(counts > 0, -0.5 * (means.T * weights).sum(axis=0), -1e3), covariance


def kernel_regression(x: Floats, y: Floats, new: Floats) -> Floats:
    """Answers for `new`, from the first rows of `x` and `y`."""
    x, y = x[:KERNEL_ROWS], y[:KERNEL_ROWS]
    factor = cho_factor(_kernel(x, x) + NUGGET * np.eye(len(x)))
    return _kernel(new, x) @ cho_solve(factor, y - y.mean()) + y.mean()


def _kernel(a: Floats, b: Floats) -> Floats:
    squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    distance = np.sqrt(squares.clip(0).astype(np.float32) / a.shape[1])
    return np.exp(distance / -LENGTH).astype(float) + 1


def _kernel_error(x: Floats, y: Floats, helds: list[np.ndarray]) -> float:
    """A fold's held-out residuals are (K⁻¹)ₕₕ⁻¹ (K⁻¹ y)ₕ, so one inverse serves all the folds."""
    upper = dpotri(dpotrf(_kernel(x, x) + NUGGET * np.eye(len(x)))[0])[0]
    inverse = upper + upper.T - np.diag(upper.diagonal())
    weights = inverse @ (y - y.mean())
    residuals = [np.linalg.solve(inverse[held][:, held], weights[held]) for held in helds]
    return float(np.abs(np.concatenate(residuals)).mean())


def _log_loss(x: Floats, one_hot: Floats, helds: list[np.ndarray]) -> float:
    """At the best of a few temperatures, and capped: LDA is too sure of itself on a new cell."""
    fits = [discriminant(x[~held], one_hot[~held]) for held in helds]
    logits = np.vstack([x[held] @ fit[0] + fit[1] for held, fit in zip(helds, fits, strict=True)])
    truth = np.vstack([one_hot[held] for held in helds])
    logs = (log_softmax(gain * logits, axis=1).clip(-6) for gain in (1, 0.5, 0.25, 0.1))
    return min(float(-(truth * log_p).sum(axis=1).mean()) for log_p in logs)
