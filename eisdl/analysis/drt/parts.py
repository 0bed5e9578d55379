"""The model that parts a spectrum into its ohmic resistance, leads, peaks and tail.

Z = (R + sL) exp(sT) + (sL′)^α + R′ sτ′ / (1 + sτ′) ± Σ Rₖ / (1 + (sτₖ)^αₖ) + 1 / (Q s^α)

The first three terms are no relaxation: R and L with the instrument's delay T, to third order, and
two kinds of lossy inductance. Each peak of γ is a ZARC, and the tail is a blocking capacitance when
α is 1.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from eisdl.analysis.drt.grid import PER_DECADE, tau_s
from eisdl.analysis.drt.problem import Sweeps
from eisdl.circuits.circuit import Circuit
from eisdl.circuits.elements import ELEMENTS, Element, depressed_arc
from eisdl.circuits.formula import Term
from eisdl.circuits.parser import Group, Leaf
from eisdl.fitting.physical_prior import ohmic_room
from eisdl.fitting.problem import Penalty
from eisdl.spectra import Complexes, Floats

_DECADE = float(np.log(10))
# ln of the size of a part that is switched off.
OFF = -30.0


def _lossy(s: Term, size: Term, alpha: Term) -> Term:
    return size * s**alpha


def _shunted(s: Term, r: Term, tau: Term) -> Term:
    return r * s * tau / (1 + s * tau)


def _delayed(s: Term, r: Term, inductance: Term, delay: Term) -> Term:
    turn = s * delay
    return (r + s * inductance) * (1 + turn * (1 + turn / 2 * (1 + turn / 3)))


def _tail(s: Term, size: Term, alpha: Term) -> Term:
    return size / s**alpha


def _loop(s: Term, r: Term, tau: Term, gamma: Term) -> Term:
    return -1 * depressed_arc(s, r, tau, gamma)


# The solver reads no unit here but `exponent`. Every element's first parameter is its size.
_SERIES = (
    Element("Delayed", ("ohm", "H", "s"), _delayed),
    Element("Lossy", ("1", "exponent"), _lossy),
    Element("Shunted", ("ohm", "s"), _shunted),
    Element("Tail", ("1", "exponent"), _tail),
)
_LOOP = Element("Loop", ELEMENTS["Zarc"].units, _loop)
# Positions among the coordinates. The ZARCs follow, with three each: ln R, ln τ and the exponent.
OHMIC, DELAY, LOSSY_LEADS, TAIL, TAIL_EXPONENT = 0, 2, (3, 5), 7, 8
FIRST_ZARC = 9


class Zarcs(NamedTuple):
    """(N, K) each: starts and bounds. An empty place has a `log_r` of `OFF`."""

    log_r: Floats
    log_r_high: Floats
    log_tau: Floats
    log_tau_low: Floats
    log_tau_high: Floats
    exponent: Floats


@cache
def circuit_of(arcs: int, loops: int) -> Circuit:
    leaves, first = [], 0
    for number, element in enumerate([*_SERIES, *[ELEMENTS["Zarc"]] * arcs, *[_LOOP] * loops]):
        last = first + len(element.units)
        leaves.append(Leaf(f"{element.name}{number}", element, range(first, last)))
        first = last
    return Circuit(Group(False, tuple(leaves)))


def least_point(sweeps: Sweeps, weight: Floats) -> Complexes:
    """(N,) the point of least Z′ above the highest arc's apex, where no loop has begun.

    `weight` (N, F) is 1 / the noise, which must not pick the point.
    """
    z = sweeps.z
    fast = (
        np.arange(z.shape[1]) >= np.where(sweeps.measured, z.imag, np.inf).argmin(axis=1)[:, None]
    )
    most = np.abs(z.real) + 3 / np.maximum(weight, 1e-12)
    point = z[np.arange(len(z)), np.where(fast & sweeps.measured, most, np.inf).argmin(axis=1)]
    return np.maximum(np.abs(point.real), 1e-3 * np.abs(point)) + 1j * point.imag


def ends(sweeps: Sweeps) -> tuple[Floats, Floats]:
    """(N,) each: ln ω at the bottom and the top of the band, in the units of `Sweeps`."""
    log_omega = np.broadcast_to(np.log(sweeps.omega), sweeps.z.shape)
    return log_omega[:, 0], log_omega.max(axis=1)


def spare_arcs(sweeps: Sweeps, gamma: Floats) -> Zarcs:
    """Two arcs with no peak of their own: a shoulder, and one that the bottom of the band cuts off.

    The shoulder starts at the fast end, where a capacitive top may cut it off too.
    """
    bottom, top = ends(sweeps)
    at_top = _at_top(sweeps)
    cut_off = at_top.imag < 0
    upper_half = sweeps.in_band & (
        log_tau_of(np.arange(gamma.shape[1])) < -(top + bottom)[:, None] / 2
    )
    shoulder = 3 * np.mean(np.abs(gamma), axis=1, where=upper_half)
    sizes = np.c_[np.where(cut_off, -at_top.imag, shoulder / 2), np.abs(sweeps.z[:, 0].imag) / 3]
    start = np.c_[np.where(cut_off, -top - _DECADE / 3, -top + _DECADE), -bottom + _DECADE / 3]
    low = np.c_[np.where(cut_off, -top - 2 * _DECADE, -top + _DECADE), -bottom]
    high = np.c_[np.maximum(-bottom, low[:, 0]), -bottom + 2 * _DECADE]
    log_r = np.log(sizes + 1e-12)
    return Zarcs(log_r, np.full_like(log_r, -OFF), start, low, high, np.full_like(log_r, 0.8))


def slow_shoulder(x: Floats) -> Floats:
    """(N, 3) a ZARC to start from: a smaller copy of the largest in `x` (N, P), a decade slower."""
    zarcs = x[:, FIRST_ZARC:].reshape(len(x), -1, 3).copy()
    # The two spare arcs are no peaks.
    zarcs[:, :2, 0] = OFF
    return zarcs[np.arange(len(x)), zarcs[:, :, 0].argmax(axis=1)] + [-1, _DECADE, 0]


def box(sweeps: Sweeps, least: Complexes, zarcs: Zarcs) -> Floats:
    """(3, N, P): the solver's coordinates to start from, and their lower and upper bounds."""
    bottom, top = ends(sweeps)
    ohmic, room = np.log(least.real), ohmic_room(least)
    at_top = _at_top(sweeps)
    coil = np.log(np.maximum(at_top.imag, 0.01 * np.abs(at_top)))
    # With no sign of inductance, a lossy lead would only take from the ohmic resistance.
    lossy = np.where((at_top.imag > 0) | (at_top.real > 1.02 * least.real), -OFF, OFF)
    tail = np.log(np.abs(sweeps.z[:, 0].imag) + 1e-12)
    # A tail is a straight line, at an angle of α times 90°.
    slope = np.clip(-np.angle(sweeps.z[:, 0] - sweeps.z[:, 2]) / (np.pi / 2), 0.4, 1)
    # For each coordinate of `_SERIES`: its start, its lower bound and its upper bound.
    series: dict[str, tuple[Any, Any, Any]] = {
        # A delay can pull Z′ a little below the ohmic resistance.
        "ohmic": (ohmic - room / 4, ohmic - 4 * room, ohmic + 0.15),
        "inductance": (coil - top - 0.5, OFF, -OFF),
        "delay": (-top - 3.5, OFF, -top),
        "lossy size": (coil - 0.85 * top - 1, OFF, lossy),
        "lossy exponent": (0.85, 0.6, 1.0),
        "shunt resistance": (coil - 1, OFF, lossy),
        "shunt time": (-top - 0.5, -top - _DECADE, -top + 2 * _DECADE),
        "tail size": (tail + slope * bottom - 0.3, OFF, -OFF),
        "tail exponent": (slope, 0.3, 1.0),
    }
    columns = list(series.values())
    for log_r, most, log_tau, low, high, exponent in zip(*(x.T for x in zarcs), strict=True):
        columns += [(log_r, OFF, most), (log_tau, low, high), (exponent, 0.4, 1.0)]
    table = np.empty((3, len(bottom), len(columns)))
    for position, column in enumerate(columns):
        for row, value in zip(table, column, strict=True):
            row[:, position] = value
    return table


