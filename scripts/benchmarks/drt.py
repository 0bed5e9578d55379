"""The DRT's figures: error on simulated spectra, residuals on public ones, and speed.

The usual test is that of Huang, Papac and O'Hayre (2021). pyimpspec is timed if it is installed.
"""

import argparse
import itertools
import logging
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
import pandas as pd

import eisdl
from eisdl.spectra import Complexes, Floats
from scripts.benchmarks.drt_cells import (
    LEADS,
    SIDES,
    lossy_cells,
    peaks_are_right,
    shoulder_cells,
    sums_are_right,
)

FREQUENCY_HZ = np.logspace(6, -2, 81)
S = 2j * np.pi * FREQUENCY_HZ
TAU_S = np.logspace(-7, 2, 901)
LEVELS = (0.0025, 0.01, 0.025)
METHODS = ("network", "solver")
DATASETS = ("zhang", "lfp", "nrel", "perugia")
Case = tuple[Complexes, Floats]


def zarcs(*arcs: tuple[float, float, float]) -> Case:
    """The impedance and γ of arcs (R, τ, exponent) in series with 1 Ω."""
    z, gamma = np.ones_like(S), np.zeros_like(TAU_S)
    for r, tau, n in arcs:
        z += r / (1 + (S * tau) ** n)
        angle = np.pi * (1 - n)
        gamma += (
            r / (2 * np.pi) * np.sin(angle) / (np.cosh(n * np.log(TAU_S / tau)) - np.cos(angle))
        )
    return z, gamma


def from_gamma(gamma: Floats) -> Case:
    gamma = gamma / np.trapezoid(gamma, np.log(TAU_S))
    return 1 + np.trapezoid(gamma / (1 + S[:, None] * TAU_S), np.log(TAU_S)), gamma


USUAL = {
    "one ZARC": zarcs((1, 1e-3, 0.8)),
    "two": zarcs((1, 1e-3, 0.8), (1, 1e-2, 0.8)),
    "with a loop": zarcs((1, 1e-2, 0.8), (-0.2, 2 ** (1 / 0.9), 0.9)),
}
# The training family has neither a jump nor a straight flank.
UNSEEN = {
    "box": from_gamma((np.abs(np.log10(TAU_S / 3e-3)) < 1.5).astype(float)),
    "ramp": from_gamma(np.log10(TAU_S / 1e-4).clip(0) * (TAU_S < 0.1)),
}


def noisy(z: Complexes, draws: int, seed: int) -> eisdl.Spectra:
    """Each level as a share of the range of Z′ (uniform), and of each |Z| (growing)."""
    rng = np.random.default_rng(seed)
    kinds = {"uniform": np.full(len(z), np.ptp(z.real)), "growing": np.abs(z)}
    rows = [(kind, level) for kind in kinds for level in LEVELS for _ in range(draws)]
    sd = np.array([level * kinds[kind] for kind, level in rows])
    noise = sd * (rng.standard_normal(sd.shape) + 1j * rng.standard_normal(sd.shape))
    labels = pd.DataFrame(rows, columns=["noise", "level"])
    return eisdl.Spectra.from_arrays(FREQUENCY_HZ, z + noise, labels)


def error_pct(tau_s: Floats, gamma: Floats, truth: Floats) -> float:
    found = np.interp(np.log(TAU_S), np.log(tau_s), gamma, left=0, right=0)
    return float(100 * np.linalg.norm(found - truth) / np.linalg.norm(truth))


def scores(table: pd.DataFrame, truth: Floats) -> Iterator[dict[str, float]]:
    for _, own in table.groupby("spectrum", sort=False):
        tau, gamma = own["tau_s"].to_numpy(), own["gamma_ohm"].to_numpy()
        true = np.interp(np.log(tau), np.log(TAU_S), truth)
        covered = ((own["gamma_low_ohm"] <= true) & (true <= own["gamma_high_ohm"])).to_numpy()
        yield {
            "noise": own["noise"].iat[0],
            "level": own["level"].iat[0],
            "error_pct": error_pct(tau, gamma, truth),
            "coverage_pct": 100 * covered[true > 0.1 * truth.max()].mean(),
        }


def spurious_pct(table: pd.DataFrame) -> float:
    """The share of spectra with a second peak, of either sign, above 5% of the 1 Ω.

    Peaks past the measured band count too.
    """
    peaks = eisdl.drt_peaks(table.assign(in_band=True))
    large = (peaks["resistance_ohm"].abs() > 0.05).groupby(peaks["spectrum"]).sum()
    return float(100 * (large > 1).mean())


def accuracy(run: Callable[..., pd.DataFrame], draws: int) -> None:
    for method in METHODS:
        parts = []
        for seed, (name, (z, truth)) in enumerate((USUAL | UNSEEN).items()):
            table = run(noisy(z, draws, seed), method)
            parts.append(pd.DataFrame(scores(table, truth)).assign(case=name))
            if not seed:
                print(f"\n{method}: a spurious peak in {spurious_pct(table):.1f}% of single ZARCs")
        every = pd.concat(parts)
        usual = every[every["case"].isin(list(USUAL))]
        print(every.groupby("case", sort=False)[["error_pct", "coverage_pct"]].mean().round(1))
        print(usual.pivot_table("error_pct", "noise", "level").round(1))
        print("The usual test:", usual[["error_pct", "coverage_pct"]].mean().round(1).to_dict())
        peaks = eisdl.drt_peaks(run(noisy(1 + 1 / (1 + S * 1e-3), draws, 9), method))
        main = peaks.loc[peaks.groupby("spectrum")["resistance_ohm"].idxmax()]
        medians = main[["tau_s", "resistance_ohm", "width_decades"]].median()
        print("An ideal RC of 1 Ω and 1 ms:", medians.round(5).to_dict())


