"""Reference circuits, around which synthetic spectra are drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from eisdl.circuits.arcs import order_arcs
from eisdl.circuits.circuit import Circuit
from eisdl.circuits.elements import UNITS
from eisdl.errors import EisdlError
from eisdl.fitting.batch import fit_all
from eisdl.fitting.batch_prior import BatchPrior
from eisdl.fitting.problem import Limits, Problem, to_coordinates, to_parameters
from eisdl.fitting.solver import Effort, solve
from eisdl.spectra import Complexes, Floats, Spectra, residual_pct

# A fit in its neighbours' family of solutions is preferred up to this many times the best cost.
_FAMILY_ALLOWANCE = 1.5
# A spectrum with this many times the median residual must set no scale and found no family.
_WILD = 8.0


@dataclass(frozen=True)
class References:
    """`parameters` (R, P), and the spectra (R, F) on `grid_hz` that they stand for.

    `sweeps` holds the same spectra as they were measured, where that was on differing points.
    `prior` is that of the training cells, if their fits are pooled.
    """

    circuit: Circuit
    grid_hz: Floats
    parameters: Floats
    z_ohm: Complexes
    limits: Limits
    sweeps: Spectra | None = None
    one_family: bool = False
    prior: BatchPrior | None = None

    @classmethod
    def given(
        cls, circuit: Circuit, grid_hz: Floats, rows: Sequence[Mapping[str, float]], limits: Limits
    ) -> "References":
        """From the user's own values: a mapping of every parameter for each reference."""
        names = circuit.parameter_names
        if isinstance(rows, str) or not isinstance(rows, Sequence):
            raise EisdlError(f"The references must be a list, such as [{{{names[0]}:0.1,...}}].")
        for number, row in enumerate(rows, 1):
            if not isinstance(row, Mapping) or set(row) != set(names):
                raise EisdlError(f"Reference {number} must give exactly {', '.join(names)}.")
            for name, value in row.items():
                if not isinstance(value, Real) or not 0 < float(value) < np.inf:
                    raise EisdlError(
                        f"Reference {number}: {name} is {value}, but must be positive."
                    )
        parameters = np.array([[row[name] for name in names] for row in rows], dtype=float)
        parameters = order_arcs(limits.twins(circuit), np, parameters)
        return cls(circuit, grid_hz, parameters, circuit.impedance(parameters, grid_hz), limits)

    @classmethod
    def fitted(
        cls,
        circuit: Circuit,
        grid_hz: Floats,
        z_ohm: Complexes,
        limits: Limits,
        sweeps: Spectra | None = None,
        prior: BatchPrior | None = None,
    ) -> "References":
        """From multi-start fits of measured spectra. Those that no fit follows are left out."""
        spectra = sweeps or Spectra.from_arrays(grid_hz, z_ohm)
        fits = fit_all(spectra, circuit, limits, "modulus", prior)
        good = fits.converged
        if not good.any():
            raise EisdlError(
                f"{circuit} fits none of {len(spectra)} training spectra of {len(grid_hz)} points. "
                "Check the sign of Z″ and any task.ranges, or find a better circuit with "
                "`eisdl fit --circuit best`."
            )
        x = to_coordinates(circuit, fits.parameters[good])
        if prior is None:
            problem = Problem.of(circuit, spectra[good], limits, "modulus")
            x = _one_family(problem, x, fits.cost[good])
        parameters = order_arcs(limits.twins(circuit), np, to_parameters(circuit, x))
        sweeps = sweeps and sweeps[good]
        return cls(circuit, grid_hz, parameters, z_ohm[good], limits, sweeps, prior=prior)

    def families(self, most: int) -> np.ndarray:
        """A number for each reference, from 0: k-means of the parameters, whatever the scale."""
        from sklearn.cluster import KMeans

        circuit = self.circuit
        log_scale = np.log(np.abs(self.z_ohm)).mean(axis=1, keepdims=True)
        x = to_coordinates(circuit, self.parameters)
        x = x - log_scale * [UNITS[unit][0] for unit in circuit.units]
        x = x * np.where(circuit.is_exponent, 5, 1)
        # A parameter that runs off is equally lost, however far it goes.
        x = (x - np.median(x, axis=0)).clip(-4, 4).round(3)
        residual = residual_pct(circuit.impedance(self.parameters, self.grid_hz), self.z_ohm)
        sound = x[is_sound(residual)]
        count = 1 if self.is_one_family else min(most, len(np.unique(sound, axis=0)))
        return KMeans(count, n_init=5, random_state=0).fit(sound).predict(x).astype(np.int64)

    @property
    def is_one_family(self) -> bool:
        """A prior holds all the fits in one family of solutions."""
        return self.one_family or self.prior is not None

    @property
    def ranges(self) -> tuple[Floats, Floats]:
        """Each parameter's least and greatest value, or the user's bound in its place."""
        lower = np.where(np.isnan(self.limits.lower), self.parameters.min(0), self.limits.lower)
        upper = np.where(np.isnan(self.limits.upper), self.parameters.max(0), self.limits.upper)
        return np.minimum(lower, upper), np.maximum(lower, upper)


def is_sound(residual_pct: Floats) -> np.ndarray:
    return residual_pct <= _WILD * np.median(residual_pct) + 0.1


def _one_family(problem: Problem, best: Floats, best_cost: Floats) -> Floats:
    """Refit every spectrum from a few others' fits, and keep the start that suits the most.

    Best fits of like spectra can lie in different minima, or far out along a flat valley. A
    network is continuous, so it learns better from fits that resemble each other.
    """
    count = len(best)
    rows = np.arange(count)
    spread = np.abs(best - np.median(best, axis=0)).sum(axis=1)
    seeds = np.argsort(spread)[np.unique(np.linspace(0, 0.7 * (count - 1), 16).astype(int))]
    effort = Effort(max_steps=100, tolerance=1e-3, first_damping=1.0)
    trials = [solve(problem, rows, np.tile(best[seed], (count, 1)), effort) for seed in seeds]
    floor = problem.n_points * 1e-8
    ratios = [
        np.nan_to_num((trial.cost + floor) / (best_cost + floor), nan=1e9) for trial in trials
    ]
    winner = int(np.argmin([np.log(ratio).mean() for ratio in ratios]))
    return np.where(ratios[winner][:, None] < _FAMILY_ALLOWANCE, trials[winner].coordinates, best)
