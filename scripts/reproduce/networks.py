"""The papers that networks answer, gathered from ordinary training runs."""

import pandas as pd
from sklearn.metrics import r2_score

from eisdl.datasets.catalog import load_dataset
from eisdl.launch.overrides import quoted
from eisdl.writing.tables import write_spectra
from scripts.runs import Work, on_benchmark, over_seeds, section, table

AT_25C = ["25C01", "25C02", "25C03", "25C04"]
LIFE_R2 = {"25C05": 0.96, "25C06": 0.73, "25C07": 0.68, "25C08": 0.81}
# The label, the history, test cells with their published R², and the cells that train for them.
ZHANG_TESTS = (
    ("soh", None, {"25C05": 0.88}, AT_25C),
    ("soh", None, {"35C02": 0.81, "45C02": 0.72}, [*AT_25C, "35C01", "45C01"]),
    ("cycles_left", None, LIFE_R2, AT_25C),
    ("cycles_left", "first", LIFE_R2, AT_25C),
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


def health(work: Work) -> str:
    rows = []
    copies = ["data.load.drop_copies=false", "split.score_copies=true"]
    runs = work.runs("health/nrel", [*on_benchmark("state", "nrel_soh"), *copies])
    rows.append(("nrel, with the copied rows: MAE", 1.9, over_seeds(runs, "test_mae", 2)))
    for index, (target, history, published, training) in enumerate(ZHANG_TESTS):
        path = work.out / "runs" / "health" / f"zhang{index}.parquet"
        if work.seeds and not path.exists():
            spectra = load_dataset("zhang")
            write_spectra(spectra[spectra.labels["cell"].isin([*training, *published])], path)
        overrides = ["model=state", "task.refit=false", f"target={target}", "data=files"]
        overrides += [f"task.history={history}"] if history else []
        overrides += [quoted("data.path", path), f"split.test_cells=[{','.join(published)}]"]
        work.runs(f"health/zhang{index}", overrides)
        tables = [pd.read_csv(p) for p in path.with_suffix("").glob("seed*/predictions.csv")]
        for cell, r2 in published.items():
            own = [t[t["cell"] == cell] for t in tables]
            scores = pd.DataFrame({"r2": r2_score(t[target], t[f"{target}_pred"])} for t in own)
            name = f"zhang {cell}: R² of {target}{', with the first spectrum' * bool(history)}"
            rows.append((name, r2, over_seeds(scores, "r2", 2)))
    return section(
        "Gasper et al. (2022) and Zhang et al. (2020): health and remaining life",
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
