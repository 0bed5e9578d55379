"""A batch of least-squares problems, in the solver's own terms.

The solver works on coordinates: ln p for a positive parameter, and an exponent as it is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eisdl.circuits.arcs import Arc, twins
from eisdl.circuits.circuit import Circuit
from eisdl.circuits.elements import UNITS
from eisdl.errors import EisdlError
from eisdl.spectra import Complexes, Floats, Spectra

WEIGHTINGS = ("modulus", "unit")
EXPONENT_RANGE = (0.01, 1.0)
# Default bounds lie this many decades beyond the data's own impedances and frequencies.
OHM_MARGIN_DECADES = 7.0
TIME_MARGIN_DECADES = 5.0
# A prior is half as strong at this many squared standard deviations a parameter. Saved models
# rest on it.
TAIL_WEIGHT = 2.0
# No instrument is better than this relative error; below it, rounding would pick the circuit.
LEAST_ERROR = 1e-4
# Stands for a parameter of zero, since its logarithm must exist.
NEAR_ZERO = 1e-60

Bounds = Mapping[str, Sequence[float | None]]


def check_weighting(weighting: str) -> None:
    if weighting not in WEIGHTINGS:
        raise EisdlError(f"The weighting is {weighting!r}, but must be {' or '.join(WEIGHTINGS)}.")


def to_coordinates(circuit: Circuit, parameters: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.where(circuit.is_exponent, parameters, np.log(parameters))


def to_parameters(circuit: Circuit, coordinates: Floats) -> Floats:
    return np.where(circuit.is_exponent, coordinates, np.exp(coordinates))


class Limits(NamedTuple):
    """The user's bounds on each parameter, (P,), NaN where there is none. Equal ones fix it.

    Both are infinite for a `shared` parameter, whose fixed value differs from batch to batch.
    """

    lower: Floats
    upper: Floats

    @classmethod
    def of(
        cls, circuit: Circuit, fixed: Mapping[str, float] | None, bounds: Bounds | None
    ) -> "Limits":
        if not all(isinstance(given, Mapping | None) for given in (fixed, bounds)):
            raise EisdlError("Give fixed values and bounds by name, such as {R1: [0.01, 0.1]}.")
        lower, upper = np.full((2, len(circuit.units)), np.nan)
        for name, pair in (bounds or {}).items():
            ends = list(pair) if isinstance(pair, Sequence | np.ndarray) else []
            if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
                raise EisdlError(f"The bounds of {name} are {pair}, but must be two numbers.")
            low = 0 if ends[0] is None else ends[0]
            high = np.inf if ends[1] is None else ends[1]
            if not 0 <= low < high:
                raise EisdlError(f"The bounds of {name} are {pair}, but need 0 <= lower < upper.")
            lower[circuit.position(name)] = low if low > 0 else np.nan
            upper[circuit.position(name)] = high if high < np.inf else np.nan
        for name, value in (fixed or {}).items():
            if name in (bounds or {}):
                raise EisdlError(f"{name} is both fixed and bounded. Choose one.")
            if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
                raise EisdlError(f"{name} is fixed at {value}, but must be a number, 0 or more.")
            lower[circuit.position(name)] = upper[circuit.position(name)] = value
        return cls(lower, upper)

    @property
    def fixed(self) -> NDArray[np.bool_]:
        return self.lower == self.upper

    @property
    def free_count(self) -> int:
        return int(np.count_nonzero(~self.fixed))

    @property
    def shared(self) -> NDArray[np.bool_]:
        """Fixed in each spectrum's own fit, but at a value that was fitted to the batch."""
        return np.isinf(self.lower)

    def with_shared(self, positions: list[int]) -> "Limits":
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[positions] = upper[positions] = np.inf
        return Limits(lower, upper)

    def twins(self, circuit: Circuit) -> list[list[Arc]]:
        """The sets of interchangeable parts that these limits do not tell apart."""
        ends = np.nan_to_num(self, nan=-1.0)
        return [
            arcs
            for arcs in twins(circuit)
            if all((ends[:, arc.positions] == ends[:, arcs[0].positions]).all() for arc in arcs)
        ]


