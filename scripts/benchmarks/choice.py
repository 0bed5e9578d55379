"""How well `--circuit best` does: on simulated series of known circuits, and on real data."""

import argparse
import logging
import time

import numpy as np

import eisdl
from eisdl.datasets.catalog import PUBLIC
from scripts.benchmarks.textbook_cells import CIRCUITS, ageing_series, resistance_scores


def simulated(repeats: int, seed: int) -> None:
    rng, followed, same, covered, unmarked = np.random.default_rng(seed), [], [], [], []
    for text in CIRCUITS * repeats:
        series = ageing_series(text, rng)
        fits = eisdl.fit(series.spectra)
        errors, inside = resistance_scores(series, fits)
        followed.append(max(errors.values()) <= 0.1)
        same.append(fits["circuit"][0] == text)
        covered += inside
        marked = fits["ambiguous"][0].split()
        unmarked += [name not in marked for name in fits.filter(regex=r"^R\d$")]
        if not (followed[-1] and same[-1]):
            worst = max(errors, key=errors.__getitem__)
            print(f"  {text} gave {fits['circuit'][0]}; {worst} is off by {errors[worst]:.0%}")
    print(
        f"Simulated, {len(same)} batches: every resistance within 10% in {sum(followed)}, the true "
        f"circuit in {sum(same)}; the 95% intervals cover {np.mean(covered):.1%}; "
        f"{np.mean(unmarked):.1%} of the resistances are not ambiguous."
    )


def real(name: str) -> None:
    spectra = eisdl.load_dataset(name)
    began = time.perf_counter()
    fits = eisdl.fit(spectra)
    seconds = time.perf_counter() - began
    tables = fits, eisdl.fit(spectra, "two_arc"), eisdl.check(spectra)
    residuals = " | ".join(f"{table['residual_pct'].median():.2f}" for table in tables)
    print(
        f"| {name} | `{fits['circuit'][0]}` | {residuals} | "
        f"{100 * (fits['unidentifiable'] != '').mean():.0f} | {seconds:.1f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=6, help="of each simulated circuit")
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--datasets", nargs="*", default=list(PUBLIC))
    args = parser.parse_args()
    logging.getLogger("eisdl").setLevel(logging.ERROR)
    print("| Data | Circuit | Residual, % | `two_arc` | Lin-KK | Unidentifiable, % | Time, s |")
    for name in args.datasets:
        real(name)
    simulated(args.repeats, args.seed)


if __name__ == "__main__":
    main()
