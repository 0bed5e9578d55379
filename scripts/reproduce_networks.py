"""The papers that networks answer, and the leaderboard, gathered from ordinary training runs."""

import pandas as pd
from sklearn.metrics import r2_score

from eisdl.datasets.catalog import load_dataset
from eisdl.launch.config import BUILT_IN
from eisdl.launch.overrides import quoted
from eisdl.tables import write_spectra
from scripts.reproduce_common import Work, cell_by_cell, over_seeds, section, table

DATASETS = {
    "perugia": "Each of the 4 cells is held out in turn; 10 classes.",
    "lfp": "Each of the 11 cells is held out in turn, without the copied test. Top-1 is over the "
    "paper's 10 classes, and MAE is against the 20 true levels. The two SVMs learn only the "
    "classes, which alone costs them 2.5 points.",
    "panasonic": "There is one cell, so five random parts are held out in turn: these figures say "
    "nothing about an unseen cell.",
    "zhang": "SOH. Each of 3 groups of 4 cells is held out in turn.",
    "nrel": "SOH. The paper's 7 test cells are held out, without the copied rows.",
}
NREL_TEST = "split.test_cells=[7,10,13,17,24,30,31]"
HEALTH = {
    "zhang": ["target=soh", "task.protocol=k_fold", "split.folds=3"],
    "nrel": ["target=soh", NREL_TEST],
}
# The other baselines are classifiers.
HEALTH_MODELS = ["state", "soc_physics", "soc_extra_trees", "soc_gpr", "soc_linear", "soc_dummy"]
# Test cells with their published R², and the cells that train for them.
ZHANG_TESTS = (
    ({"25C05": 0.88}, ["25C01", "25C02", "25C03", "25C04"]),
    ({"35C02": 0.81, "45C02": 0.72}, ["25C01", "25C02", "25C03", "25C04", "35C01", "45C01"]),
)
ECM_RUNS = {
    "paper": ("Paper's recipe, unsupervised", ["experiment=ecm_paper_recipe"]),
    "paper_supervised": (
        "Paper's recipe, supervised",
        ["model=ecm_supervised", "experiment=ecm_paper_recipe"],
    ),
    "default": ("`ecm_unsupervised`", ["model=ecm_unsupervised"]),
    "supervised": ("`ecm_supervised`", ["model=ecm_supervised"]),
}


def soc_models() -> list[str]:
    """Every built-in model of a label, the slow ResNets last."""
    names = ["state", *(path.stem for path in (BUILT_IN / "model").glob("soc_*.yaml"))]
    return sorted(names, key=lambda name: ("resnet" in name, name))


def leaderboard(work: Work) -> str:
    rows: dict[str, list[tuple[float, dict[str, object]]]] = {data: [] for data in DATASETS}
    for model in soc_models():
        for data in (data for data in DATASETS if _enters(model, data)):
            wanted = model in (work.models or [model]) and data in (work.data or [data])
            runs = work.runs(f"{data}/{model}", _overrides(model, data), wanted=wanted)
            if len(runs):
                rows[data].append((runs["test_mae"].mean(), _standing(model, runs)))
    paragraphs = [
        "Every model with its default settings, best MAE first. Scores pool the held-out folds. "
        "± is the standard deviation over seeds, where there are several and they differ, and "
        "(sd) is that over folds. Seconds are the wall time of a whole run, with all its folds."
    ]
    for data, protocol in DATASETS.items():
        ranked = sorted(rows[data], key=lambda row: row[0])
        paragraphs += [f"**{data}.** {protocol}", table(row for _, row in ranked)]
        ran = [row["Model"] for _, row in ranked]
        entered = [f"`{model}`" for model in soc_models() if _enters(model, data)]
        if missing := [name for name in entered if name not in ran]:
            paragraphs.append(f"Not run: {', '.join(missing)}.")
    return section("Leaderboard", *paragraphs)


def _enters(model: str, data: str) -> bool:
    return data not in HEALTH or model in HEALTH_MODELS


def _overrides(model: str, data: str) -> list[str]:
    """Only the scores are wanted, so `state` skips its refit."""
    scored_only = ["task.refit=false"] if model == "state" else []
    if data in HEALTH:
        return [f"model={model}", f"data={data}", *HEALTH[data], *scored_only]
    return [*cell_by_cell(model, data), *scored_only]


