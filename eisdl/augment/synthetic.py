"""Synthetic spectra with known parameters, drawn around references by rejection sampling."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from eisdl.augment.noise import add_noise
from eisdl.augment.references import References
from eisdl.circuits.arcs import order_arcs
from eisdl.circuits.elements import UNITS
from eisdl.circuits.parser import positions, series_parts
from eisdl.errors import EisdlError
from eisdl.fitting.problem import EXPONENT_RANGE, to_coordinates, to_parameters
from eisdl.options import Between, Size
from eisdl.spectra import Complexes, Floats, residual_pct

MIN_ACCEPTANCE = 0.005
Draws = Annotated[int, Between(1, 2_000_000)]
_BLOCK = 4096


class Samples(NamedTuple):
    """Parameters (N, P), spectra (N, F), and the reference that each was accepted against."""

    parameters: Floats
    z_ohm: Complexes
    reference: np.ndarray

    def floors_pct(self, references: References, count: int) -> Floats:
        """The residuals that the first spectra's own parameters leave."""
        exact = references.circuit.impedance(self.parameters[:count], references.grid_hz)
        return residual_pct(exact, self.z_ohm[:count])


@dataclass(frozen=True)
class Generator(ABC):
    """Keeps candidates whose mean |Z − Z_ref| / |Z_ref| is under the limit, then adds noise."""

    train: Draws = 20_000
    validation: Draws = 2_500
    test: Draws = 500
    max_difference_pct: Size = 30.0
    noise_pct: Size = 0.0
    noise_ohm: Size = 0.0

    @abstractmethod
    def propose(self, references: References, near: np.ndarray, rng: np.random.Generator) -> Floats:
        """Candidate parameters, one for each reference number in `near`."""

    def measure(
        self, references: References, samples: Samples, rng: np.random.Generator
    ) -> Complexes:
        """What an instrument would record of the exact spectra."""
        relative = self.noise_pct / 100
        return add_noise(samples.z_ohm, rng, absolute_ohm=self.noise_ohm, relative=relative)

    def draw(self, references: References, count: int, rng: np.random.Generator) -> Samples:
        """The references take turns, so each gets an equal share unless it accepts nothing."""
        circuit, total = references.circuit, len(references.parameters)
        near = np.arange(count) % total
        parameters = np.empty((count, len(circuit.units)))
        z = np.empty((count, len(references.grid_hz)), dtype=np.complex128)
        waiting, tried = np.arange(count), 0
        while len(waiting):
            slots = np.resize(waiting, _BLOCK)
            candidates = self.propose(references, near[slots], rng)
            spectra = circuit.impedance(candidates, references.grid_hz)
            difference = 100 * np.abs(spectra / references.z_ohm[near[slots]] - 1).mean(axis=1)
            passed = np.flatnonzero(difference < self.max_difference_pct)
            filled, first = np.unique(slots[passed], return_index=True)
            parameters[filled], z[filled] = candidates[passed[first]], spectra[passed[first]]
            waiting, tried = waiting[~np.isin(waiting, filled)], tried + _BLOCK
            accepted = count - len(waiting)
            if len(waiting) and accepted + 50 < MIN_ACCEPTANCE * tried:
                raise EisdlError(
                    f"Only {accepted} of {tried:,} synthetic circuits came within "
                    f"{self.max_difference_pct:g}% of a reference spectrum. Narrow task.ranges, "
                    "raise augment.max_difference_pct, or use augment=joint."
                )
            if len(passed) < 4 * MIN_ACCEPTANCE * _BLOCK:
                near[waiting] = rng.integers(total, size=len(waiting))
        ordered = order_arcs(references.limits.twins(circuit), np, parameters)
        exact = Samples(ordered, z, near)
        return exact._replace(z_ohm=self.measure(references, exact, rng))


@dataclass(frozen=True)
class UniformGenerator(Generator):
    """Algorithm 1 of Electronics 12, 5038: each parameter is uniform over its own range."""

    def propose(self, references: References, near: np.ndarray, rng: np.random.Generator) -> Floats:
        lower, upper = references.ranges
        return rng.uniform(lower, upper, (len(near), len(lower)))


@dataclass(frozen=True)
class JointGenerator(Generator):
    """Steps from a reference along differences between references, which keeps their correlations.

    `widening` then rescales the whole circuit, each series part and each parameter at random,
    as another cell would. `misfit` carries over what the circuit left unexplained in the
    references, so that the network also learns to fit spectra that no circuit gives exactly.
    """

    spread: Size = 0.5
    widening: Size = 0.1
    misfit: Size = 1.0

    def propose(self, references: References, near: np.ndarray, rng: np.random.Generator) -> Floats:
        circuit, count = references.circuit, len(near)
        known = to_coordinates(circuit, references.parameters)
        one, other = rng.integers(len(known), size=(2, count))
        # A parameter that runs off in a few fits must not drag every draw with it.
        step = np.clip(known[one] - known[other], -2, 2)
        x = known[near] + self.spread * rng.normal(size=(count, 1)) * step

        # Widths vary, so that draws are dense near the references and still reach far.
        width = self.widening * rng.uniform(0, 2, (count, 1))
        ohm_power = np.array([UNITS[unit][0] for unit in circuit.units])
        log_scale = np.tile(rng.normal(size=(count, 1)), len(ohm_power))
        for part in series_parts(circuit.tree):
            log_scale[:, positions(part)] += rng.normal(size=(count, 1))
        own = rng.normal(size=x.shape) * np.where(circuit.is_exponent, 0.2, 1.0)
        parameters = to_parameters(circuit, x + width * (log_scale * ohm_power + own))

        parameters = np.where(circuit.is_exponent, parameters.clip(*EXPONENT_RANGE), parameters)
        return np.fmin(np.fmax(parameters, references.limits.lower), references.limits.upper)

    def measure(
        self, references: References, samples: Samples, rng: np.random.Generator
    ) -> Complexes:
        fitted = references.circuit.impedance(references.parameters, references.grid_hz)
        misfit = references.z_ohm / fitted - 1
        count = len(samples.z_ohm)
        one, other = rng.integers(len(misfit), size=(2, count))
        carried = misfit[samples.reference] * rng.uniform(0.5, 1.5, (count, 1))
        carried += 0.4 * rng.normal(size=(count, 1)) * (misfit[one] - misfit[other])
        size = np.sqrt(np.mean(np.abs(misfit) ** 2, axis=1))[samples.reference, None]
        z = samples.z_ohm * (1 + self.misfit * carried)
        z = add_noise(z, rng, relative=self.misfit * size * rng.uniform(0, 0.6, (count, 1)))
        return super().measure(references, samples._replace(z_ohm=z), rng)


@dataclass(frozen=True)
class ReferencesOnly(Generator):
    """No augmentation: the reference spectra themselves, repeated."""

    max_difference_pct: Size = np.inf

    def propose(self, references: References, near: np.ndarray, rng: np.random.Generator) -> Floats:
        return references.parameters[near]

    def measure(
        self, references: References, samples: Samples, rng: np.random.Generator
    ) -> Complexes:
        return references.z_ohm[samples.reference]
