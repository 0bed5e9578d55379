"""The model that parts a spectrum into its ohmic resistance, leads, peaks and tail.

Z = R + sL + (sL′)^α + R′ sτ′ / (1 + sτ′) + D s² ± Σ Rₖ / (1 + (sτₖ)^αₖ) + 1 / (Q s^α)

The first line of terms is no relaxation: an ideal inductance, two kinds of lossy one, and a delay
in the instrument. Each peak of γ is a ZARC, and the tail is a blocking capacitance when α is 1.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from eisdl.analysis.drt.grid import tau_s
from eisdl.analysis.drt.problem import Sweeps
from eisdl.circuits.circuit import Circuit
from eisdl.circuits.elements import ELEMENTS, Element, depressed_arc
from eisdl.circuits.formula import Term
from eisdl.circuits.parser import Group, Leaf
from eisdl.fitting.physical_prior import least_real, ohmic_room
from eisdl.fitting.problem import Penalty
from eisdl.spectra import Floats

_DECADE = float(np.log(10))
# ln of the size of a part that is switched off.
OFF = -30.0
# A ZARC's τ stays this close to the top of its peak, in ln τ.
_NEAR_TOP = 0.5 * _DECADE


def _lossy(s: Term, size: Term, alpha: Term) -> Term:
    return size * s**alpha


def _shunted(s: Term, r: Term, tau: Term) -> Term:
    return r * s * tau / (1 + s * tau)


def _delay(s: Term, size: Term) -> Term:
    return size * s * s


def _tail(s: Term, size: Term, alpha: Term) -> Term:
    return size / s**alpha


def _loop(s: Term, r: Term, tau: Term, gamma: Term) -> Term:
    return -1 * depressed_arc(s, r, tau, gamma)


# The solver reads no unit here but `exponent`. Every element's first parameter is its size.
_SERIES = (
    ELEMENTS["R"],
    ELEMENTS["L"],
    Element("Lossy", ("1", "exponent"), _lossy),
    Element("Shunted", ("ohm", "s"), _shunted),
    Element("Delay", ("1",), _delay),
    Element("Tail", ("1", "exponent"), _tail),
)
_LOOP = Element("Loop", ELEMENTS["Zarc"].units, _loop)
# Positions among the coordinates. The ZARCs follow, with three each: ln R, ln τ and the exponent.
OHMIC, LOSSY_LEADS, DELAY, TAIL, TAIL_EXPONENT = 0, (2, 4), 6, 7, 8
FIRST_ZARC = 9


class Zarcs(NamedTuple):
    """(N, K) each: where to start, and the range of ln τ. An empty place has `log_r` of `OFF`."""

    log_r: Floats
    log_tau: Floats
    exponent: Floats
    log_tau_low: Floats
    log_tau_high: Floats

    @classmethod
    def at_tops(cls, log_r: Floats, log_tau: Floats, exponent: Floats) -> "Zarcs":
        return cls(log_r, log_tau, exponent, log_tau - _NEAR_TOP, log_tau + _NEAR_TOP)


class Box(NamedTuple):
    """(N, P) each: the solver's coordinates to start from, and their bounds."""

    start: Floats
    lower: Floats
    upper: Floats


@cache
def circuit_of(arcs: int, loops: int) -> Circuit:
    leaves, first = [], 0
    for number, element in enumerate([*_SERIES, *[ELEMENTS["Zarc"]] * arcs, *[_LOOP] * loops]):
        positions = range(first, first := first + len(element.units))
        leaves.append(Leaf(f"{element.name}{number}", element, positions))
    return Circuit(Group(False, tuple(leaves)))


def ends(sweeps: Sweeps) -> tuple[Floats, Floats]:
    """(N,) each: ln ω at the bottom and the top of the band, in the units of `Sweeps`."""
    log_omega = np.broadcast_to(np.log(sweeps.omega), sweeps.z.shape)
    return log_omega[:, 0], log_omega.max(axis=1)


