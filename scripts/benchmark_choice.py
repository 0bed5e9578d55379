"""How well `--circuit best` chooses: on simulated batches of known circuits, and on real data."""

import argparse
import logging
import time

import numpy as np

import eisdl
from eisdl import Circuit, Spectra
from eisdl.augment.noise import add_noise
from eisdl.datasets.catalog import PUBLIC
from eisdl.fitting.candidates import ARCS, LEADS, TAILS, Candidate
from eisdl.fitting.linkk import floor_pct
from eisdl.fitting.selection import best_circuit

FREQUENCY_HZ = np.geomspace(1e-3, 1e5, 65)


def simulate(candidate: Candidate, rng: np.random.Generator, count: int, noise: float) -> Spectra:
    """A cell of 1 mΩ to 1 Ω in which every part shows. Its spectra vary by 5%."""
    ohm = 10 ** rng.uniform(-3, 0)

    def near(value: float) -> float:
        return value * np.exp(rng.uniform(-0.4, 0.4))

    top = 2 * np.pi * FREQUENCY_HZ[-1]
    values = {"R0": ohm, "L0": near(ohm) / top, "La0_1": rng.uniform(0.75, 0.9)}
    values |= {"La0_0": near(ohm) ** (1 / values["La0_1"]) / top, "R5": near(0.4 * ohm)}
    values["L5"] = values["R5"] / near(0.3 * top)
    last = -1.5 if candidate.loop else -0.5
    spread = {1: [-2.5], 2: [-3.5, -1.7]}.get(
        candidate.arcs, np.linspace(-4.4, last, candidate.arcs)
    )
    for number, log_tau in enumerate(spread, 1):
        r, alpha, tau = near(ohm), rng.uniform(0.75, 0.95), near(10**log_tau)
        values |= {f"R{number}": r, f"CPE{number}_0": tau**alpha / r, f"CPE{number}_1": alpha}
        values[f"C{number}"] = tau / r
    values |= {"R6": 1.5 * r, "L6": 1.5 * r * 30 * tau}
    slope = rng.uniform(0.6, 0.8) if candidate.tail == "CPE0" else rng.uniform(0.4, 0.6)
    values |= {"W0": near(0.15 * ohm), "CPE0_0": near(50**slope / ohm), "CPE0_1": slope}
    values["C0"] = near(100 / ohm)
    for name in ("Wo0", "Ws0"):
        values |= {f"{name}_0": near(2 * ohm), f"{name}_1": near(40)}
    circuit = Circuit(candidate.text)
    typical = np.array([values[name] for name in circuit.parameter_names])
    varied = typical * np.exp(0.05 * ~circuit.is_exponent * rng.normal(size=(count, len(typical))))
    z = add_noise(circuit.impedance(varied, FREQUENCY_HZ), rng, relative=noise)
    return Spectra.from_arrays(FREQUENCY_HZ, z)


def simulated(batches: int) -> None:
    rng, right = np.random.default_rng(1), dict[str, list[bool]]()
    for number in range(batches):
        lead, tail = LEADS[number % len(LEADS)], TAILS[number % len(TAILS)]
        truth = Candidate(lead, int(rng.choice(ARCS)), tail, *(rng.random(2) < 0.25).tolist())
        noise = rng.choice([0.001, 0.002, 0.005])
        spectra = simulate(truth, rng, 12, noise)
        found = best_circuit(spectra).text
        if found != truth.text:
            print(f"  with {noise:.1%} noise, {truth.text} was taken for {found}", flush=True)
        families = ["all", f"noise {noise:.1%}"]
        # Otherwise a simpler circuit is the right answer.
        if (eisdl.fit(spectra, truth.text)["unidentifiable"] == "").all():
            parts = (f"identifiable, {key} {value}" for key, value in truth._asdict().items())
            families += ["identifiable", *parts]
        for family in families:
            right.setdefault(family, []).append(found == truth.text)
    for family, hits in sorted(right.items()):
        print(f"Simulated, {family}: the true circuit in {sum(hits)} of {len(hits)} batches")


def real(name: str) -> None:
    spectra = eisdl.load_dataset(name)
    began = time.perf_counter()
    best_circuit(spectra)
    seconds = time.perf_counter() - began
    fits, usual = eisdl.fit(spectra), eisdl.fit(spectra, "two_arc")
    residuals = (
        np.nanmedian(x) for x in (fits.residual_pct, usual.residual_pct, floor_pct(spectra))
    )
    print(
        f"| {name} | `{fits['circuit'][0]}` | {' | '.join(f'{x:.2f}' for x in residuals)} | "
        f"{100 * (fits['unidentifiable'] != '').mean():.0f} | {seconds:.1f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=120, help="simulated ones")
    parser.add_argument("--datasets", nargs="*", default=list(PUBLIC))
    args = parser.parse_args()
    logging.getLogger("eisdl").setLevel(logging.ERROR)
    print("| Data | Circuit | Residual, % | `two_arc` | Lin-KK | Unidentifiable, % | Choosing, s |")
    for name in args.datasets:
        real(name)
    simulated(args.batches)


if __name__ == "__main__":
    main()
