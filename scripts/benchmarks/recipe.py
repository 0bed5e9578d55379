"""What each built-in part of a recipe gives `model=network`, with all the labels and with a tenth.

Each table is a spectra table with `cell`, `fold` and one label. A fold from 0 up is a test.
"""

import argparse
import logging
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import eisdl

PARTS = (
    "",
    "input=raw",
    "input=polar",
    "input=nyquist input.size=16",
    "augment=noise",
    "augment=circuit",
    "augment=observed",
    "model.physics=0.1",
    "init=PRETRAINED",
)
TARGETS = ("soh_pct", "soh", "soc", "temperature_c")
SHARES = {"all": 1.0, "tenth": 0.1}
QUIET = ["logger=csv", "trainer.enable_progress_bar=false"]


def with_share(spectra: eisdl.Spectra, target: str, fold: int, share: float) -> eisdl.Spectra:
    """Only that share of the training spectra, at random, keep their label."""
    labels = spectra.labels
    training = np.random.default_rng(0).permutation(np.flatnonzero(labels["fold"] != fold))
    hidden = np.isin(np.arange(len(labels)), training[round(share * len(training)) :])
    labels = labels.assign(**{target: labels[target].mask(hidden)})
    return eisdl.Spectra(spectra.frequency_hz, spectra.z_ohm, labels)


def train(folder: Path, overrides: list[str], spectra: eisdl.Spectra) -> None:
    if (folder / "metrics.json").exists():
        return
    try:
        eisdl.train([*overrides, *QUIET, f"hydra.run.dir={folder}"], data=spectra)
    except eisdl.EisdlError as error:
        print(f"{folder} failed: {error}")


def run_table(path: Path, work: Path, parts: list[str]) -> None:
    spectra = eisdl.read(path)
    labels = spectra.labels
    target = next(name for name in TARGETS if name in labels)
    for fold in sorted(set(labels["fold"]) - {-1}):
        cells = ",".join(f"'{cell}'" for cell in labels["cell"][labels["fold"] == fold].unique())
        split, pretrained = f"split.test_cells=[{cells}]", work / f"pretrained/{path.stem}/{fold}"
        if any("PRETRAINED" in part for part in parts):
            train(pretrained, ["model=ecm_unsupervised", "network=mlp", split], spectra)
        for name, share in SHARES.items():
            data = with_share(spectra, target, fold, share)
            shared = ["model=network", f"target={target}", "task.refit=false", split]
            for part in parts:
                own = part.replace("PRETRAINED", str(pretrained)).split()
                folder = work / name / path.stem / str(fold) / folder_name(part)
                train(folder, [*shared, *own], data)


def folder_name(part: str) -> str:
    return part.replace("=", "-") or "default"


def maes(work: Path, parts: list[str]) -> Iterator[dict[str, object]]:
    for name, part in product(SHARES, parts):
        for run in sorted(work.glob(f"{name}/*/*/{folder_name(part)}/metrics.json")):
            row = eisdl.compare(run.parent).iloc[0]
            keys = {"labels": name, "table": run.parents[2].name, "part": part or "default"}
            yield keys | {"errors": row["mae"] * row["spectra"], "spectra": row["spectra"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", type=Path)
    parser.add_argument("--work", type=Path, default=Path("outputs/recipe"), help="keeps the runs")
    parser.add_argument("--parts", nargs="+", default=list(PARTS), help="overrides to try")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    for path in args.tables:
        run_table(path, args.work.resolve(), args.parts)
    sums = pd.DataFrame(maes(args.work, args.parts)).groupby(["labels", "part", "table"]).sum()
    for name, own in (sums["errors"] / sums["spectra"]).unstack().groupby("labels"):
        mae = own.droplevel("labels")
        ratios = mae / mae.loc["default"]
        soh = np.exp(np.log(ratios.filter(like="soh")).mean(axis=1))
        print(f"\nMAE with {name} of the labels")
        print(mae.assign(soh_ratio=soh, median_ratio=ratios.median(axis=1)).round(3).to_string())


if __name__ == "__main__":
    main()