class Penalty(NamedTuple):
    """A prior, as a factor on the sum of squares: (1 + Σ v²)^power, for v = slopes @ x − targets.

    A plain fit has none, so this can be skipped until `physical_prior`, which makes one.

    There are K deviations v. The first P are the distances from the usual values, and make the
    prior a Student's t. The others are walls: soft bounds, which count only where positive.

    With correlated errors, a spectrum is worth m independent `numbers`, fewer than its 2F. If its
    noise is unknown, the penalised sum of squares is the posterior density to the power −2 / m.
    So the prior gives way as the fit gets closer.

    `slopes` is (N, K, P), `targets` (N, K) and `numbers` (N,).
    """

    slopes: Floats
    targets: Floats
    numbers: Floats

    @classmethod
    def of(cls, slopes: Floats, targets: Floats, numbers: Floats) -> "Penalty":
        """From deviations in standard deviations. All spectra may share `slopes`, (1, K, P)."""
        scale = np.sqrt(TAIL_WEIGHT * slopes.shape[2])
        each = np.broadcast_to(slopes / scale, (len(targets), *slopes.shape[1:]))
        return cls(each, targets / scale, numbers)

    @property
    def floor(self) -> Floats:
        """Added to the sum of squares, so that even an exact fit has a posterior of some width."""
        return self.numbers * LEAST_ERROR**2

    @property
    def power(self) -> Floats:
        return TAIL_WEIGHT * self.slopes.shape[2] / self.numbers

    def deviations(self, x: Floats, rows: np.ndarray | slice = slice(None)) -> Floats:
        v = np.einsum("jkp,jp->jk", self.slopes[rows], x) - self.targets[rows]
        walls = slice(x.shape[1], None)
        v[:, walls] = np.maximum(v[:, walls], 0)
        return v

    def beside_a_wall(self, x: Floats) -> NDArray[np.bool_]:
        """(N, P), true for a coordinate that has a wall of its own within a standard deviation."""
        slopes, targets = self.slopes[:, x.shape[1] :], self.targets[:, x.shape[1] :]
        deviations = np.einsum("jkp,jp->jk", slopes, x) - targets
        near = deviations * np.sqrt(TAIL_WEIGHT * x.shape[1]) > -1
        its_own = near & (np.count_nonzero(slopes, axis=2) == 1)
        return np.asarray((its_own[..., None] & (slopes != 0)).any(axis=1))

    def strength(self, x: Floats) -> Floats:
        """(N,) the prior's strength at `x`: near 1 for a usual spectrum, near 0 for an odd one."""
        return 1 / (1 + (self.deviations(x) ** 2).sum(axis=1))

    def deviance(self, x: Floats) -> Floats:
        """(N,) −2 ln of the prior's density, over that at its centre."""
        return -self.power * self.numbers * np.log(self.strength(x))

    def linearised(self, rows: np.ndarray, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The factor (J,), and half the gradient and curvature of its logarithm."""
        v, power = self.deviations(x, rows), self.power[rows]
        is_wall = np.arange(v.shape[1]) >= x.shape[1]
        counts = ~is_wall | (v > 0)
        slopes, base = np.where(counts[..., None], self.slopes[rows], 0), 1 + (v * v).sum(axis=1)
        weighted = slopes * (power / base)[:, None, None]
        return base**power, np.einsum("jkp,jk->jp", weighted, v), weighted.mT @ slopes


@dataclass(frozen=True)
class Problem:
    """Minimise Σ |weight (Z_fit − z)|² for each of N spectra, within `lower` and `upper` (N, P).

    `z` (ohms) and `weight` (1 / ohms) are (N, F). `omega` (rad/s) is too, or (1, F) for a shared
    grid. Padding has a weight of zero. The bounds are in coordinates. Where there is a `penalty`,
    the cost is the sum of squares, plus its floor, times its factor.
    """

    circuit: Circuit
    weighting: str
    omega: Floats
    z: Complexes
    weight: Floats
    n_points: NDArray[np.int64]
    lower: Floats
    upper: Floats
    penalty: Penalty | None = None

    @classmethod
    def of(cls, circuit: Circuit, spectra: Spectra, limits: Limits, weighting: str) -> "Problem":
        z = spectra.z_ohm
        if spectra.shared_grid_hz is not None:
            frequency, measured = spectra.shared_grid_hz[None], np.ones((1, z.shape[1]), bool)
        else:
            width = max(int(spectra.n_points.max()), 1)
            measured, frequency = spectra.mask[:, :width], spectra.frequency_hz[:, :width]
            # Padding repeats the first point, so that it changes no scale.
            frequency = np.where(measured, frequency, frequency[:, :1])
            z = np.where(measured, z[:, :width], z[:, :1])
        n_points = np.broadcast_to(measured.sum(axis=1), len(z))
        omega = np.ascontiguousarray(2 * np.pi * frequency)
        with np.errstate(all="ignore"):
            squares = z.real**2 + z.imag**2
            if weighting == "modulus":
                weight = measured / np.sqrt(squares)
            else:
                weight = measured / np.sqrt(squares.max(axis=1, keepdims=True))
            lower, upper = _bounds(circuit, omega, squares, limits)
        return cls(
            circuit, weighting, omega, np.ascontiguousarray(z), weight, n_points, lower, upper
        )

    def sum_of_squares(self, solution: "Solution") -> Floats:
        """(N,) the cost without the penalty, from one job for each spectrum."""
        if self.penalty is None:
            return solution.cost
        factor = self.penalty.strength(solution.coordinates) ** -self.penalty.power
        return np.maximum(solution.cost / factor - self.penalty.floor, 0)

    def thinned(self, points: int) -> "Problem":
        """With at most this many points of each sweep, evenly spaced and with both ends."""
        if self.z.shape[1] <= points:
            return self
        counts = self.n_points[: len(self.omega), None]
        padding = np.arange(self.omega.shape[1]) >= counts
        order = np.where(padding, np.inf, self.omega).argsort(axis=1, kind="stable")
        places = np.round(np.linspace(0, 1, points) * (counts - 1)).astype(int)
        places = np.where(counts > points, places, np.arange(points))
        picks = np.take_along_axis(order, places, 1)
        arrays: dict[str, Any] = {
            name: np.take_along_axis(getattr(self, name), picks, 1)
            for name in ("omega", "z", "weight")
        }
        return replace(self, **arrays, n_points=self.n_points.clip(0, points))


class Effort(NamedTuple):
    """A job has settled when its next step would gain less than `tolerance` of the cost.

    `single` lets the kernel work in float32. Without `curvature`, JᵀJ has shape (J, 0, 0).
    """

    max_steps: int
    tolerance: float
    first_damping: float
    single: bool = False
    curvature: bool = True


@dataclass
class Solution:
    """Where each job ended: coordinates (J, P), cost (J,), JᵀJ (J, P, P) and whether it settled."""

    coordinates: Floats
    cost: Floats
    curvature: Floats
    settled: NDArray[np.bool_]

    @classmethod
    def unsolved(cls, jobs: int, size: int, keep_curvature: bool = True) -> "Solution":
        side = size if keep_curvature else 0
        coordinates, curvature = np.zeros((jobs, size)), np.zeros((jobs, side, side))
        return cls(coordinates, np.full(jobs, np.nan), curvature, np.zeros(jobs, dtype=bool))

    def __getitem__(self, jobs: np.ndarray) -> "Solution":
        return Solution(*(array[jobs] for array in vars(self).values()))

    def __setitem__(self, jobs: np.ndarray | slice, other: "Solution") -> None:
        for name, array in vars(self).items():
            array[jobs] = getattr(other, name)


def _bounds(
    circuit: Circuit, omega: Floats, squares: Floats, limits: Limits
) -> tuple[Floats, Floats]:
    """(N, P) each, from |Z|² (N, F). For a unit of Ω^a s^b, ln p is about a ln |Z| − b ln ω."""
    ohm, second, per_exponent = np.array([UNITS[unit] for unit in circuit.units]).T
    ohm_margin, time_margin = np.log(10) * OHM_MARGIN_DECADES, np.log(10) * TIME_MARGIN_DECADES
    smallest = squares.min(axis=1, where=squares > 0, initial=np.inf)
    log_ohm = np.column_stack(
        [0.5 * np.log(smallest) - ohm_margin, 0.5 * np.log(squares.max(axis=1)) + ohm_margin]
    )
    shortest = -np.log(omega.max(axis=1, keepdims=True)) - time_margin
    longest = -np.log(omega.min(axis=1, keepdims=True)) + time_margin
    # The power b may depend on an exponent, which lies between 0 and 1.
    powers = second, second + per_exponent
    from_time = np.array([log_time * b for log_time in (shortest, longest) for b in powers])
    unitless_margin = np.where((ohm == 0) & (second == 0), ohm_margin, 0)
    # A matrix product, since broadcasting along the short last axis is several times slower.
    rising, falling = ohm.clip(0), ohm.clip(None, 0)
    lower = log_ohm @ np.array([rising, falling]) + (from_time.min(axis=0) - unitless_margin)
    upper = log_ohm @ np.array([falling, rising]) + (from_time.max(axis=0) + unitless_margin)
    lower[:, circuit.is_exponent], upper[:, circuit.is_exponent] = EXPONENT_RANGE
    if np.isfinite(limits).any():
        low, high = (to_coordinates(circuit, np.maximum(end, NEAR_ZERO)) for end in limits)
        lower = np.where(np.isnan(low), np.fmin(lower, high), low)
        upper = np.where(np.isnan(high), np.fmax(upper, low), high)
    return lower, upper
