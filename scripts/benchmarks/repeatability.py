"""How far the arcs of `--circuit best` move when a random fifth of a batch is dropped.

An arc moves if, as a median over spectra, it changes by over 10% and over three standard errors.
"""

import argparse
import logging
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd

import eisdl
from eisdl.fitting.candidates import ARC_RESISTANCES
from scripts.runs import table

SPECTRA, TRIALS = 150, 5


def moves(before: pd.DataFrame, after: pd.DataFrame, name: str) -> bool:
    if name not in after:
        return True
    change = (before[name] - after[name]).abs().dropna()
    scales = 0.1 * before[name], 3 * before[f"{name}_stderr"]
    return all((change / scale).median() > 1 for scale in scales)


def counts(spectra: eisdl.Spectra, rng: np.random.Generator) -> dict[str, int]:
    """Over each ordered pair of fits, among the whole batch's and the trials'."""

    def some(batch: eisdl.Spectra, count: int) -> eisdl.Spectra:
        return batch[np.sort(rng.permutation(len(batch))[:count])]

    whole = some(spectra, SPECTRA)
    batches = [whole, *(some(whole, round(0.8 * len(whole))) for _ in range(TRIALS))]
    fits = [eisdl.fit(batch).set_index("spectrum") for batch in batches]
    found = dict.fromkeys(["Pairs", "Same circuit", "Arcs", "Unmarked", "Unmarked and moved"], 0)
    for before, after in permutations(fits, 2):
        arcs = [name for name in ARC_RESISTANCES if name in before]
        unmarked = [name for name in arcs if name not in before["ambiguous"].iloc[0].split()]
        found["Pairs"] += 1
        found["Same circuit"] += before["circuit"].iloc[0] == after["circuit"].iloc[0]
        found["Arcs"] += len(arcs)
        found["Unmarked"] += len(unmarked)
        found["Unmarked and moved"] += sum(moves(before, after, name) for name in unmarked)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", help="spectra tables, or the names of datasets")
    parser.add_argument("--seed", type=int, default=0)
    args, found = parser.parse_args(), {}
    logging.disable(logging.WARNING)
    for name in args.sets:
        spectra = eisdl.read(name) if Path(name).is_file() else eisdl.load_dataset(name)
        found[Path(name).stem] = counts(spectra, np.random.default_rng(args.seed))
    found["All"] = pd.DataFrame(found).sum(axis=1).to_dict()
    print(table({"Set": name, **row} for name, row in found.items()))


if __name__ == "__main__":
    main()
