"""The grid of time constants, and the matrices that depend only on its length.

Node k is τ = 10^(k / 10) s for every spectrum, so that spectra can be compared node by node.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eisdl.spectra import Floats

Counts = NDArray[np.int64]

PER_DECADE = 10
STEP = np.log(10) / PER_DECADE
# The least number of nodes past each end of the band. A diffusion tail needs the more room.
FAST_MARGIN, SLOW_MARGIN = 10, 16
# A grid's length is a multiple of this.
PATCH = 4
# The prior is a sum of Gaussian bumps: the nodes between those of a kind, and their sd in ln τ.
BUMPS = ((1, 0.2), (2, 0.5), (4, 1.2))


def place(frequency_hz: Floats) -> Floats:
    """The number of the node at τ = 1 / ω, with its fraction."""
    return -np.log(2 * np.pi * frequency_hz) / STEP


def extent(low_hz: Floats, high_hz: Floats) -> tuple[Counts, Counts]:
    """The first node and the number of nodes, for each band."""
    first = np.floor(place(high_hz)) - FAST_MARGIN
    count = np.ceil(place(low_hz)) + SLOW_MARGIN + 1 - first
    return first.astype(np.int64), PATCH * np.ceil(count / PATCH).astype(np.int64)


def tau_s(nodes: Any) -> Floats:
    return 10.0 ** (nodes / PER_DECADE)


class Basis(NamedTuple):
    """For T nodes, M poles and J bumps. Time constants are in units of the first node's.

    Within the band, about four RC elements a decade (the poles) can stand in for all the nodes.
    So the linear algebra has size M, whatever the number of points.
    """

    widths: Any  # (T,) in ln τ, by the trapezoid rule
    poles: Any  # (M,)
    to_poles: Any  # (T, M): γ to the poles' resistances
    centres: Any  # (J,) the node of each bump
    bumps: Any  # (J, T)
    bump_poles: Any  # (J, M)
    products: Any  # (J, M²): the bumps' variances to the poles' covariance
    blur: Any  # (T, T), over about one node
    spread: Any  # (T, T), over about a decade


@lru_cache(maxsize=32)
def basis_of(count: int) -> Basis:
    nodes = np.arange(count)
    widths = np.where((nodes == 0) | (nodes == count - 1), STEP / 2, STEP)
    fast, slow = FAST_MARGIN, count - 1 - SLOW_MARGIN
    inner = np.linspace(fast - 2, slow + 2, round((slow - fast + 4) / 2.5) + 1)
    poles = tau_s(np.r_[0.5, 4.5, inner, slow + 5.5, slow + 10, slow + 15])
    omega = 1 / tau_s(np.arange(fast, slow + 0.1, 0.5))
    to_poles = widths[:, None] * _stand_ins(tau_s(nodes), poles, omega)

    def bell(centres: Counts, sd: float) -> Floats:
        exponent = 0.5 * ((nodes - centres[:, None]) * STEP / sd) ** 2
        # Far values are cut to zero, since subnormal numbers would slow every product down.
        return np.where(exponent < 30, np.exp(-exponent.clip(max=30)), 0)

    centres = [nodes[gap // 2 :: gap] for gap, _ in BUMPS]
    bumps = np.vstack([bell(at, sd) for at, (_, sd) in zip(centres, BUMPS, strict=True)])
    bump_poles = bumps @ to_poles
    products = (bump_poles[:, :, None] * bump_poles[:, None, :]).reshape(len(bumps), -1)
    blur, spread = (x / x.sum(axis=0) for x in (bell(nodes, 0.16), bell(nodes, 0.8)))
    return Basis(
        widths, poles, to_poles, np.concatenate(centres), bumps, bump_poles, products, blur, spread
    )


def _stand_ins(tau: Floats, poles: Floats, omega: Floats) -> Floats:
    """(T, M): the resistances at the poles that match each node's 1 / (1 + jωτ).

    They minimise the relative error, so that a large slow arc does not swamp a small fast one.
    """
    arcs = 1 / (1 + 1j * omega[:, None] * poles)
    plain, weighted = ((x.conj().T @ x).real for x in (arcs, omega[:, None] * arcs))
    normal = plain + tau[:, None, None] ** 2 * weighted
    right = arcs.real.sum(axis=0) - tau[:, None] * (omega @ arcs.imag)
    return np.linalg.solve(normal * (1 + 1e-15 * np.eye(len(poles))), right[..., None])[..., 0]
