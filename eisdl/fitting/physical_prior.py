"""What a parameter may plausibly be, from the sweep's own scales and before any fit.

An arc lies in the band, a lead acts at its top and a tail at its bottom, and R0 is close to the
least Z′. Each such statement is linear in the solver's coordinates: an arc's apex is at ω where
ln R + ln Q + α ln ω = 0. A *form* is the row of those coefficients, with its constant last.

The prior is broad, with a soft wall wherever one part would become another. Its tails are heavy,
so clear data overrule it.
"""

from typing import NamedTuple, Self

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.elements import UNITS
from eisdl.fitting.problem import Penalty, Problem
from eisdl.fitting.roles import roles
from eisdl.spectra import Complexes, Floats

# The two parts of a form.
SLOPES, CONSTANT = slice(None, -1), -1
_DECADE = float(np.log(10))
# For each kind of exponent: its usual value, and its wall.
_EXPONENTS = {"arc exponent": (0.8, 0.5), "tail exponent": (0.6, 0.35), "lead exponent": (0.9, 0.7)}
_EXPONENT_SD = 0.2
# How far ln R0 may lie below ln of the least Z′, where the sweep reaches the real axis.
_OHMIC_ROOM = 0.15
# One standard deviation past a wall: in ln R0, in ln τ, and in an exponent.
_OHMIC_WALL, _TIME_WALL, _EXPONENT_WALL = 0.05, 0.15, 0.03


class PhysicalPrior(NamedTuple):
    """`forms` (N, P, P + 1) are zero at the usual values, with standard deviations `sd` (N, P).

    `walls` (N, W, P + 1) are forms too, which count the standard deviations past each wall.
    """

    forms: Floats
    sd: Floats
    walls: Floats

    @classmethod
    def of(cls, problem: Problem) -> Self:
        circuit, z = problem.circuit, problem.z
        count, size = problem.lower.shape
        bottom, top = np.log(problem.omega.min(axis=1)), np.log(problem.omega.max(axis=1))
        least = least_real(z)
        bands = _bands(circuit, bottom, top, _cut_off(least))
        # ln |Z| of all but the ohmic resistance, and at the highest frequency.
        log_span = np.log(np.abs(z - least.real[:, None]).max(axis=1) + 0.01 * np.abs(least))
        log_top = np.log(np.abs(z[np.arange(count), problem.omega.argmax(axis=1)]))
        forms, sd, walls = np.empty((count, size, size + 1)), np.empty((count, size)), []
        for i, role in enumerate(roles(circuit)):
            if (problem.lower[:, i] == problem.upper[:, i]).all():
                forms[:, i], sd[:, i] = _offset(size, i, problem.lower[:, i]), 1.0
            elif role.kind in _EXPONENTS:
                usual, lowest = _EXPONENTS[role.kind]
                forms[:, i], sd[:, i] = _offset(size, i, usual), _EXPONENT_SD
                walls.append(-_offset(size, i, lowest) / _EXPONENT_WALL)
            elif role.kind in bands:
                low, high = bands[role.kind]
                forms[:, i] = _form(circuit, i, 0.0, (low + high) / 2)
                sd[:, i] = 1 + np.abs(high - low) / 3
                walls.append(_form(circuit, i, 0.0, low) / _TIME_WALL)
                walls.append(-_form(circuit, i, 0.0, high) / _TIME_WALL)
            elif role.kind == "ohmic":
                room = ohmic_room(least)
                forms[:, i], sd[:, i] = _offset(size, i, np.log(least.real) - room / 2), room
                walls.append(-_offset(size, i, np.log(least.real) - room) / _OHMIC_WALL)
            elif role.kind == "lead":
                forms[:, i], sd[:, i] = _form(circuit, i, log_top - _DECADE / 2, top), _DECADE
            else:  # a size or a tail
                forms[:, i] = _form(circuit, i, log_span - _DECADE / 2, bottom)
                sd[:, i] = 0.7 * _DECADE
        stacked = np.empty((count, len(walls), size + 1))
        for index, wall in enumerate(walls):
            stacked[:, index] = wall
        return cls(forms, sd, stacked)

    def penalty(self, numbers: Floats) -> Penalty:
        """For spectra that count as so many independent `numbers` (N,)."""
        both = np.concatenate([self.forms / self.sd[..., None], self.walls], axis=1)
        return Penalty.of(both[..., SLOPES], -both[..., CONSTANT], numbers)

    def median(self, anchors: Floats) -> "PhysicalPrior":
        """For the median spectrum, with no first axis, and over coordinates less their anchors."""
        forms, walls = self.forms.copy(), self.walls.copy()
        for array in forms, walls:
            array[..., CONSTANT] += np.einsum("nkp,np->nk", array[..., SLOPES], anchors)
        return PhysicalPrior(*(np.median(array, axis=0) for array in (forms, self.sd, walls)))


