"""Each arc's time constant and effective capacitance, with errors by the delta method.

τ = RC, or (RQ)^(1/α) with a CPE, and C = τ / R (Hsu and Mansfeld).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.parser import Group, Leaf, Node, of_kind
from eisdl.spectra import Floats

# The ends of the columns' names, and their units.
QUANTITIES = {"tau_s": "s", "capacitance_f": "F"}


class Relaxation(NamedTuple):
    """An arc, named after its resistor, with its parameters' positions.

    `storage` is that of C or Q, or of τ itself if `by_time_constant`.
    """

    name: str
    resistance: int
    storage: int
    exponent: int | None = None
    by_time_constant: bool = False

    @property
    def positions(self) -> list[int]:
        return [x for x in (self.resistance, self.storage, self.exponent) if x is not None]


def relaxations(circuit: Circuit) -> list[Relaxation]:
    return sorted(_relaxations(circuit.tree), key=lambda arc: arc.resistance)


def derived_units(circuit: Circuit) -> dict[str, str]:
    """The names of the values that `derive` gives, in its order, and their units."""
    arcs = relaxations(circuit)
    return {f"{arc.name}_{end}": unit for arc in arcs for end, unit in QUANTITIES.items()}


def derive(circuit: Circuit, coordinates: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Values and standard errors, (N, 2 × arcs), from coordinates (N, P) and theirs (N, P, P)."""
    arcs = relaxations(circuit)
    logs, variances = np.empty((2, len(arcs), len(QUANTITIES), len(coordinates)))
    with np.errstate(all="ignore"):
        for index, arc in enumerate(arcs):
            log_r = coordinates[:, arc.resistance]
            log_tau, slopes = _log_tau(arc, coordinates)
            logs[index] = log_tau, log_tau - log_r
            tau_variance = _propagated(slopes, covariance)
            # ln C = ln τ − ln R.
            slopes[arc.resistance] = slopes.get(arc.resistance, 0.0) - 1
            variances[index] = tau_variance, _propagated(slopes, covariance)
        values = np.exp(logs)
        errors = values * np.sqrt(np.abs(variances))
    shape = len(arcs) * len(QUANTITIES), len(coordinates)
    return values.reshape(shape).T, errors.reshape(shape).T


def _log_tau(arc: Relaxation, x: Floats) -> tuple[Floats, dict[int, Floats | float]]:
    """ln τ, and its slope along each coordinate that it depends on."""
    if arc.by_time_constant:
        return x[:, arc.storage], {arc.storage: 1.0}
    log_product = x[:, arc.resistance] + x[:, arc.storage]
    if arc.exponent is None:
        return log_product, {arc.resistance: 1.0, arc.storage: 1.0}
    power = 1 / x[:, arc.exponent]
    log_tau = log_product * power
    return log_tau, {arc.resistance: power, arc.storage: power, arc.exponent: -log_tau * power}


def _propagated(slopes: dict[int, Floats | float], covariance: Floats) -> Floats | float:
    """(N,) the variance gᵀ Σ g, for the gradient g whose entries are `slopes`."""
    return sum(
        a * sum(b * covariance[:, i, j] for j, b in slopes.items()) for i, a in slopes.items()
    )


def _relaxations(node: Node) -> Iterator[Relaxation]:
    if isinstance(node, Leaf):
        if node.element.name in ("K", "Zarc"):
            yield Relaxation(node.name, node.positions[0], node.positions[1], by_time_constant=True)
        return
    if node.parallel:
        capacitors = of_kind(node.parts, "C", "CPE")
        # Failing a resistor of its own, one that leads on to diffusion or to a further arc.
        resistors = of_kind(node.parts, "R") or [
            resistor
            for branch in node.parts
            if isinstance(branch, Group) and not of_kind(branch.parts, "L", "La")
            for resistor in of_kind(branch.parts, "R")
        ]
        if len(capacitors) == len(resistors) == 1:
            [resistor], [capacitor] = resistors, capacitors
            exponent = capacitor.positions[1] if capacitor.element.name == "CPE" else None
            yield Relaxation(resistor.name, resistor.positions[0], capacitor.positions[0], exponent)
    for part in node.parts:
        yield from _relaxations(part)
