"""Z = R∞ + jωL + ∫ γ / (1 + jωτ) d ln τ as weighted least squares, and a Gaussian prior on γ."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from eisdl.analysis.drt.grid import Basis, Counts, basis_of, extent, place, tau_s
from eisdl.spectra import Complexes, Floats, Spectra

# Relative to the diagonal. It lets a spectrum have fewer values than there are poles.
RIDGE = 1e-13
# A batch of this many spectra or points hides Python's overhead, in little memory.
_BATCH, _BATCH_POINTS = 200, 20_000


@dataclass(frozen=True, eq=False)
class Sweeps:
    """N spectra whose grids have one length, with points in ascending frequency.

    `omega` is (N, F), or (1, F) if shared, in units of 1 / τ at the `first` node. `z` is in units
    of `unit_ohm`. Arrays of shape (N, 2F) hold real parts, then imaginary parts.
    """

    first: Counts
    basis: Basis
    omega: Floats
    z: Complexes
    measured: np.ndarray
    unit_ohm: Floats

    @classmethod
    def of(cls, spectra: Spectra) -> Self:
        order = np.argsort(spectra.frequency_hz, axis=1, kind="stable")[:, : spectra.n_points.max()]
        frequency = np.take_along_axis(spectra.frequency_hz, order, 1)
        z = np.take_along_axis(spectra.z_ohm, order, 1)
        measured = ~np.isnan(frequency)
        frequency = np.where(measured, frequency, frequency[:, :1])
        z = np.where(measured, z, z[:, :1])
        first, count = extent(frequency[:, 0], frequency.max(axis=1))
        omega = 2 * np.pi * frequency * tau_s(first)[:, None]
        unit = np.abs(z).max(axis=1, keepdims=True)
        omega = omega[:1] if (omega == omega[0]).all() else omega
        return cls(first, basis_of(int(count[0])), omega, z / unit, measured, unit)

    def __getitem__(self, rows: np.ndarray) -> "Sweeps":
        omega = self.omega if len(self.omega) == 1 else self.omega[rows]
        rest = self.z[rows], self.measured[rows], self.unit_ohm[rows]
        return Sweeps(self.first[rows], self.basis, omega, *rest)

    @cached_property
    def parts(self) -> Floats:
        return np.hstack([self.z.real, self.z.imag])

    @cached_property
    def used(self) -> np.ndarray:
        return np.tile(self.measured, 2)

    @cached_property
    def past_band(self) -> tuple[Floats, Floats]:
        """(N, T) each: how many nodes a node lies past the fast end, and past the slow end."""
        nodes = np.arange(len(self.basis.widths)) + np.zeros((len(self.z), 1))
        ends = place(self.omega / (2 * np.pi))
        return ends.min(axis=1, keepdims=True) - nodes, nodes - ends[:, :1]

    @cached_property
    def in_band(self) -> np.ndarray:
        return np.maximum(*self.past_band) <= 0.5

    @cached_property
    def _arcs(self) -> tuple[Floats, Floats]:
        return _arcs(self.omega, tau_s(np.arange(len(self.basis.widths))))

    @cached_property
    def _columns(self) -> Floats:
        """(N or 1, 2F, M + 3): R∞, L, the poles, and room for the data."""
        real, imag = _arcs(self.omega, self.basis.poles)
        zero = np.zeros_like(self.omega)
        return np.hstack(
            [np.dstack([zero + 1, zero, real, zero]), np.dstack([zero, self.omega, imag, zero])]
        )

    def near(self, values: Floats) -> Floats:
        """(N, K, F) to (N, K, T): sums over the points, weighted by their nearness to each node."""
        return (values * self.measured[:, None]) @ self._arcs[1] ** 2

    def reduce(self, weights: Floats) -> "Problem":
        """`weights` (N, 2F) are 1 / the sd of each value, and 0 leaves it out."""
        weights = weights * self.used
        rows = self._columns * weights[:, :, None]
        # Without the part that R∞ will take, the data lose fewer digits to rounding.
        offset = self.z.real.min(axis=1)
        rows[:, :, -1] = weights * (self.parts - offset[:, None] * self._columns[:, :, 0])
        normal = rows.mT @ rows
        diagonal = np.einsum("nii->ni", normal)
        diagonal += RIDGE * diagonal + 1e-30
        upper = np.linalg.cholesky(normal).mT
        series = upper[:, :2].copy()
        series[:, 0, -1] += offset * series[:, 0, 0]
        return Problem(
            upper[:, 2:-1, 2:-1].copy(), upper[:, 2:-1, -1].copy(), upper[:, -1, -1] ** 2, series
        )

    def rebuild(self, problem: "Problem", gamma: Floats) -> tuple[Floats, Complexes]:
        """(N, 2) R∞ and L that go best with γ, and the (N, F) impedances of all three."""
        rows = problem.series
        rest = rows[:, :, -1] - times(rows[:, :, 2:-1], gamma @ self.basis.to_poles)
        series = np.linalg.solve(rows[:, :, :2], rest[..., None])[..., 0]
        real, imag = (times(part, gamma * self.basis.widths) for part in self._arcs)
        return series, series[:, :1] + real + 1j * (series[:, 1:] * self.omega + imag)


class Problem(NamedTuple):
    """With R∞ and L at their best, χ² = ‖data − factor @ the poles' resistances‖² + rest."""

    factor: Any  # (N, M, M)
    data: Any  # (N, M)
    rest: Any = None  # (N,)
    series: Any = None  # (N, 2, M + 3): the rows of the triangular system that give R∞ and L


