"""Each spectrum's noise, from the spectrum alone. Variances are (N, 2F), as in `Sweeps`."""

import numpy as np

from eisdl.analysis.drt.problem import Sweeps
from eisdl.spectra import Complexes, Floats

# No spectrum counts as more exact than this, which is about the error of the poles.
_LEAST_NOISE = 2e-4
# A residual past this many sd is taken for an outlier.
_OUTLIER = 3.5
# With this many values, the fitted variances and those in proportion to |Z|² count alike.
_EVEN_COUNT = 30
_UPDATES = 5


def least_variance(sweeps: Sweeps) -> Floats:
    modulus = np.abs(sweeps.z)
    # Where R∞ is most of |Z|, the arcs set the scale.
    extent = np.abs(sweeps.z - sweeps.z[:, :1]).max(axis=1, keepdims=True)
    return np.tile(_LEAST_NOISE * np.minimum(modulus, extent + 1e-3 * modulus), 2) ** 2


def first_variance(sweeps: Sweeps) -> Floats:
    """Up to a factor: |Z|², and more where the points scatter by several percent of it."""
    bends = np.abs(np.diff(sweeps.z, 2)) * sweeps.measured[:, 2:]
    bends = np.pad(bends, ((0, 0), (3, 3)))
    scatter = sum(bends[:, shift : shift + sweeps.z.shape[1]] for shift in range(5)) / 5
    return np.tile(np.abs(sweeps.z) ** 2 + (10 * scatter) ** 2, 2)


def fitted_variance(sweeps: Sweeps, z_fit: Complexes, least: Floats) -> Floats:
    """a + b |Z|² + c (the part itself)², by maximum likelihood from a fit's residuals."""
    parts, used = np.hstack([z_fit.real, z_fit.imag]), sweeps.used
    squares = (sweeps.parts - parts) ** 2 + least
    modulus = np.tile(np.abs(z_fit) ** 2, 2) + squares
    count = used.sum(axis=1, keepdims=True)
    proportional = modulus * (used * squares / modulus).sum(axis=1, keepdims=True) / count
    uniform = np.broadcast_to(proportional.min(axis=1, keepdims=True), parts.shape)
    terms = np.stack([uniform, proportional, proportional * parts**2 / modulus], axis=1)
    shares = np.full((len(parts), 1, 3), 0.4)
    for _ in range(_UPDATES):
        precision = used / ((shares @ terms)[:, 0] + least)
        surprise = np.minimum(squares * precision, _OUTLIER**2)
        shares *= ((terms @ (surprise * precision)[..., None]) / (terms @ precision[..., None])).mT
    fitted_weight = count**2 / (count**2 + _EVEN_COUNT**2)
    variance = proportional * (((shares @ terms)[:, 0] + least) / proportional) ** fitted_weight
    return np.where(squares > _OUTLIER**2 * variance, squares, variance)