def anchors(problem: Problem) -> Floats:
    """(N, P) offsets that each spectrum shows outright: ln of its least Z′ for R0, else zero.

    A batch's prior is on the coordinates less these, so that a change in R0 costs nothing.
    """
    offsets = np.zeros(problem.lower.shape)
    for i, role in enumerate(roles(problem.circuit)):
        if role.kind == "ohmic":
            free = problem.lower[:, i] != problem.upper[:, i]
            offsets[:, i] = np.where(free, np.log(least_real(problem.z).real), 0)
    return offsets


def least_real(z: Complexes) -> Complexes:
    """(N,) the point of least positive Z′, or the least |Z| if there is none."""
    point = z[np.arange(len(z)), np.where(z.real > 0, z.real, np.inf).argmin(axis=1)]
    if (none := ~(point.real > 0)).any():
        point[none] = np.abs(z[none]).min(axis=1)
    return point


def ohmic_room(least: Complexes) -> Floats:
    """How far the ohmic resistance may lie below the point of least Z′, in ln Ω."""
    return _OHMIC_ROOM + _cut_off(least)


def _cut_off(least: Complexes) -> Floats:
    """ln (Z′ / (Z′ − 3 |Z″|)) where Z″ is negative, else zero.

    There the band cuts an arc off, and up to 3 |Z″| of Z′ is that arc's.
    """
    return -np.log(np.clip(1 + 3 * least.imag / least.real, 1e-3, 1))


def _bands(
    circuit: Circuit, bottom: Floats, top: Floats, cut_off: Floats
) -> dict[str, tuple[Floats, Floats]]:
    """The range of ln (1 / τ) for each kind of time constant, from the sweep's range of ln ω."""
    has_tail = any(role.kind in ("tail", "diffusion time", "pore time") for role in roles(circuit))
    # An arc that a tail follows must be seen to end, or it would serve as a bend in the tail.
    slowest_arc = bottom + 0.6 * _DECADE if has_tail else bottom
    return {
        "arc time": (slowest_arc, top + np.minimum(cut_off, _DECADE)),
        "lead time": (top - 1.5 * _DECADE, top + _DECADE),
        "pore time": (bottom, top),
        "diffusion time": (bottom - _DECADE, (bottom + top) / 2),
    }


def _offset(size: int, position: int, value: Floats | float) -> Floats:
    """The form of one coordinate less a value."""
    form = np.zeros((np.size(value), size + 1))
    form[:, position], form[:, CONSTANT] = 1, -np.asarray(value)
    return form


def _form(circuit: Circuit, position: int, log_ohm: Floats | float, log_omega: Floats) -> Floats:
    """The form that is zero where the element has this |Z| at this ω, in any resistor's units."""
    role, unit = roles(circuit)[position], circuit.units[position]
    ohm, second, per_exponent = UNITS[unit]
    form = _offset(len(circuit.units), position, ohm * log_ohm - second * log_omega)
    if role.resistor is not None:
        form[:, role.resistor] = -ohm
    if role.exponent is not None and unit == "H":
        # La is (Ls)^α, so ln |Z| is divided by α. This is the tangent at the usual α.
        usual, _ = _EXPONENTS["lead exponent"]
        form[:, role.exponent] = log_ohm / usual**2
        form[:, CONSTANT] = log_omega - 2 * log_ohm / usual
    elif role.exponent is not None:
        form[:, role.exponent] = per_exponent * log_omega
    return form
