"""The ohmic, polarisation and peak resistances, from a fit of `parts` to the spectrum itself.

γ says where the peaks are. Its areas are poor resistances: peaks overlap each other, the leads and
the tail, and a sharp one rings. So each peak becomes a ZARC, and those that the spectrum can do
without are left out, the weakest first. An arc may also be a mere shoulder in γ, so one more ZARC
is free to lie anywhere. The fit, and not the shape of γ, says which arcs there are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eisdl.analysis.drt import parts
from eisdl.analysis.drt.lobes import lobes
from eisdl.analysis.drt.parts import DELAY, FIRST_ZARC, OFF, OHMIC, TAIL, TAIL_EXPONENT, Zarcs
from eisdl.analysis.drt.problem import Sweeps
from eisdl.fitting.covariance import inverse
from eisdl.fitting.evidence import Noise, smooth_numbers
from eisdl.fitting.problem import Problem, Solution, to_parameters
from eisdl.fitting.solver import MEASURE, Effort, solve
from eisdl.spectra import Complexes, Floats, residual_pct

# The largest peaks of each sign that are tried, if they have this share of all the peaks' area.
_MOST_ARCS, _MOST_LOOPS, _LEAST_SHARE = 10, 2, 1e-3
_SIGNS = np.r_[np.ones(2 + _MOST_ARCS), -np.ones(_MOST_LOOPS)]
# A ZARC's τ stays this close to the top of its peak, in ln τ.
_NEAR_TOP = 0.5 * np.log(10)
# The spectrum needs a part if leaving it out costs this much in −2 ln likelihood. Noise alone
# reaches it, with three free parameters, about once in 5,000 tries.
_NEEDED = 20.0
# A part whose size is known to this share of itself is needed, and is spared the trial.
_PLAINLY_THERE = 0.1
_FIT = Effort(max_steps=20, tolerance=4e-3, first_damping=0.1, single=True, curvature=False)
_FIRST = _FIT._replace(max_steps=40, tolerance=1e-3)
_FINE = _FIT._replace(max_steps=50, tolerance=3e-4)
# So that a part which has no effect has none on the others' errors: the sd of ln p and exponents.
_BROAD_SD, _BROAD_EXPONENT_SD = 2.0, 0.3
# A tail as steep as this is a blocking capacitance, and adds no resistance.
_BLOCKING = 0.95


class Resistances(NamedTuple):
    """In the units of `Sweeps`. Each pair is a value and its standard error.

    `ohmic` and `polarisation` are (2, N). `peaks` is (2, N, T), and NaN but at one node for each
    peak that the spectrum needs. Where that is no top of γ, `shoulders` (2, N, T) has the arc's own
    τ and width in decades. With a diffusion tail, the polarisation is `unbounded` (N,).
    A `blocking` capacitance could be a very slow arc, so it leaves no upper limit.
    """

    ohmic: Floats
    polarisation: Floats
    unbounded: np.ndarray
    blocking: np.ndarray
    residual_pct: Floats
    peaks: Floats
    shoulders: Floats


def resistances(sweeps: Sweeps, gamma: Floats, z_fit: Complexes, weights: Floats) -> Resistances:
    """`z_fit` is what `gamma` rebuilds, and `weights` (N, 2F) are 1 / the sd of each value."""
    count = len(gamma)
    weight = sweeps.measured / np.sqrt(np.mean(weights.reshape(count, 2, -1) ** -2.0, axis=1))
    bottom, top = parts.ends(sweeps)
    numbers = 2.0 * sweeps.measured.sum(axis=1)
    floor = (np.abs(weight * (z_fit - sweeps.z)) ** 2).sum(axis=1)
    noise = Noise(numbers, smooth_numbers((top - bottom) / np.log(10), numbers), floor)
    least, leads = parts.least_point(sweeps, weight), parts.in_the_leads(sweeps)
    nodes, zarcs = _candidates(sweeps, gamma)
    out = Resistances(
        np.empty((2, count)),
        np.empty((2, count)),
        np.empty(count, dtype=bool),
        np.empty(count, dtype=bool),
        np.empty(count),
        np.full((2, *gamma.shape), np.nan),
        np.full((2, *gamma.shape), np.nan),
    )
    # Spectra with the same parts share a circuit.
    patterns, pattern_of = np.unique(zarcs.log_r > OFF, axis=0, return_inverse=True)
    for number, present in enumerate(patterns):
        rows = np.flatnonzero(pattern_of == number)
        own, own_noise, signs = sweeps[rows], noise.take(rows), _SIGNS[present]
        own_zarcs = Zarcs(*(x[rows][:, present] for x in zarcs))
        start, lower, upper = parts.box(own, least[rows], own_zarcs)
        circuit = parts.circuit_of(int((signs > 0).sum()), int((signs < 0).sum()))
        prior = parts.ohmic_prior(least[rows], len(circuit.units), own_noise.smooth)
        arrays = own.omega, own.z, weight[rows], own.measured.sum(axis=1), lower, upper
        problem = Problem(circuit, "unit", *arrays, prior)
        own_nodes = nodes[rows][:, present]
        suspect = (own_nodes < 0) | leads[rows[:, None], own_nodes]
        x = _needed_parts(problem, own_noise, start, suspect)
        fitted = circuit.impedance(to_parameters(circuit, x), own.omega / (2 * np.pi))
        out.residual_pct[rows] = residual_pct(fitted, np.where(own.measured, own.z, np.nan))
        covariance = _covariance(problem, own_noise, np.arange(len(rows)), x)
        _record(out, rows, own, own_nodes, signs, x, covariance)
    return out


def _candidates(sweeps: Sweeps, gamma: Floats) -> tuple[np.ndarray, Zarcs]:
    """(N, K) the nodes of the tops, or −1, and ZARCs: two spare ones, arcs, and then loops."""
    count, size = gamma.shape
    found = lobes(gamma.ravel(), np.repeat(np.arange(count), size))
    is_lead = parts.in_the_leads(sweeps) & (gamma < 0)
    found = found.take((sweeps.in_band & ~is_lead).ravel()[found.top])
    total = np.bincount(found.top // size, np.abs(found.area), count)
    found = found.take(np.abs(found.area) > _LEAST_SHARE * total[found.top // size])
    is_loop = found.area < 0
    found = found.take(np.lexsort((-np.abs(found.area), is_loop, found.top // size)))
    (row, node), is_loop = np.divmod(found.top, size), found.area < 0
    group = 2 * row + is_loop
    rank = np.arange(len(row)) - np.searchsorted(group, group)
    kept = rank < np.where(is_loop, _MOST_LOOPS, _MOST_ARCS)
    at = row[kept], (rank + np.where(is_loop, _MOST_ARCS, 0))[kept]

    shape = count, _MOST_ARCS + _MOST_LOOPS
    nodes, log_r, exponent = np.full(shape, -1), np.full(shape, OFF), np.full(shape, 0.8)
    nodes[at], log_r[at] = node[kept], np.log(np.abs(found.area[kept]))
    # A ZARC's height is R tan(απ / 2) / 2π.
    exponent[at] = np.arctan(2 * np.pi * gamma.ravel()[found.top] / found.area)[kept] * 2 / np.pi
    # A loop stays near its area, so that it and an arc cannot grow to cancel each other.
    log_r_high = np.where(_SIGNS[2:] < 0, log_r + 1, -OFF)
    log_tau = parts.log_tau_of(nodes)
    inside = Zarcs(log_r, log_r_high, log_tau, log_tau - _NEAR_TOP, log_tau + _NEAR_TOP, exponent)
    zarcs = Zarcs(*map(np.hstack, zip(parts.spare_arcs(sweeps, gamma), inside, strict=True)))
    return np.c_[np.full((count, 2), -1), nodes], zarcs


def _needed_parts(problem: Problem, noise: Noise, start: Floats, suspect: np.ndarray) -> Floats:
    """The fits (N, P), with the size of each part that is not needed at `OFF`.

    `suspect` (N, K) marks the spare ZARCs, and those in the leads.
    """
    best, upper = _with_one_lead(problem, start)
    # The shoulder comes in last, or with a lossy lead it could stand in for a delay.
    _add_shoulder(problem, noise, start, best, upper)

    sizes = np.r_[DELAY, TAIL, FIRST_ZARC : start.shape[1] : 3]
    # Those go first, or one could stay on in the place of the tail or the delay.
    urgency = np.c_[np.ones((len(start), 2)), np.where(suspect, 1e3, 1)]
    untried = upper[:, sizes] > OFF
    while len(rows := np.flatnonzero(untried.any(axis=1))):
        covariance = _covariance(problem, noise.take(rows), rows, best.coordinates[rows])
        sd = urgency[rows] * np.sqrt(np.einsum("npp->np", covariance))[:, sizes]
        doubt = np.where(untried[rows] & (sd > _PLAINLY_THERE), sd, 0)
        untried[rows[~doubt.any(axis=1)]] = False
        rows, weakest = rows[doubt.any(axis=1)], doubt.argmax(axis=1)[doubt.any(axis=1)]
        untried[rows, weakest] = False
        without = upper.copy()
        without[rows, sizes[weakest]] = OFF
        # A part that has dwindled has no slope left to grow by.
        x = best.coordinates[rows]
        x[:, [DELAY, TAIL]] = np.maximum(x, start[rows] - 1)[:, [DELAY, TAIL]]
        found = solve(replace(problem, upper=without), rows, x, _FIT)
        own = noise.take(rows)
        spare = _deviance(own, found) - _deviance(own, best[rows]) < _NEEDED
        best[rows[spare]], upper[rows[spare]] = found[spare], without[rows[spare]]
    final = solve(replace(problem, upper=upper), np.arange(len(start)), best.coordinates, _FINE)
    return final.coordinates


def _with_one_lead(problem: Problem, start: Floats) -> tuple[Solution, Floats]:
    """The better fit of the two kinds of lossy inductance, and the upper bounds that keep to it."""
    power_law, shunted = parts.LOSSY_LEADS
    upper, other = problem.upper.copy(), problem.upper.copy()
    upper[:, [shunted, FIRST_ZARC]] = other[:, [power_law, FIRST_ZARC]] = OFF
    best = solve(replace(problem, upper=upper), np.arange(len(start)), start, _FIRST)
    rows = np.flatnonzero(other[:, shunted] > OFF)
    found = solve(replace(problem, upper=other), rows, start[rows], _FIRST)
    better = found.cost < best.cost[rows]
    best[rows[better]], upper[rows[better]] = found[better], other[rows[better]]
    return best, upper


def _add_shoulder(
    problem: Problem, noise: Noise, start: Floats, best: Solution, upper: Floats
) -> None:
    """Put the first ZARC into `best` and `upper` where it is needed, from the fast or slow side."""
    wider = upper.copy()
    wider[:, FIRST_ZARC] = problem.upper[:, FIRST_ZARC]

    def attempt(rows: np.ndarray, zarc: Floats) -> None:
        x = best.coordinates[rows]
        x[:, FIRST_ZARC : FIRST_ZARC + 3] = zarc[rows]
        found = solve(replace(problem, upper=wider), rows, x, _FIRST)
        own = noise.take(rows)
        needed = _deviance(own, best[rows]) - _deviance(own, found) > _NEEDED
        best[rows[needed]], upper[rows[needed]] = found[needed], wider[rows[needed]]

    attempt(np.flatnonzero(best.cost > noise.numbers / 2), start[:, FIRST_ZARC : FIRST_ZARC + 3])
    # A fit cannot carry it across a peak. So it starts again, if γ's own fit is that much closer.
    room = _deviance(noise, best) - noise.deviance(np.maximum(noise.floor, noise.numbers / 2))
    rows = np.flatnonzero((room > _NEEDED) & (upper[:, FIRST_ZARC] <= OFF))
    attempt(rows, parts.slow_shoulder(best.coordinates))


def _deviance(noise: Noise, fits: Solution) -> Floats:
    # The weights are in units of the noise, so a far closer fit than that is no better.
    return noise.deviance(np.maximum(fits.cost, noise.numbers / 2))


def _covariance(problem: Problem, noise: Noise, rows: np.ndarray, x: Floats) -> Floats:
    found = solve(problem, rows, x, MEASURE)
    variance = noise.variances(np.maximum(found.cost, noise.numbers / 2))[1]
    precision = found.curvature / variance[:, None, None]
    diagonal = np.einsum("npp->np", precision)
    diagonal += np.where(problem.circuit.is_exponent, _BROAD_EXPONENT_SD, _BROAD_SD) ** -2
    return inverse(precision)


def _record(
    out: Resistances,
    rows: np.ndarray,
    sweeps: Sweeps,
    tops: np.ndarray,
    signs: Floats,
    x: Floats,
    covariance: Floats,
) -> None:
    sd = np.sqrt(np.einsum("npp->np", covariance))
    out.ohmic[:, rows] = np.exp(x[:, OHMIC]), np.exp(x[:, OHMIC]) * sd[:, OHMIC]
    needed = x[:, FIRST_ZARC::3] > OFF
    r = signs * np.exp(x[:, FIRST_ZARC::3]) * needed
    of_sizes = covariance[:, FIRST_ZARC::3, FIRST_ZARC::3]
    variance = np.einsum("nk,nkl,nl->n", r, of_sizes, r)
    out.polarisation[:, rows] = r.sum(axis=1), np.sqrt(np.abs(variance))
    diffuses = (x[:, TAIL] > OFF) & (x[:, TAIL_EXPONENT] < _BLOCKING)
    # An arc whose apex lies below the band cannot be told from a bend in a tail.
    log_tau, exponent = x[:, FIRST_ZARC + 1 :: 3], x[:, FIRST_ZARC + 2 :: 3]
    too_slow = needed & (log_tau > -parts.ends(sweeps)[0][:, None])
    out.unbounded[rows], out.blocking[rows] = diffuses | too_slow.any(axis=1), x[:, TAIL] > OFF

    # The first ZARC has no top. Near one, it is a part of that peak, and elsewhere a shoulder.
    nodes = np.where(needed, tops, -1)
    away = np.where((tops >= 0) & (signs > 0), abs(parts.log_tau_of(tops) - log_tau[:, :1]), np.inf)
    is_near = away.min(axis=1) < _NEAR_TOP
    nearest = tops[np.arange(len(tops)), away.argmin(axis=1)]
    own = np.where(is_near, nearest, _free_node(sweeps, log_tau[:, 0], nodes))
    nodes[:, 0] = np.where(needed[:, 0], own, -1)
    row = np.flatnonzero((nodes[:, 0] >= 0) & ~is_near)
    shape = np.exp(log_tau[row, 0]), parts.width_decades(exponent[row, 0])
    out.shoulders[:, rows[row], nodes[row, 0]] = shape

    # (N, K, K): for each ZARC, the resistances of all that share its node.
    shared = (nodes[:, :, None] == nodes[:, None]) * r[:, None]
    errors = np.sqrt(np.abs(np.sum(shared @ of_sizes * shared, axis=2)))
    row, place = np.nonzero(nodes >= 0)
    out.peaks[:, rows[row], nodes[row, place]] = shared[row, place].sum(axis=1), errors[row, place]


def _free_node(sweeps: Sweeps, log_tau: Floats, taken: np.ndarray) -> np.ndarray:
    """(N,) the nearest node in the band that is not `taken` (N, K), or −1 for a τ outside it."""
    every = np.arange(sweeps.in_band.shape[1])
    free = sweeps.in_band & (taken[:, :, None] != every).all(axis=1)
    distance = np.where(free, np.abs(parts.log_tau_of(every) - log_tau[:, None]), np.inf)
    bottom, top = parts.ends(sweeps)
    inside = (-top <= log_tau) & (log_tau <= -bottom) & free.any(axis=1)
    return np.where(inside, distance.argmin(axis=1), -1)
