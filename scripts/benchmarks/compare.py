"""How often `eisdl compare` calls any model behind, on simulated errors with a known truth."""

import argparse

import numpy as np
import pandas as pd

from eisdl.comparison.intervals import balancing_weights, behind_intervals
from eisdl.spectra import Floats
from scripts.runs import table

CELLS = (5, 7, 12)


def cases(rng: np.random.Generator, cells: int) -> dict[str, tuple[Floats, Floats]]:
    """One draw of each case: the (models, cells) errors, and each cell's number of spectra."""
    equal, unequal = np.ones(cells), np.ceil(rng.lognormal(3, 1.2, cells))
    normal, skewed = rng.normal(3, 0.5, (2, cells)), rng.lognormal(0, 0.7, (2, cells))
    erratic_and_steady = np.array([rng.exponential(1, cells), rng.gamma(25, 1 / 25, cells)])
    clustered = 10.0 * rng.binomial(10, rng.beta(0.5, 2, (2, cells)))
    rare = balancing_weights(pd.Series(np.arange(cells) % 5 == 0)).to_numpy()
    lead = np.array([[0], [0.5 * np.sqrt(2)]])
    return {
        "Equal: normal errors": (normal, equal),
        "Equal: log-normal errors": (skewed, equal),
        "Equal: log-normal errors, cells of very unequal size": (skewed, unequal),
        "Equal: one model erratic, the other steady": (erratic_and_steady, equal),
        "Equal: six models": (rng.normal(3, 0.5, (6, cells)), equal),
        "Equal classifiers: one spectrum a cell": (100.0 * (rng.random((2, cells)) < 0.3), equal),
        "Equal classifiers: 10 spectra a cell, whose errors cluster": (clustered, 10 * equal),
        "Equal classifiers: a fifth of the cells in a rare class": (clustered * rare, 10 * equal),
        "A lead of one sd of the cells' differences": (normal + lead, equal),
        "A lead of two sd": (normal + 2 * lead, equal),
        "A lead of three sd": (normal + 3 * lead, equal),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=2000)
    trials, rng = parser.parse_args().trials, np.random.default_rng(0)
    rows: dict[str, dict[str, float]] = {}
    for cells in CELLS:
        for _ in range(trials):
            for name, (errors, counts) in cases(rng, cells).items():
                _, low, _ = behind_intervals(errors, counts)
                row = rows.setdefault(name, {f"{count} cells": 0.0 for count in CELLS})
                row[f"{cells} cells"] += 100 / trials * bool((low > 0).any())
    print(table({"Called behind, %": name, **row} for name, row in rows.items()))


if __name__ == "__main__":
    main()
