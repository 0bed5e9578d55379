"""How far error bars, circuit selection and anomaly flags hold, where the truth is known."""

import argparse
import logging

import numpy as np

import eisdl
from eisdl import Circuit, Spectra
from eisdl.augment.noise import add_noise
from eisdl.spectra import Floats

FREQUENCY_HZ = np.geomspace(1e-2, 1e5, 43)
COUNT = 1000
TYPICAL = {
    "randles": [20, 250, 150, 4e-5],
    "two_arc": [0.02, 2e-7, 0.01, 0.3, 0.85, 0.02, 8.0, 0.75, 200.0, 0.55],
}
# R, Q and α of arcs whose time constants are about two decades apart.
ARCS = [[0.02, 0.02, 0.9], [0.03, 1.0, 0.85], [0.025, 50.0, 0.9]]


def simulate(circuit: Circuit, typical: list[float], noise: float) -> tuple[Spectra, Floats]:
    """Each parameter varies by 20%, and each exponent by 3%."""
    rng = np.random.default_rng(0)
    spread = np.where(circuit.is_exponent, 0.03, 0.2)
    truth = np.array(typical) * np.exp(spread * rng.normal(size=(COUNT, len(typical))))
    z = add_noise(circuit.impedance(truth, FREQUENCY_HZ), rng, relative=noise)
    return Spectra.from_arrays(FREQUENCY_HZ, z), truth


def coverage(preset: str, noise: float) -> str:
    circuit = Circuit(preset)
    spectra, truth = simulate(circuit, TYPICAL[preset], noise)
    fits, shares = eisdl.fit(spectra, circuit), []
    for name, values in zip(circuit.parameter_names, truth.T, strict=True):
        inside = (fits[name] - values).abs() <= 1.96 * fits[f"{name}_stderr"]
        known = [name not in flagged.split() for flagged in fits["unidentifiable"]]
        shares.append(100 * inside[known].mean())
    return f"{min(shares):.1f} to {max(shares):.1f}%"


def selection(arcs: int, noise: float) -> str:
    circuit = Circuit("R0" + "".join(f"-p(R{i},CPE{i})" for i in range(1, arcs + 1)))
    spectra, _ = simulate(circuit, [0.05, *np.ravel(ARCS[:arcs])], noise)
    found = eisdl.fit(spectra[:50], "auto")["circuit"].str.count(r"p\(")
    return f"{100 * (found == arcs).mean():.0f}%"


def anomalies(run: str) -> None:
    model, perugia = eisdl.load_model(run), eisdl.load_dataset("perugia")
    unseen = perugia[perugia.labels["cell"] == "06"]
    frequency, z = unseen.frequency_hz[0], unseen.z_ohm
    point = np.eye(len(frequency))[np.arange(len(z)) % len(frequency)]
    corner_hz = np.geomspace(0.3, 300, len(z))[:, None]
    faults = {
        "none": z,
        "a flipped sign": z.conj(),
        **{f"a spike of {size}%": z * (1 + size / 100 * point) for size in (2, 3, 10)},
        **{
            f"an arc of {r} mΩ": z + r / 1e3 / (1 + 1j * frequency / corner_hz) for r in (5, 10, 20)
        },
    }
    for fault, spoiled in faults.items():
        flagged = model.predict(Spectra.from_arrays(frequency, spoiled))["anomaly"].mean()
        print(f"perugia cell 06, with {fault}: {flagged:.0%} flagged")
    print(f"lfp: {model.predict(eisdl.load_dataset('lfp'))['anomaly'].mean():.0%} flagged")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", nargs="?", help="the folder of `train.py data=perugia`, for flags")
    run = parser.parse_args().run
    logging.getLogger("eisdl").setLevel(logging.ERROR)
    for noise in (0.002, 0.01):
        print(f"Simulated, with {noise:.1%} noise")
        for preset in TYPICAL:
            print(f"  95% intervals of {preset} cover {coverage(preset, noise)}")
        for arcs in (1, 2, 3):
            print(f"  auto finds {arcs} of {arcs} arcs in {selection(arcs, noise)}", flush=True)
    if run:
        anomalies(run)


if __name__ == "__main__":
    main()