def leads(run: Callable[..., pd.DataFrame], draws: int) -> None:
    rng, rows = np.random.default_rng(100), {}
    for lead, count in itertools.product(LEADS, (1, 2, 3)):
        cells = lossy_cells(lead, count, draws, rng)
        table = run(cells.spectra, "network")
        each, peaks = table.drop_duplicates("spectrum"), eisdl.drt_peaks(table)
        low, high = each["r_ohmic_low_ohm"], each["r_ohmic_high_ohm"]
        rows[lead, count] = {
            "right number": (peaks.groupby("spectrum")["significant"].sum() == count).mean(),
            "and each within 10%": peaks_are_right(cells, peaks).mean(),
            "worst ohmic error": (each["r_ohmic_ohm"] / cells.ohmic_ohm - 1).abs().max(),
            "its interval covers": ((low <= cells.ohmic_ohm) & (cells.ohmic_ohm <= high)).mean(),
        }
    print("\nSimulated lossy leads, %", (100 * pd.DataFrame(rows).T).round(1).to_string(), sep="\n")


def shoulders(run: Callable[..., pd.DataFrame], draws: int) -> None:
    rng, rows = np.random.default_rng(100), {}
    for side in SIDES:
        cells = shoulder_cells(side, draws, rng)
        peaks = eisdl.drt_peaks(run(cells.spectra, "network"))
        rows[side] = {
            "right number": (peaks.groupby("spectrum")["significant"].sum() == 2).mean(),
            "and each within 10%": peaks_are_right(cells, peaks).mean(),
            "sum within 10%": sums_are_right(cells, peaks).mean(),
        }
    print("\nSimulated shoulders, %", (100 * pd.DataFrame(rows).T).round(1).to_string(), sep="\n")


def residuals(run: Callable[..., pd.DataFrame]) -> None:
    rows = {}
    for name in DATASETS:
        spectra = eisdl.load_dataset(name)
        rows[name] = {"Lin-KK": eisdl.check(spectra)["residual_pct"].median()}
        for method in METHODS:
            each = run(spectra, method).drop_duplicates("spectrum")
            rows[name][method] = each["residual_pct"].median()
            if method == "network":
                rows[name]["fell back, %"] = 100 * (each["method"] == "solver").mean()
                share = each["r_ohmic_ohm"] / np.nanmin(spectra.z_ohm.real, axis=1)
                rows[name]["ohmic near least Z′, %"] = 100 * share.between(0.5, 1.2).mean()
    print("\nMedian residual_pct", pd.DataFrame(rows).T.round(3), sep="\n")


def speed(run: Callable[..., pd.DataFrame]) -> None:
    """In CPU time, so that neither side gains from a second core."""
    spectra = eisdl.Spectra.concat([noisy(z, 60, 0) for z, _ in USUAL.values()])
    print()
    for method in METHODS:
        run(spectra[:1], method)
        began = time.process_time()
        run(spectra, method)
        print(f"{method}: {1e3 * (time.process_time() - began) / len(spectra):.2f} ms a spectrum")
    if find_spec("pyimpspec") is None:
        return
    import pyimpspec

    for name, (z, truth) in list(USUAL.items())[:2]:
        seconds, errors = [], []
        for measured in noisy(z, 2, 0).z_ohm:
            data = pyimpspec.DataSet(FREQUENCY_HZ, measured)
            began = time.process_time()
            result = pyimpspec.calculate_drt(data, method="tr-rbf", num_procs=1)
            seconds.append(time.process_time() - began)
            tau, gamma = result.get_drt_data()[:2]
            errors.append(error_pct(np.sort(tau), gamma[np.argsort(tau)], truth))
        print(f"tr-rbf, {name}: {1e3 * np.median(seconds):.0f} ms, error {np.mean(errors):.1f}%")


def main() -> None:
    parts = ("accuracy", "leads", "shoulders", "residuals", "speed")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--draws", type=int, default=50, help="for each kind and level of noise")
    parser.add_argument("--model", metavar="RUN_DIR", help="in place of the shipped network")
    args = parser.parse_args()
    logging.getLogger("eisdl").setLevel(logging.ERROR)

    def run(spectra: eisdl.Spectra, method: str) -> pd.DataFrame:
        return eisdl.drt(spectra, method=method, model=args.model if method == "network" else None)

    try:
        if "accuracy" in args.parts:
            accuracy(run, args.draws)
        if "leads" in args.parts:
            leads(run, 2 * args.draws)
        if "shoulders" in args.parts:
            shoulders(run, 2 * args.draws)
        if "residuals" in args.parts:
            residuals(run)
        if "speed" in args.parts:
            speed(run)
    except eisdl.EisdlError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
