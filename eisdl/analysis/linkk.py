"""The linear Kramers-Kronig fit (Schönleber et al., 2014), for many spectra at once.

Z(ω) = R₀ + Σₖ Rₖ / (1 + jωτₖ) + jωL + 1 / (jωC) obeys the Kramers-Kronig relations for any
coefficients. With the τₖ fixed, log-spaced from 1/ω_max to 1/ω_min, it is linear in them, and is
fitted to both parts of Z by least squares with weights 1/|Z|.
"""

import numpy as np

from eisdl.spectra import Complexes, Floats

# Relative to a unit diagonal. It matters only where close time constants make the fit singular.
_RIDGE = 1e-14


def residuals(
    frequency_hz: Floats,
    z_ohm: Complexes,
    elements: int,
    *,
    inductance: bool = True,
    capacitance: bool = True,
    margin: float = 1.0,
) -> Complexes:
    """(N, F) values of (Z − Z_fit) / |Z|, which are zero at NaN padding.

    `z_ohm` is (N, F), and `frequency_hz` is (N, F), or (1, F) for a shared grid. The time
    constants reach a factor of `margin` past each end of the sweep.
    """
    basis = _basis(frequency_hz, elements, inductance, capacitance, margin)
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
    real, imag = np.hsplit(target - weight * (basis @ np.linalg.solve(normal, right))[..., 0], 2)
    return real + 1j * imag


def _basis(
    frequency_hz: Floats, elements: int, inductance: bool, capacitance: bool, margin: float
) -> Floats:
    """(N, 2F, coefficients): each term's real parts above its imaginary parts."""
    low = np.nanmin(frequency_hz, axis=1, keepdims=True)
    high = np.nanmax(frequency_hz, axis=1, keepdims=True)
    frequency = np.where(np.isnan(frequency_hz), low, frequency_hz)
    corner_hz = low / margin * (high / low * margin**2) ** np.linspace(0, 1, elements)
    omega_tau = frequency[:, :, None] / corner_hz[:, None, :]
    arc = 1 / (1 + omega_tau**2)
    zero = np.zeros_like(frequency)
    real, imag = [arc, zero + 1], [-omega_tau * arc, zero]
    for wanted, reactance in ((inductance, frequency / high), (capacitance, -low / frequency)):
        if wanted:
            real.append(zero)
            imag.append(reactance)
    return np.concatenate([np.dstack(real), np.dstack(imag)], axis=1)
