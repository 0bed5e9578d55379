"""The two network papers and the leaderboard, gathered from ordinary training runs."""

import pandas as pd

from eisdl.launch.config import BUILT_IN
from scripts.reproduce_common import Work, cell_by_cell, over_seeds, section, table

DATASETS = {
    "perugia": "Each of the 4 cells is held out in turn; 10 classes.",
    "lfp": "Each of the 11 cells is held out in turn, without the copied test. Top-1 is over the "
    "paper's 10 classes, and MAE is against the 20 true levels. The two SVMs learn only the "
    "classes, which alone costs them 2.5 points.",
    "panasonic": "There is one cell, so five random parts are held out in turn: these figures say "
    "nothing about an unseen cell.",
}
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
    """Every built-in SOC model, the slow ResNets last."""
    names = (path.stem for path in (BUILT_IN / "model").glob("soc_*.yaml"))
    return sorted(names, key=lambda name: ("resnet" in name, name))


def leaderboard(work: Work) -> str:
    rows: dict[str, list[tuple[float, dict[str, object]]]] = {data: [] for data in DATASETS}
    for model in soc_models():
        for data in DATASETS:
            wanted = model in (work.models or [model]) and data in (work.data or [data])
            runs = work.runs(f"{data}/{model}", cell_by_cell(model, data), wanted=wanted)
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
        if missing := [f"`{model}`" for model in soc_models() if f"`{model}`" not in ran]:
            paragraphs.append(f"Not run: {', '.join(missing)}.")
    return section("Leaderboard", *paragraphs)


def _standing(model: str, runs: pd.DataFrame) -> dict[str, object]:
    def with_spread(metric: str, digits: int) -> str:
        spread = runs[f"fold_sd_{metric}"].mean()
        return f"{over_seeds(runs, f'test_{metric}', digits)} ({spread:.{digits}f})"

    return {
        "Model": f"`{model}`",
        "Top-1, % (sd)": with_spread("top1_pct", 1),
        "MAE, points (sd)": with_spread("mae", 2),
        "90% interval covers, %": over_seeds(runs, "test_coverage_pct"),
        "Seeds": len(runs),
        "Seconds": f"{runs['seconds'].mean():.0f}",
    }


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
