"""Simulated spectra with a known DRT, on varied grids and with varied noise.

A spectrum has one to five peaks, of which one may be negative, and may have a diffusion tail and
an ideal or lossy inductance. Resistances are in units of the positive peaks' total.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from eisdl.analysis.drt.grid import STEP, extent, place, tau_s
from eisdl.spectra import Complexes, Floats, Spectra

# The peaks are integrated over this many nodes past each end of the DRT's grid.
_BEYOND = 25
_PEAK_ODDS = (0.26, 0.32, 0.24, 0.12, 0.06)


class Simulated(NamedTuple):
    """Spectra on one grid. The other arrays have a row a spectrum."""

    spectra: Spectra
    gamma_ohm: Floats  # at the nodes of `extent`
    height_ohm: Floats  # of the highest peak
    open_ends: np.ndarray  # (N, 2): whether γ grows without end past the fast and the slow end


def havriliak_negami(x: Floats, alpha: Floats | float, beta: Floats | float = 1.0) -> Floats:
    """γ of 1 / (1 + (jωτ₀)^α)^β at x = ln(τ / τ₀). With β = 1 it is a ZARC."""
    power = np.exp(-alpha * x)
    real, imag = 1 + power * np.cos(np.pi * alpha), power * np.sin(np.pi * alpha)
    return (real**2 + imag**2) ** (-beta / 2) * np.sin(beta * np.arctan2(imag, real)) / np.pi


def _zarc(x: Floats, draw: Callable) -> Floats:
    return havriliak_negami(x, np.where(draw(0, 1) < 0.85, draw(0.65, 0.95), draw(0.45, 0.65)))


def _gerischer(x: Floats, _: Callable) -> Floats:
    """Its γ is infinite at τ₀, so this is the mean over each node's width."""
    below, above = (
        np.arcsin(np.exp(np.minimum(x + half, 0) / 2)) for half in (-STEP / 2, STEP / 2)
    )
    return above - below


def _skewed(x: Floats, draw: Callable) -> Floats:
    """From pointed to blunt, with flanks of unequal width. It is no circuit's peak."""
    width = draw(0.6, 2.6) * np.exp(np.sign(x) * draw(-0.6, 0.6))
    return _bell(np.abs(x / width) ** draw(1.2, 4.0))


def _bell(exponent: Floats) -> Floats:
    return np.exp(-np.minimum(exponent, 40))


# Each shape's share of the peaks, and its γ up to a factor, given x and a uniform `draw`.
SHAPES: dict[str, tuple[float, Callable[[Floats, Callable], Floats]]] = {
    "zarc": (0.56, _zarc),
    "havriliak_negami": (0.13, lambda x, draw: havriliak_negami(x, draw(0.6, 0.96), draw(0.35, 1))),
    "gerischer": (0.06, _gerischer),
    "log_normal": (0.10, lambda x, draw: _bell(0.5 * (x / draw(0.3, 1.8)) ** 2)),
    "near_ideal": (0.07, lambda x, draw: _bell(0.5 * (x / draw(0.13, 0.25)) ** 2)),
    "skewed": (0.08, _skewed),
}


def simulate(count: int, rng: Generator, *, one_zarc: bool = False) -> Simulated:
    frequency_hz = _grid(rng)
    [first], [nodes] = extent(frequency_hz[:1], frequency_hz[-1:])
    extended = first + np.arange(-_BEYOND, nodes + _BEYOND)
    gamma = _peaks(count, extended * STEP, place(frequency_hz[[-1, 0]]) * STEP, rng, one_zarc)
    s, tau = 2j * np.pi * frequency_hz, tau_s(extended)
    z = gamma @ (STEP / (1 + tau[:, None] * s))
    gamma, tau = gamma[:, _BEYOND:-_BEYOND], tau[_BEYOND:-_BEYOND]
    height = np.abs(gamma).max(axis=1, keepdims=True)

    draw: Callable = partial(rng.uniform, size=(count, 1))
    # A battery usually has both ends, and most other cells have neither.
    odds = np.where(draw(0, 1) < 0.35, 0.85, 0.12)
    tail = (draw(0, 1) < odds) * 10 ** draw(-1.2, 1.2)
    slope = np.where(draw(0, 1) < 0.4, draw(0.45, 0.55), draw(0.3, 1.05).clip(max=1))
    coil = (draw(0, 1) < odds) * 10 ** draw(-1.5, 0.9)
    phase = draw(0.6, 1.3).clip(max=1)
    for size, power, omega in ((tail, slope, s[0].imag), (coil, -phase, s[-1].imag)):
        z = z + size * (s / omega) ** -power
        gamma = gamma + size * np.sin(np.pi * power) / np.pi * (omega * tau) ** power
    z = z + 10 ** draw(-1.5, 0.7) * (draw(0, 1) < 0.95)
    spectra = Spectra.from_arrays(frequency_hz, _measured(z, frequency_hz, draw, rng))
    return Simulated(spectra, gamma, height, np.hstack([coil, tail]) > 0)


