"""The linear Kramers-Kronig fit (Schönleber et al., 2014), for many spectra at once.

Z(ω) = R₀ + Σₖ Rₖ / (1 + jωτₖ) + jωL + 1 / (jωC) obeys the Kramers-Kronig relations for any
coefficients. With the τₖ fixed, log-spaced from 1/ω_max to 1/ω_min, it is linear in them, and is
fitted to both parts of Z by least squares with weights 1/|Z|.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from eisdl.fitting.kernel import kramers_kronig
from eisdl.spectra import Complexes, Floats, Spectra

# Relative to a unit diagonal. It matters only where close time constants make the fit singular.
_RIDGE = 1e-14
MIN_FREQUENCIES = 5
MAX_ELEMENTS = 200
# A residual this small is no reason to add an element.
_RESIDUAL_FLOOR = 1e-5
# The search's time constants reach this factor past each end of the sweep.
TAU_MARGIN = 2.0
_POINTS_PER_BATCH = 60_000
_VALUES_PER_SOLVE = 2_000_000

Counts = NDArray[np.int64]


@dataclass(frozen=True)
class LinKKFit:
    """With `elements=None`, each spectrum gets the number of RC elements with the least BIC."""

    elements: int | None = None
    inductance: bool = True
    capacitance: bool = True

    def design_matrix(self, frequency_hz: Floats, elements: int) -> Floats:
        """(N, 2F, coefficients): each term's real parts above its imaginary parts."""
        # A fixed number gives the published test. The search reaches an octave past the sweep,
        # without which a valid arc that the sweep cuts off would fail.
        margin = TAU_MARGIN if self.elements is None else 1.0
        low = np.nanmin(frequency_hz, axis=1, keepdims=True)
        high = np.nanmax(frequency_hz, axis=1, keepdims=True)
        frequency = np.where(np.isnan(frequency_hz), low, frequency_hz)
        corner_hz = low / margin * (high / low * margin**2) ** np.linspace(0, 1, elements)
        omega_tau = frequency[:, :, None] / corner_hz[:, None, :]
        arc = 1 / (1 + omega_tau**2)
        zero = np.zeros_like(frequency)
        real, imag = [arc, zero + 1], [-omega_tau * arc, zero]
        series = (self.inductance, frequency / high), (self.capacitance, -low / frequency)
        for wanted, reactance in series:
            if wanted:
                real.append(zero)
                imag.append(reactance)
        return np.concatenate([np.dstack(real), np.dstack(imag)], axis=1)

    def residuals(self, frequency_hz: Floats, z_ohm: Complexes, elements: int) -> Complexes:
        """(N, F) values of (Z − Z_fit) / |Z|, which are zero at NaN padding.

        `z_ohm` is (N, F), and `frequency_hz` is (N, F), or (1, F) for a shared grid.
        """
        basis = self.design_matrix(frequency_hz, elements)
        modulus = np.abs(z_ohm)
        weight = np.nan_to_num(np.nanmax(modulus, axis=1, keepdims=True) / modulus)
        weight = np.hstack([weight, weight])
        target = np.nan_to_num(np.hstack([z_ohm.real / modulus, z_ohm.imag / modulus]))
        size = basis.shape[2]
        if len(basis) == 1 and len(z_ohm) > size:
            # On a shared grid, all the normal matrices come from one matrix product.
            products = (basis[0, :, :, None] * basis[0, :, None, :]).reshape(-1, size * size)
            normal = (weight**2 @ products).reshape(-1, size, size)
        else:
            weighted = basis * weight[:, :, None]
            normal = weighted.mT @ weighted
        diagonal = np.arange(size)
        normal[:, diagonal, diagonal] *= 1 + _RIDGE
        right = ((weight * target)[:, None, :] @ basis).mT
        real, imag = np.hsplit(target - weight * (basis @ _solve(normal, right))[..., 0], 2)
        return real + 1j * imag

    def batches(self, spectra: Spectra) -> Iterator[tuple[Floats, Complexes]]:
        """Spectra with their points in ascending frequency, and one grid where they share it."""
        step = max(_POINTS_PER_BATCH // spectra.z_ohm.shape[1], 1)
        for start in range(0, len(spectra), step):
            frequency = spectra.frequency_hz[start : start + step]
            z = spectra.z_ohm[start : start + step]
            if spectra.shared_grid_hz is not None or (frequency == frequency[0]).all():
                order = np.argsort(frequency[0], kind="stable")
                yield frequency[:1, order], z.take(order, axis=1)
            else:
                order = np.argsort(frequency, axis=1, kind="stable")
                yield np.take_along_axis(frequency, order, 1), np.take_along_axis(z, order, 1)

    def fit(self, frequency_hz: Floats, z: Complexes) -> tuple[Counts, Complexes]:
        """Each spectrum's number of elements (0 if it cannot be tested) and its residuals."""
        distinct = distinct_frequencies(frequency_hz)
        most = most_elements(frequency_hz) if self.elements is None else distinct
        most = np.where(distinct >= MIN_FREQUENCIES, most, 0)
        found = None
        if self.elements is None and self.inductance and self.capacitance and most.any():
            x = TAU_MARGIN * frequency_hz / frequency_hz[:, :1]
            found = kramers_kronig.search(x, z, most, TAU_MARGIN, _RESIDUAL_FLOOR)
        if found is None:
            chosen, best = np.zeros(len(z), np.int64), np.zeros_like(z)
            for_numpy = np.arange(len(z))
        else:
            chosen, best, expected = found
            # The kernel ranks by a difference of large sums. Where rounding has spoilt that, it
            # disagrees with the residuals, and NumPy decides.
            squares = sum_of_squares(best)
            tolerance = 1e-3 * (squares + z.shape[1] * _RESIDUAL_FLOOR**2)
            agrees = np.abs(squares - expected) <= tolerance
            for_numpy = np.flatnonzero(~agrees | (chosen == 0))
        width = z.shape[1]
        step = max(_VALUES_PER_SOLVE // (2 * width * (self.elements or min(width, 30))), 1)
        for start in range(0, len(for_numpy), step):
            rows = for_numpy[start : start + step]
            grids = [0] if len(frequency_hz) == 1 else rows
            chosen[rows], best[rows] = self._try_each(frequency_hz[grids], z[rows], most[grids])
        return chosen, best

    def _try_each(
        self, frequency_hz: Floats, z: Complexes, most: Counts
    ) -> tuple[Counts, Complexes]:
        """As `fit`, in NumPy: up to `most` elements, by BIC = n ln(variance) + elements ln n."""
        most = np.where((z == 0).any(axis=1), 0, most)
        values = 2 * np.count_nonzero(~np.isnan(z), axis=1)
        chosen, best = np.zeros(len(z), dtype=np.int64), np.zeros_like(z)
        least_bic = np.full(len(z), np.inf)
        for count in [self.elements] if self.elements else range(1, most.max() + 1):
            if not len(rows := np.flatnonzero(most >= count)):
                continue
            grid = frequency_hz if len(frequency_hz) == 1 else frequency_hz[rows]
            residual = self.residuals(grid, z[rows], count)
            n = values[rows]
            variance = sum_of_squares(residual) / n + _RESIDUAL_FLOOR**2
            bic = n * np.log(variance) + count * np.log(n)
            better = bic < least_bic[rows]
            rows = rows[better]
            chosen[rows], best[rows], least_bic[rows] = count, residual[better], bic[better]
        return chosen, best


def sum_of_squares(residual: Complexes) -> Floats:
    parts = np.ascontiguousarray(residual).view(np.float64)
    return np.einsum("nf,nf->n", parts, parts)


def most_elements(frequency_hz: Floats) -> Counts:
    """The end of the search for ascending (N, F) grids: 3 a decade, and no more than the points.

    More would start to follow drift as well.
    """
    span = np.fmax.reduce(frequency_hz, axis=1) / frequency_hz[:, 0]
    limit = np.minimum(distinct_frequencies(frequency_hz), MAX_ELEMENTS)
    return np.fmin(3 * np.log10(span) + 3, limit).astype(np.int64)


def distinct_frequencies(frequency_hz: Floats) -> Counts:
    return 1 + np.count_nonzero(np.diff(frequency_hz) > 0, axis=1)


def _solve(normal: Floats, right: Floats) -> np.ndarray:
    try:
        return np.linalg.solve(normal, right)
    except np.linalg.LinAlgError:
        if len(normal) > 1:
            return np.concatenate(
                [_solve(a[None], b[None]) for a, b in zip(normal, right, strict=True)]
            )
        # Rounding has cancelled the ridge, as it can where the points crowd into one decade.
        scale = 1 / np.sqrt(normal[0].diagonal()[:, None] + 1e-300)
        return (scale * np.linalg.lstsq(scale * normal[0] * scale.T, scale * right[0])[0])[None]
