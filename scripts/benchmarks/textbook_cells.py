"""Simulated ageing series of the circuits that textbooks teach, with their true parameters."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eisdl import Circuit, Spectra
from eisdl.augment.noise import add_noise
from eisdl.spectra import Floats

CIRCUITS = (
    "R0-p(R1,C1)",
    "R0-L0-p(R1,CPE1)",
    "R0-p(R1-W0,C1)",
    "R0-p(R1-W0,CPE1)",
    "R0-p(R1-Wo0,CPE1)",
    "R0-p(R1-Ws0,C1)",
    "R0-L0-p(R1-CPE0,CPE1)",
    "R0-L0-p(R1,CPE1)-p(R2-W0,CPE2)",
    "R0-L0-p(R1,C1)-p(R2-Wo0,CPE2)",
    "R0-p(R1,CPE1)-p(R2-Ws0,CPE2)",
    "R0-p(R1,CPE1)-p(R2,C2)",
    "R0-La0-p(R1,CPE1)-p(R2,CPE2)-CPE0",
    "R0-L0-p(R1,CPE1)-p(R2,CPE2)-p(R3,CPE3)",
    "R0-L0-TLMQ0",
    "R0-p(R1,CPE1)-TLMQ0",
    "R0-G0",
    "R0-L0-p(R1,CPE1)-G0",
    "R0-p(R1,CPE1)-p(R2,CPE2,R6-L6)",
)


class Series(NamedTuple):
    circuit: Circuit
    spectra: Spectra
    parameters: Floats


def ageing_series(
    text: str, rng: np.random.Generator, count: int = 20, noise: float = 0.002
) -> Series:
    """A cell of 1 mΩ to 100 Ω whose resistances grow by up to 120%, each at its own rate."""
    circuit = Circuit(text)
    top_hz = rng.choice([1e4, 1e5])
    frequency_hz = np.geomspace(1e-2, top_hz, rng.choice([41, 61]))
    ohm, top = 10 ** rng.uniform(-3, 2), 2 * np.pi * top_hz

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    values = {"R0": ohm, "L0": between(0.2, 1.5) * ohm / top, "La0_1": rng.uniform(0.8, 0.95)}
    values["La0_0"] = (between(0.3, 1.5) * ohm) ** (1 / values["La0_1"]) / top
    arcs = sum(f"R{number}" in circuit.parameter_names for number in (1, 2, 3))
    times = {1: [(3e-4, 1e-2)], 2: [(1e-4, 5e-4), (1e-2, 6e-2)]}.get(
        arcs, [(1e-4, 2e-4), (4e-3, 1e-2), (0.2, 0.6)]
    )
    for number, ends in enumerate(times, 1):
        r, alpha, tau = between(0.4, 5) * ohm, rng.uniform(0.75, 0.95), between(*ends)
        values |= {f"R{number}": r, f"CPE{number}_0": tau**alpha / r, f"CPE{number}_1": alpha}
        values[f"C{number}"] = tau / r
    values |= {"R6": 1.5 * r, "L6": 1.5 * r * 20 * tau, "W0": between(0.1, 1.5) * r}
    slope = rng.uniform(0.55, 0.8)
    values |= {"CPE0_0": between(2, 15) / r, "CPE0_1": slope}
    for name, ends in ("Wo0", (2, 30)), ("Ws0", (1, 10)), ("G0", (0.05, 1)):
        values |= {f"{name}_0": between(0.7, 3) * r, f"{name}_1": between(*ends)}
    pore, gamma = between(1, 5) * ohm, rng.uniform(0.85, 0.98)
    values |= {"TLMQ0_0": pore, "TLMQ0_1": between(0.2, 3) ** gamma / pore, "TLMQ0_2": gamma}

    parameters = np.tile([values[name] for name in circuit.parameter_names], (count, 1))
    age = np.linspace(0, 1, count)[:, None]
    resistive = np.isin(circuit.units, ["ohm", "ohm/s^0.5"])
    parameters *= 1 + resistive * rng.uniform(0.1, 1.2, len(resistive)) * age
    parameters *= np.exp(0.01 * ~circuit.is_exponent * rng.normal(size=parameters.shape))
    z = add_noise(circuit.impedance(parameters, frequency_hz), rng, relative=noise)
    labels = {"cell": "simulated", "cycle": 50 * np.arange(count)}
    return Series(circuit, Spectra.from_arrays(frequency_hz, z, labels), parameters)


def resistance_scores(series: Series, fits: pd.DataFrame) -> tuple[dict[str, float], list[bool]]:
    """Each true resistance's largest relative error in the column that follows it best, and whether
    each unflagged value in those columns lies within 1.96 standard errors of the truth.
    """
    fitted = Circuit(fits["circuit"][0])
    columns = np.array(fitted.parameter_names)[np.array(fitted.units) == "ohm"]
    errors, inside = {}, []
    for position in np.flatnonzero(np.array(series.circuit.units) == "ohm"):
        truth = series.parameters[:, position]
        worst = (fits[columns].div(truth, axis=0) - 1).abs().max()
        name = str(worst.idxmin())
        errors[series.circuit.parameter_names[position]] = float(worst[name])
        flagged = fits["unidentifiable"].str.split().map({name}.issubset)
        inside += list(((fits[name] - truth).abs() <= 1.96 * fits[f"{name}_stderr"])[~flagged])
    return errors, inside
