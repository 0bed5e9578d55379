"""The three papers whose methods are classical, through the baselines' own code."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from omegaconf import OmegaConf
from sklearn.model_selection import LeaveOneOut, ShuffleSplit
from tqdm import tqdm

from eisdl.analysis.features import NORMALISATIONS, PAPER_SETS, CircuitFit, Features, normalised
from eisdl.analysis.mca import mca
from eisdl.datasets.catalog import load_dataset
from eisdl.launch.config import BUILT_IN
from eisdl.models.baselines.learner import Baseline
from eisdl.models.baselines.model import joined
from eisdl.models.baselines.recipe import Recipe
from eisdl.reports.check import check
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.learner import Lesson
from eisdl.supervised.metrics import compare, score
from eisdl.supervised.target import Target
from eisdl.writing.tables import write_table
from scripts.runs import Work, on_benchmark, section, table

Splits = list[tuple[Any, Any]]

CLASSIFIERS: dict[str, tuple[str, dict[str, Any]]] = {
    "Gaussian NB": ("naive_bayes", {}),
    **{f"{k}-NN": ("knn", {"n_neighbors": k}) for k in (1, 2, 3)},
    **{f"linear SVC, C = {c:g}": ("linear_svc", {"C": c}) for c in (0.01, 0.1, 1.0, 10.0)},
}
ENERGY_TABLE_3 = {
    ("circuit", "minmax", "1-NN"): 93.9,
    ("circuit", "minmax", "2-NN"): 93.0,
    ("circuit", "minmax", "3-NN"): 92.2,
    ("circuit", "zscore", "1-NN"): 91.7,
    ("circuit", "zscore", "2-NN"): 90.9,
    ("circuit", "zscore", "3-NN"): 90.0,
    ("phase", "minmax", "1-NN"): 84.2,
    ("phase", "minmax", "linear SVC, C = 10"): 83.8,
    ("circuit", "minmax", "Gaussian NB"): 83.0,
    ("circuit", "zscore", "Gaussian NB"): 83.0,
}
# R, slope and intercept, taking the paper's batteries 1 to 4 as the cells in order.
ENERGY_TABLE_2 = [
    (0.983, 0.0339, -1.87),
    (0.966, 0.0333, -1.83),
    (0.982, 0.0339, -1.86),
    (0.977, 0.0337, -1.85),
]
AUTHORS_FIT = CircuitFit(
    weighting="unit",
    bounds={"R0": (None, 0.1), "R1": (None, 0.1), "CPE1_0": (None, 1e3), "CPE2_0": (None, 1e3)},
)
TEMPERATURES_C = (25, 10, 0, -10, -20)
# For each method and threshold, at each temperature: the test size and MAE of the best row.
GPR_TABLE_2 = {
    ("linear", 0.5): [(0.2, 4.85), (0.4, 8.93), (0.4, 17.44), (0.2, 2.91), (0.2, 4.23)],
    ("linear", 0.7): [(0.2, 4.85), (0.6, 5.56), (0.5, 9.73), (0.2, 3.05), (0.2, 4.94)],
    ("linear", 0.9): [(0.2, 6.28), (0.6, 7.00), (0.6, 6.92), (0.3, 3.24), (0.6, 6.11)],
    ("gpr", 0.9): [(0.2, 1.34), (0.4, 3.82), (0.3, 8.68), (0.3, 2.72), (0.2, 2.75)],
}
RANDOM_SPLITS = 40


def crossed(recipe: Recipe, x: Floats, soc: Floats, splits: Splits) -> dict[str, float]:
    """Scores over the pooled held-out rows."""
    target = Target("soc", np.unique(soc), discrete=True)
    parts = [
        recipe.fit(x[kept], soc[kept], target).estimate(x[held], target) for kept, held in splits
    ]
    return score(compare(target, np.concatenate([soc[held] for _, held in splits]), joined(parts)))


def leaving_out(groups: Any) -> Splits:
    groups = np.asarray(groups)
    return [(groups != group, groups == group) for group in np.unique(groups)]


def accuracies(
    x: Floats, labels: pd.DataFrame, normalise: str, classifier: str
) -> dict[str, float]:
    """Leaving one cell out: with the scaler fitted on all cells, as in the paper, and without."""
    method, settings = CLASSIFIERS[classifier]
    soc, splits = labels["soc"].to_numpy(), leaving_out(labels["cell"])
    loose = crossed(
        Recipe(method, "real", "none", 0, settings), normalised(x, normalise), soc, splits
    )
    strict = crossed(Recipe(method, "real", normalise, 0, settings), x, soc, splits)
    return {
        "Scaled on all cells": loose["top1_pct"],
        "Scaled on training cells": strict["top1_pct"],
    }


def energy2023(work: Work) -> str:
    spectra = load_dataset("perugia")
    labels, grid_hz = spectra.labels, spectra.common_grid_hz()
    features = Features(grid_hz, spectra.on_grid(grid_hz), AUTHORS_FIT)
    points = list(itertools.product(PAPER_SETS, NORMALISATIONS, CLASSIFIERS))
    grid = {
        point: dict(zip(("Features", "Scaling", "Classifier"), point, strict=True))
        | {"Paper": ENERGY_TABLE_3.get(point, np.nan)}
        | accuracies(features[point[0]], labels, *point[1:])
        for point in tqdm(points, "energy2023", leave=False, disable=None)
    }
    ranked = sorted(grid.values(), key=lambda row: -row["Scaled on all cells"])
    write_table(pd.DataFrame(ranked), work.out / "energy2023-grid.csv")

    result = mca(features.z_ohm, labels["soc"].to_numpy(), labels["cell"])
    assert result is not None
    lines = [
        {
            "Cell": fit.cell,
            "R (paper)": f"{fit.r:.3f} ({r})",
            "Slope (paper)": f"{fit.slope:.4f} ({slope})",
            "Intercept (paper)": f"{fit.intercept:.2f} ({intercept})",
            "RMSE, spectrum left out": fit.loo_rmse,
        }
        for fit, (r, slope, intercept) in zip(result.fits.itertuples(), ENERGY_TABLE_2, strict=True)
    ]
    return section(
        "Buchicchio et al. (2023): classifiers and MCA on perugia",
        "Accuracy in percent, leaving one cell out. The paper fits its scaler on all cells, the "
        "test cell included, which is the looser protocol. Its Table 3:",
        table(grid[point] for point in ENERGY_TABLE_3),
        f"The best three of all {len(grid)} combinations (energy2023-grid.csv), chosen as the "
        "paper's were, by test accuracy:",
        table(ranked[:3]),
        "The attempt at 93.9%: circuit parameters, MinMax on all cells, 1-NN. The last two "
        "columns let the test cell into training, to see whether that would explain the gap.",
        table(_circuit_attempts(features, labels)),
        "Table 2, MCA of each cell alone. All but the last column is in-sample.",
        table(lines),
        f"σ is {result.sigma:.2f} points (paper: 6.3), and the Kolmogorov-Smirnov p is "
        f"{result.ks_p:.2f} (paper: 0.99).",
    )


def _circuit_attempts(features: Features, labels: pd.DataFrame) -> list[dict[str, object]]:
    """Three fits by three parameter sets, all of which are reported."""
    fits = {
        "modulus-weighted": CircuitFit(),
        "unweighted": CircuitFit(weighting="unit"),
        "unweighted, authors' bounds": AUTHORS_FIT,
    }
    # L is not identifiable below 1 kHz, and R0 drifts from cell to cell.
    omissions = {"all seven": [], "without L0": ["L0"], "without L0 and R0": ["L0", "R0"]}
    protocols = {
        "Cell left out": labels["cell"],
        "Discharge left out": labels["cell"] + "_" + labels["cycle"].astype(str),
        "Spectrum left out": labels["spectrum"],
    }
    recipe, soc, rows = Recipe("knn", "circuit", "none"), labels["soc"].to_numpy(), []
    for fit_name, fit in fits.items():
        x = normalised(Features(features.grid_hz, features.z_ohm, fit)["circuit"], "minmax")
        for omission, names in omissions.items():
            kept = x[:, ~np.isin(features.names("circuit"), names)]
            row: dict[str, object] = {"Fit": fit_name, "Parameters": omission}
            for protocol, groups in protocols.items():
                row[protocol] = crossed(recipe, kept, soc, leaving_out(groups))["top1_pct"]
            rows.append(row)
    return rows


def gpr2021(work: Work) -> str:
    spectra = load_dataset("panasonic")
    grid_hz = spectra.common_grid_hz()
    spectra = spectra[spectra.covers(grid_hz)]
    modulus = Features(grid_hz, spectra.on_grid(grid_hz))["modulus"]
    cases = list(itertools.product(("linear", "gpr"), (0.5, 0.7, 0.9), TEMPERATURES_C))
    every, shown = [], []
    for method, threshold, degrees in tqdm(cases, "gpr2021", leave=False, disable=None):
        own = (spectra.labels["temperature_c"] == degrees).to_numpy()
        x, soc = modulus[own], spectra.labels["soc"].to_numpy()[own]
        recipe = Recipe(method, "modulus", "zscore", threshold)
        case = {"method": method, "threshold": threshold, "temperature_c": degrees}
        loo = crossed(recipe, x, soc, list(LeaveOneOut().split(x)))
        draws = pd.DataFrame(
            case | {"test_size": size} | crossed(recipe, x, soc, [split])
            for size in (0.2, 0.3, 0.4, 0.5, 0.6)
            for split in ShuffleSplit(RANDOM_SPLITS, test_size=size, random_state=0).split(x)
        )
        every.append(draws[[*case, "test_size", "r2", "mae", "rmse"]])
        if (method, threshold) in GPR_TABLE_2:
            size, published = GPR_TABLE_2[method, threshold][TEMPERATURES_C.index(degrees)]
            maes = draws["mae"][draws["test_size"] == size]
            low, median, high = maes.quantile([0.05, 0.5, 0.95])
            shown.append(
                {
                    "Method": f"{method}, r ≥ {threshold}",
                    "°C": degrees,
                    "Test size": size,
                    "Paper MAE": f"{published:.2f}",
                    "Median MAE (5 to 95%)": f"{median:.1f} ({low:.1f} to {high:.1f})",
                    "As good as the paper": f"{(maes <= published).mean():.0%}",
                    "Leave one out: MAE": loo["mae"],
                    "RMSE": loo["rmse"],
                    "R²": f"{loo['r2']:.2f}",
                }
            )
    write_table(pd.concat(every), work.out / "gpr2021-splits.csv")
    return section(
        "Babaeiyazdi et al. (2021): Pearson selection and regression on panasonic",
        "Errors in SOC points, from the modulus, with the features selected on the training "
        "spectra alone. There is one cell, with 9 to 14 spectra a temperature, so nothing here "
        "speaks of an unseen cell. The paper's figure is the best row of its Table 2, from one "
        f"unknown split; ours are from {RANDOM_SPLITS} random splits of the same size. "
        "gpr2021-splits.csv has every method, threshold and test size.",
        table(shown),
    )


def lfp2024(work: Work) -> str:
    spectra = load_dataset("lfp")
    labels = spectra.labels
    b11 = spectra[(labels["cell"] == "B11") & (labels["soc"] == 20)]
    residuals = [
        {"Spectrum": name, "With series C": f"{with_c:.2f}", "Without": f"{without:.2f}"}
        for name, with_c, without in zip(
            b11.labels["spectrum"],
            check(b11, elements=10)["max_residual_pct"],
            check(b11, elements=10, capacitance=False)["max_residual_pct"],
            strict=True,
        )
    ]

    # Without cells or cycles, the learner's own search runs on five random parts.
    pooled = Spectra(spectra.frequency_hz, spectra.z_ohm, labels[["spectrum", "soc"]])
    lesson = Lesson.of(pooled, Target.learn(pooled, class_width=10))
    metrics = {"Accuracy": "top1_pct", "Precision": "precision_pct", "Recall": "recall_pct"}
    metrics |= {"F1": "f1_pct"}
    rows: list[dict[str, object]] = [
        {"Model": "SVM", "Protocol": "paper"}
        | dict(zip([*metrics, "MCC"], ["89", "92", "89", "89", "0.88"], strict=True))
    ]
    for name, model in (("SVM", "soc_svm"), ("Random forest", "soc_random_forest")):
        settings: Any = OmegaConf.to_container(OmegaConf.load(BUILT_IN / f"model/{model}.yaml"))
        as_published = {"features": "real_imag", "inner_folds": 5}
        validation = Baseline(**settings["model"] | as_published).learn(lesson).validation
        assert validation is not None
        runs = work.runs(f"lfp/{model}", on_benchmark(model, "lfp_soc"))
        results = {
            "random five-fold, real and imaginary parts, best of the grid (looser)": score(
                compare(lesson.scope.target, *validation), "test_"
            ),
            "cell left out, features and grid searched on the other cells": dict(runs.mean()),
        }
        rows += [
            {"Model": name, "Protocol": protocol}
            | {title: scores[f"test_{key}"] for title, key in metrics.items()}
            | {"MCC": f"{scores['test_mcc']:.2f}"}
            for protocol, scores in results.items()
            if scores
        ]
    return section(
        "Mustafa et al. (2024): Lin-KK and ten-class SOC on lfp",
        "The largest Lin-KK residual in percent, with 10 RC elements (paper: under 0.3):",
        table(residuals),
        "Scores in percent, but for MCC. The classes round SOC up to the next 10%.",
        table(rows),
    )