def _standing(model: str, runs: pd.DataFrame) -> dict[str, object]:
    def with_spread(metric: str, digits: int) -> str:
        mean, spread = over_seeds(runs, f"test_{metric}", digits), runs.get(f"fold_sd_{metric}")
        return mean if spread is None else f"{mean} ({spread.mean():.{digits}f})"

    return {
        "Model": f"`{model}`",
        **({"Top-1, % (sd)": with_spread("top1_pct", 1)} if "test_top1_pct" in runs else {}),
        "MAE, points (sd)": with_spread("mae", 2),
        "90% interval covers, %": over_seeds(runs, "test_coverage_pct"),
        "Seeds": len(runs),
        "Seconds": f"{runs['seconds'].mean():.0f}",
    }


def health(work: Work) -> str:
    rows = []
    copies = ["data.load.drop_copies=false", "split.score_copies=true"]
    runs = work.runs("health/nrel", [*_overrides("state", "nrel"), *copies])
    rows.append(("nrel, with the copied rows: MAE", 1.9, over_seeds(runs, "test_mae", 2)))
    for index, (published, training) in enumerate(ZHANG_TESTS):
        path = work.out / "runs" / "health" / f"zhang{index}.parquet"
        if work.seeds and not path.exists():
            spectra = load_dataset("zhang")
            write_spectra(spectra[spectra.labels["cell"].isin([*training, *published])], path)
        overrides = ["model=state", "task.refit=false", "target=soh", "data=files"]
        overrides += [quoted("data.path", path), f"split.test_cells=[{','.join(published)}]"]
        work.runs(f"health/zhang{index}", overrides)
        tables = [pd.read_csv(p) for p in path.with_suffix("").glob("seed*/predictions.csv")]
        for cell, r2 in published.items():
            own = [t[t["cell"] == cell] for t in tables]
            scores = pd.DataFrame({"r2": r2_score(t["soh"], t["soh_pred"])} for t in own)
            rows.append((f"zhang {cell}: R²", r2, over_seeds(scores, "r2", 2)))
    return section(
        "Gasper et al. (2022) and Zhang et al. (2020): state of health",
        "`state` on the authors' splits. That of nrel is the looser protocol: 14 of its 108 test "
        "spectra are also training spectra.",
        table({"Test": name, "Paper": f"{paper:g}", "eisdl": own} for name, paper, own in rows),
    )


def cnn2022(work: Work) -> str:
    rows = []
    for name, folder, protocol, published in (
        ("One model", "single", "holdout", "68 / 87"),
        ("Ensemble", "ensemble", "ensemble", "80 / 95"),
    ):
        rows.append(
            {"Model": f"{name}, paper", "New battery": published, "New measurement": "90 / 100"}
        )
        runs = work.runs(
            f"cnn2022/{folder}", ["experiment=soc_paper_split", f"task.protocol={protocol}"]
        )
        if len(runs):
            battery, measurement = (
                " / ".join(over_seeds(runs, f"{test}_top{k}_pct") for k in (1, 2))
                for test in ("test", "new_measurement")
            )
            rows.append(
                {"Model": f"{name}, eisdl", "New battery": battery, "New measurement": measurement}
                | {"Seeds": str(len(runs))}
            )
    return section(
        "Buchicchio et al. (2022): ResNet18 on Nyquist images of perugia",
        "Top-1 / top-2 accuracy in percent, on the authors' split: 50 spectra of cell 06, and the "
        "10 of cell 05's last discharge. The paper starts from ImageNet weights; these runs use "
        "eisdl's default recipe, which does not.",
        table(rows),
    )


def ecm2023(work: Work) -> str:
    rows = []
    for folder, (name, overrides) in ECM_RUNS.items():
        runs = work.runs(f"ecm2023/{folder}", overrides)
        if len(runs):
            rows.append(
                {
                    "Network": name,
                    "Weights": f"{runs['weights'].mean():,.0f}",
                    "Spectrum error, %": over_seeds(runs, "test_relative_error_pct", 2),
                    "Parameter error, %": over_seeds(runs, "test_parameter_error_pct"),
                    "Seeds": len(runs),
                }
            )
    return section(
        "Electronics 12, 5038 (2023): the unsupervised ECM network, on simulated lead-acid spectra",
        "The network alone, without refinement, on the simulated test set. The paper's measured "
        "spectra are not public and its text gives no error figure, so its recipe is run here in "
        "place of a published number. It claims that unsupervised training beats supervised.",
        table(rows),
    )
