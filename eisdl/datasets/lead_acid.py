"""Simulated 12 V lead-acid batteries, from Table 1 of Electronics 12, 5038 (2023)."""

import numpy as np

from eisdl.augment.references import References
from eisdl.augment.synthetic import UniformGenerator
from eisdl.circuits.circuit import Circuit
from eisdl.fitting.problem import Limits
from eisdl.spectra import Spectra

FREQUENCY_HZ = np.geomspace(1e-2, 1e4, 121)

# SOC: R1, L1, R2, T1, p1, R3, T2, p2. The table has no L1, and its R3 is unbounded at 100% and
# 0%; 1 µH and 1 Ω stand in for them.
_TABLE = {
    100.0: (0.0027176, 1e-6, 0.0092174, 7.17, 0.85729, 1.0, 87.18, 0.65421),
    80.0: (0.0027953, 1e-6, 0.0039696, 9.21, 0.77865, 0.21606, 184.13, 0.61221),
    60.0: (0.0031349, 1e-6, 0.0021683, 11.21, 0.75909, 0.088716, 218.8, 0.56847),
    40.0: (0.0033452, 1e-6, 0.0020905, 18.01, 0.62091, 0.066692, 229.5, 0.5006),
    20.0: (0.0039584, 1e-6, 0.0020599, 14.92, 0.65745, 0.12304, 199.4, 0.38122),
    0.0: (0.0046775, 1e-6, 0.0025044, 10.12, 0.70804, 1.0, 152.2, 0.29418),
}


def table() -> list[dict[str, float]]:
    names = Circuit("lead_acid").parameter_names
    return [dict(zip(names, row, strict=True)) for row in _TABLE.values()]


def references() -> References:
    circuit = Circuit("lead_acid")
    # The paper's own range for L1, up to 1 mH, would swamp a 3 mΩ battery.
    limits = Limits.of(circuit, None, {"L1": (0.5e-6, 2e-6)})
    return References.given(circuit, FREQUENCY_HZ, table(), limits)


def load(cells: int = 2500, seed: int = 0) -> Spectra:
    """One noise-free spectrum for each simulated battery, drawn by the paper's Algorithm 1.

    `soc` is that of the reference that it resembles, and `<name>_true` holds its parameters.
    """
    anchors = references()
    samples = UniformGenerator().draw(anchors, cells, np.random.default_rng(seed))
    names = [f"sim{number:04d}" for number in range(1, cells + 1)]
    labels = {"spectrum": names, "cell": names, "soc": np.array(list(_TABLE))[samples.reference]}
    truth = zip(anchors.circuit.parameter_names, samples.parameters.T, strict=True)
    labels |= {f"{name}_true": values for name, values in truth}
    return Spectra.from_arrays(FREQUENCY_HZ, samples.z_ohm, labels)
