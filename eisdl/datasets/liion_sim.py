"""Simulated Li-ion cells over SOC. The trends are plausible, and are fitted to no real cell."""

import numpy as np

from eisdl.circuits.circuit import Circuit
from eisdl.errors import EisdlError
from eisdl.spectra import Floats, Spectra

# Log-normal spreads of: series resistance, inductance, film resistance, transfer resistance,
# double-layer capacitance and diffusion.
CELL_SPREAD = np.array([0.08, 0.15, 0.08, 0.05, 0.04, 0.025])
CYCLE_SPREAD = np.array([0.02, 0.03, 0.015, 0.015, 0.01, 0.01])
NOISE = 5e-4


def load(cells: int = 6, cycles: int = 4, seed: int = 0) -> Spectra:
    """Discharges of 18650-sized cells at SOC 10 to 100%, with 21 points from 0.03 Hz to 3 kHz.

    Cells differ by a few percent and age with each cycle. Each discharge has its own
    temperature, within a degree or two of 25 °C. The labels are `cell`, `cycle`, `soc`,
    `temperature_c` and `capacity_mah`.
    """
    whole = isinstance(cells, int) and isinstance(cycles, int)
    if not whole or min(cells, cycles) < 1 or cells * cycles > 100_000:
        raise EisdlError(
            f"liion_sim cannot make {cells} cells of {cycles} cycles. "
            "Ask for whole numbers, from 1 to 100,000 discharges in all."
        )
    rng = np.random.default_rng(seed)
    cell, cycle, level = (index.ravel() for index in np.indices((cells, cycles, 10)))
    soc = 10.0 * (level + 1)
    temperature_c = rng.normal(25, 0.7, (cells, cycles)).round(1)[cell, cycle]
    factors = np.exp(
        (CELL_SPREAD * rng.normal(size=(cells, 6)))[cell]
        + (CYCLE_SPREAD * rng.normal(size=(cells, cycles, 6)))[cell, cycle]
    )
    fade = 0.02 * cycle / cycles * rng.uniform(0.5, 1.5, cells)[cell]
    factors[:, 2] *= 1 + 5 * fade
    frequency_hz = np.geomspace(0.03, 3000, 21)
    z = Circuit("two_arc").impedance(_parameters(soc / 100, temperature_c, factors), frequency_hz)
    z += NOISE * np.abs(z) * (rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape))
    names = [f"sim{number + 1:02d}" for number in cell]
    labels = {
        "spectrum": [f"{n}_{c + 1}_{s:.0f}" for n, c, s in zip(names, cycle, soc, strict=True)],
        "cell": names,
        "cycle": cycle + 1,
        "soc": soc,
        "temperature_c": temperature_c,
        "capacity_mah": (2600 * (1 - fade) / factors[:, 2] ** 0.2).round(1),
    }
    return Spectra.from_arrays(frequency_hz, z, labels)


def _parameters(soc: Floats, temperature_c: Floats, factors: Floats) -> Floats:
    """R0, L0, the film's arc, the charge-transfer arc and the diffusion tail, for SOC in 0 to 1."""
    series, inductance, film, transfer, double_layer, diffusion = factors.T
    arrhenius = np.exp(4000 * (1 / (temperature_c + 273.15) - 1 / 298.15))
    # Butler-Volmer: the exchange current goes as the root of filled times empty sites.
    filled = 0.02 + 0.88 * soc
    transfer_ohm = 0.005 / np.sqrt(filled * (1 - filled)) * transfer * arrhenius
    # The diffusion impedance follows the slope of the open-circuit voltage.
    slope = 0.7 + 0.5 * soc + 1.2 * np.exp(-soc / 0.1) + 0.3 * np.exp(-(((soc - 0.6) / 0.12) ** 2))
    one = np.ones_like(soc)
    columns = [
        0.035 * series * (1.03 - 0.06 * soc),
        2e-7 * inductance,
        0.006 * film * np.sqrt(arrhenius),
        0.6 * one,
        0.8 * one,
        transfer_ohm,
        4 * (1.35 - 0.7 * soc) * double_layer,
        0.82 * one,
        350 / (slope * diffusion * np.sqrt(arrhenius)),
        0.5 + 0.1 * soc,
    ]
    return np.stack(columns, axis=1)