def ohmic_prior(least: Complexes, size: int, numbers: Floats) -> Penalty:
    """It lies a little below the least Z′. A lossy lead and a fast arc could else share it out."""
    room = ohmic_room(least)
    slopes, targets = np.zeros((len(least), size, size)), np.zeros((len(least), size))
    slopes[:, OHMIC, OHMIC] = 2 / room
    targets[:, OHMIC] = (np.log(least.real) - room / 3) * 2 / room
    return Penalty.of(slopes, targets, numbers)


def in_the_leads(sweeps: Sweeps) -> np.ndarray:
    """(N, T) the nodes in or near the inductive top of the band.

    A negative peak there is lossy inductance. A positive one may be an arc, or a delay.
    """
    capacitive = sweeps.measured & (sweeps.z.imag < 0)
    crossing = np.max(sweeps.omega * capacitive, axis=1, keepdims=True)
    corner = 1 / tau_s(np.arange(len(sweeps.basis.widths)))
    return (_at_top(sweeps).imag > 0)[:, None] & (corner > crossing / 3)


def log_tau_of(nodes: np.ndarray) -> Floats:
    """In the units of `Sweeps`, for nodes counted from its first."""
    return np.log(tau_s(nodes))


def width_decades(exponent: Floats) -> Floats:
    """A ZARC's full width at half height, 2 arcosh(2 + cos απ) / α, but at least one node's."""
    width = 2 * np.arccosh(2 + np.cos(np.pi * exponent)) / exponent / _DECADE
    return np.maximum(width, 1 / PER_DECADE)


def _at_top(sweeps: Sweeps) -> np.ndarray:
    return sweeps.z[np.arange(len(sweeps.z)), sweeps.measured.sum(axis=1) - 1]