class Posterior(NamedTuple):
    gamma: Any  # (N, T)
    pull: Any  # (N, T): −½ the gradient of χ² by γ
    misfit: Any  # (N,): χ² less `rest`


def signal_covariance(problem: Problem, basis: Basis, variance: Any) -> Any:
    """(N, M, M): the covariance that bumps of (N, J) variances give the data."""
    factor = problem.factor
    return factor @ (variance @ basis.products).reshape(factor.shape) @ factor.mT


def _residual(problem: Problem, basis: Basis, gap: Floats, variance: Floats) -> Floats:
    covariance = signal_covariance(problem, basis, variance)
    np.einsum("nii->ni", covariance)[:] += 1
    return np.linalg.solve(covariance, gap[..., None])[..., 0]


def condition(
    problem: Problem, basis: Basis, mean: Any, variance: Any, residual: Callable = _residual
) -> Posterior:
    """The mean of γ given the spectrum, if before it γ = mean + Σⱼ N(0, varianceⱼ) bumpⱼ.

    With a `residual` written for torch, the arrays may be tensors.
    """
    gap = problem.data - times(problem.factor, mean @ basis.to_poles)
    left = residual(problem, basis, gap, variance)
    pull = times(problem.factor.mT, left)
    gamma = mean + (variance * (pull @ basis.bump_poles.T)) @ basis.bumps
    return Posterior(gamma, pull @ basis.to_poles.T, (left * left).sum(1))


def times(matrices: Any, vectors: Any) -> Any:
    return (matrices @ vectors[..., None])[..., 0]


def batches(spectra: Spectra, rows: np.ndarray) -> Iterator[np.ndarray]:
    """These rows, in groups that can make one `Sweeps`."""
    frequency, points = spectra.frequency_hz[rows], spectra.n_points[rows]
    low = np.fmin.reduce(frequency, axis=1)
    count = extent(low, np.fmax.reduce(frequency, axis=1))[1]
    order = np.lexsort((np.nansum(frequency, axis=1), low, points, count))
    kinds = np.c_[count, np.log2(points).astype(int)][order]
    for group in np.split(order, 1 + np.flatnonzero(np.diff(kinds, axis=0).any(axis=1))):
        if len(group):
            most = np.clip(_BATCH_POINTS // points[group].max(), 1, _BATCH)
            yield from np.array_split(rows[group], -(-len(group) // most))


def _arcs(omega: Floats, tau: Floats) -> tuple[Floats, Floats]:
    """The parts of 1 / (1 + jωτ)."""
    imag = omega[:, :, None] * -tau
    real = 1 / (1 + imag * imag)
    imag *= real
    return real, imag