def past_the_band(sweeps: Sweeps) -> Zarcs:
    """Two arcs that the band may cut off. The fast one needs a sweep that ends capacitive."""
    bottom, top = ends(sweeps)
    at_bottom, at_top = sweeps.z[:, 0], _at_top(sweeps)
    fast = np.where(at_top.imag < 0, np.log(np.abs(at_top.imag) + 1e-12), OFF)
    log_r = np.c_[fast, np.log(np.abs(at_bottom.imag) + 1e-12) - 1]
    edges = np.c_[-top, -bottom]
    far = edges + 2 * _DECADE * np.array([-1, 1])
    start = edges + 0.3 * _DECADE * np.array([-1, 1])
    return Zarcs(log_r, start, np.full_like(edges, 0.85), np.fmin(edges, far), np.fmax(edges, far))


def box(sweeps: Sweeps, zarcs: Zarcs) -> Box:
    bottom, top = ends(sweeps)
    least = least_real(sweeps.z)
    ohmic, room = np.log(least.real), ohmic_room(least)
    at_top = _at_top(sweeps)
    coil = np.log(np.maximum(at_top.imag, 0.01 * np.abs(at_top)))
    tail = np.log(np.abs(sweeps.z[:, 0].imag) + 1e-12)
    # A tail is a straight line, at an angle of α times 90°.
    slope = np.clip(-np.angle(sweeps.z[:, 0] - sweeps.z[:, 2]) / (np.pi / 2), 0.4, 1)
    columns: list[tuple[Any, Any, Any]] = [
        # A delay can pull Z′ a little below the ohmic resistance.
        (ohmic - room / 4, ohmic - 4 * room, ohmic + 0.15),
        (coil - top - 0.5, OFF, -OFF),
        (coil - 0.85 * top - 1, OFF, -OFF),
        (0.85, 0.6, 1.0),
        (coil - 1, OFF, -OFF),
        (-top - 0.5, -top - _DECADE, -top + 2 * _DECADE),
        (coil - 2 * top - 4, OFF, -OFF),
        (tail + slope * bottom - 0.3, OFF, -OFF),
        (slope, 0.3, 1.0),
    ]
    for log_r, log_tau, exponent, low, high in zip(*(x.T for x in zarcs), strict=True):
        columns += [(log_r, OFF, -OFF), (log_tau, low, high)]
        columns.append((exponent, 0.4, 1.0))
    table = np.empty((3, len(bottom), len(columns)))
    for position, column in enumerate(columns):
        for row, value in zip(table, column, strict=True):
            row[:, position] = value
    return Box(*table)


def ohmic_prior(sweeps: Sweeps, size: int, numbers: Floats) -> Penalty:
    """It lies a little below the least Z′. A lossy lead and a fast arc could else share it out."""
    least = least_real(sweeps.z)
    room = ohmic_room(least)
    slopes, targets = np.zeros((len(least), size, size)), np.zeros((len(least), size))
    slopes[:, OHMIC, OHMIC] = 2 / room
    targets[:, OHMIC] = (np.log(least.real) - room / 3) * 2 / room
    return Penalty.of(slopes, targets, numbers)


def in_the_leads(sweeps: Sweeps, gamma: Floats) -> np.ndarray:
    """(N, T) where a peak of γ is no relaxation, if the sweep ends inductive.

    A negative one in that part of the band is lossy inductance. Any at its very top is a delay.
    """
    capacitive = sweeps.measured & (sweeps.z.imag < 0)
    crossing = np.max(sweeps.omega * capacitive, axis=1, keepdims=True)
    limit = np.where(gamma < 0, crossing, sweeps.omega.max(axis=1, keepdims=True)) / 3
    corner = 1 / tau_s(np.arange(gamma.shape[1]))
    return (_at_top(sweeps).imag > 0)[:, None] & (corner > limit)


def log_tau_of(nodes: np.ndarray) -> Floats:
    """In the units of `Sweeps`, for nodes counted from its first."""
    return np.log(tau_s(nodes))


def _at_top(sweeps: Sweeps) -> np.ndarray:
    return sweeps.z[np.arange(len(sweeps.z)), sweeps.measured.sum(axis=1) - 1]
