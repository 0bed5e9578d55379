"""Starting points from the data's own scales.

Each part of the circuit's outer series gets a random shape, placed at a random frequency of the
sweep, and is then scaled to a random share of the largest size that fits under |Z|. The random
numbers are the same for every spectrum, so a fit does not depend on the rest of its batch.
"""

import numpy as np

from eisdl.circuits.circuit import impedance_of, program_of
from eisdl.circuits.elements import UNITS
from eisdl.circuits.parser import Leaf, Node, leaves, positions, series_parts
from eisdl.fitting.problem import Problem, to_parameters
from eisdl.spectra import Floats

_DECADE = float(np.log(10))
# Points of a sweep on which sizes are compared.
_PROBES = 8


def draw_starts(problem: Problem, rows: np.ndarray, count: int, seed: int) -> Floats:
    """Coordinates (len(rows), count, P), not yet clipped to the bounds."""
    circuit = problem.circuit
    omega = problem.omega if len(problem.omega) == 1 else problem.omega[rows]
    low, high = np.log(omega.min(axis=1))[:, None], np.log(omega.max(axis=1))[:, None]
    # The points that lie nearest to even steps in ln ω.
    targets = low + (high - low) * np.linspace(0, 1, _PROBES)
    probes = np.abs(np.log(omega)[:, None] - targets[..., None]).argmin(axis=2)
    frequency_hz = np.take_along_axis(omega, probes, 1)[:, None] / (2 * np.pi)
    log_modulus = np.log(np.abs(np.take_along_axis(problem.z[rows], probes, 1)))[:, None]

    draw = _Shapes(np.random.default_rng(seed), low, high, count, len(circuit.units))
    starts = np.empty((len(rows), count, len(circuit.units)))
    ohm_power, _, _ = np.array([UNITS[unit] for unit in circuit.units]).T
    for part in series_parts(circuit.tree):
        draw.place(part, np.zeros(count), draw.log_omega(part))
        shape = impedance_of(program_of(part), to_parameters(circuit, draw.x), frequency_hz)
        log_largest_scale = (log_modulus - np.log(np.abs(shape))).min(axis=2)
        # From the largest size that stays within |Z|, down to about an eightieth of it.
        log_ohm = log_largest_scale + _DECADE * draw.uniform(-1.9, 0)
        columns = positions(part)
        starts[..., columns] = draw.x[..., columns] + log_ohm[..., None] * ohm_power[columns]
    return starts


class _Shapes:
    """Fills `x` (grids, count, P) with parts whose impedance is about 1 Ω where they act."""

    def __init__(
        self, rng: np.random.Generator, low: Floats, high: Floats, count: int, size: int
    ) -> None:
        self.rng, self.low, self.high, self.count = rng, low, high, count
        self.x = np.zeros((len(low), count, size))

    def uniform(self, low: float, high: float) -> Floats:
        """Latin hypercube: one draw from each of `count` equal slices, in random order."""
        slices = self.rng.permutation(self.count) + self.rng.random(self.count)
        return low + (high - low) * slices / self.count

    def log_omega(self, part: Node) -> Floats:
        """From 20% of the band's width in ln ω below it, to 12% above it."""
        share, kinds = self.uniform(0, 1), {leaf.element.name for leaf in leaves(part)}
        if kinds - {"R"} in ({"L"}, {"La"}):
            share = 1 - share**2.5  # leads mostly act at the top of the band
        elif kinds <= {"Wo", "Ws"}:
            share = share**2.5  # and diffusion at the bottom
        return self.low + (self.high - self.low) * (1.32 * share - 0.2)

    def place(self, node: Node, log_ohm: Floats, log_omega: Floats) -> None:
        """Set the node's coordinates, so that it has about this ln |Z| at this ln ω."""
        if isinstance(node, Leaf):
            alpha = np.minimum(self.uniform(0.35, 1.2), 1.0)  # ideal elements are common
            for position, unit in zip(node.positions, node.element.units, strict=True):
                if unit == "exponent":
                    self.x[..., position] = alpha
                elif unit == "1":
                    self.x[..., position] = _DECADE * self.uniform(-1, 1)
                else:
                    ohm, second, per_exponent = UNITS[unit]
                    time_power = second + per_exponent * alpha
                    self.x[..., position] = ohm * log_ohm - time_power * log_omega
            return
        for part in node.parts:
            # Branches in parallel cross over where the group acts; a part in series with a
            # branch's resistor is a process of its own, most often a slower one.
            if node.parallel or (isinstance(part, Leaf) and part.element.units == ("ohm",)):
                self.place(part, log_ohm, log_omega)
            else:
                # From 40% of the band's width faster to 90% slower.
                slower = log_omega - (self.high - self.low) * self.uniform(-0.4, 0.9)
                self.place(part, log_ohm + _DECADE * self.uniform(-0.5, 1.5), slower)