def _grid(rng: Generator) -> Floats:
    decades = rng.triangular(1.5, 7.5, 10.5)
    density = rng.uniform(2.5, 7) if rng.random() < 0.3 else rng.uniform(7, 14)
    logs = np.linspace(0, decades, max(round(decades * density), 7))
    if rng.random() < 0.2:
        logs += rng.uniform(-0.4, 0.4, len(logs)) * logs[1]
    if rng.random() < 0.1 and len(logs) > 20:
        gap = rng.uniform(0.1, decades - 1.1)
        logs = logs[(logs < gap) | (logs > gap + rng.uniform(0.3, 1))]
    return 10 ** (logs + rng.uniform(-3, 0))


def _peaks(count: int, log_tau: Floats, band: Floats, rng: Generator, one_zarc: bool) -> Floats:
    most = len(_PEAK_ODDS)
    number = 1 + rng.choice(most, count, p=_PEAK_ODDS)
    number = np.minimum(number, 1 if one_zarc else 1 + int(np.ptp(band) / 2.5))
    # Half of the spectra have a chain of overlapping peaks, and the rest have them anywhere.
    chain = np.cumsum(rng.uniform(1.2, 5, (count, most)), axis=1)
    chain -= (chain[:, :1] + np.take_along_axis(chain, number[:, None] - 1, 1)) / 2
    room = (np.ptp(band) / 2 + chain[:, :1]).clip(0.5)
    chain += band.mean() + room * rng.uniform(-1, 1, (count, 1))
    anywhere = rng.uniform(band[0] - 0.5, band[1] + 0.5, (count, most))
    centre = np.where(rng.random((count, 1)) < 0.5, chain, anywhere)
    present = np.arange(most) < number[:, None]
    resistance = np.exp(rng.normal(0, 0.75, (count, most))) * present
    resistance /= resistance.sum(axis=1, keepdims=True)

    # An inductive loop is most often the slowest process.
    slowest = np.minimum(np.where(present, centre, -np.inf).max(axis=1) + 1.5, band[1])
    loop = rng.uniform(np.where(rng.random(count) < 0.75, slowest, band[0]), band[1] + 0.3)
    depth = (rng.random(count) < 0.18) * 10 ** rng.uniform(-1.2, -0.2, count)
    centre, resistance = np.c_[centre, loop], np.c_[resistance, -depth]

    # In half of the spectra, all peaks are of one kind.
    kind = rng.choice(len(SHAPES), centre.shape, p=[share for share, _ in SHAPES.values()])
    kind = np.where(rng.random((count, 1)) < 0.5, kind[:, :1], kind)
    if one_zarc:
        kind[:] = list(SHAPES).index("zarc")
    gamma = np.zeros((count, len(log_tau)))
    for index, (_, shape) in enumerate(SHAPES.values()):
        chosen = (kind == index) & (resistance != 0)
        x = log_tau - centre[chosen][:, None]
        peak = shape(x, partial(rng.uniform, size=(len(x), 1)))
        peak *= (resistance[chosen] / (STEP * peak.sum(axis=1) + 1e-9))[:, None]
        np.add.at(gamma, np.nonzero(chosen)[0], peak)
    return gamma


def _measured(z: Complexes, frequency_hz: Floats, draw: Callable, rng: Generator) -> Complexes:
    """The noise is uniform, or grows with |Z| or with each part. Some drift or have spikes."""
    level = np.where(draw(0, 1) < 0.7, 10 ** draw(-2.8, -1.4), 10 ** draw(-4, -2.5))
    # A large R∞ or tail would otherwise leave most peaks under the noise.
    level /= np.sqrt(np.median(np.abs(z), axis=1, keepdims=True).clip(2) / 2)
    kind, modulus, parts = draw(0, 1), np.abs(z), np.abs([z.real, z.imag])
    sd = level * np.select(
        [kind < 0.35, kind < 0.7, kind < 0.85],
        [np.ones_like(parts), modulus, parts + draw(0.05, 0.5)],
        draw(0, 1) + draw(0, 1) * parts[0] + draw(0, 2) * parts[1],
    )
    sd *= np.where((draw(0, 1) < 0.05) & (rng.random(z.shape) < 0.03), 8, 1)
    real, imag = sd * rng.standard_normal(sd.shape)
    elapsed = (frequency_hz[0] / frequency_hz) ** draw(0.3, 1)
    drift = (draw(0, 1) < 0.1) * draw(-5, 5) * level * elapsed
    return z * (1 + drift) + real + 1j * imag
