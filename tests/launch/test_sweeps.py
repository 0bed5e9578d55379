import shlex
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import yaml

from eisdl.cli import main
from eisdl.launch.config import Configs
from eisdl.launch.overrides import parse, quoted
from eisdl.launch.ranking import Result, describe, ranked
from eisdl.launch.search import Search
from eisdl.launch.sweep import Sweep
from eisdl.launch.train import train
from eisdl.runtime.terminal import shell_line

SPACE = ("model.lr=tag(log,interval(1e-3,0.1))", "model.hidden=range(4,9,2)")


def test_a_grid_ranks_its_jobs_and_survives_a_failure(cli, metrics):
    status, out, err = cli(
        "-m", "model.lr=1e30,1e-5,0.02", "circuit='R0-p(R1,C1)'", "hydra.sweep.dir=sweep"
    )
    assert status == 1
    assert err.endswith("error: 1 of the 3 jobs failed. The rest are ranked.\n")
    table = pd.read_csv("sweep/sweep.csv")
    assert table["job"].tolist() == [2, 1, 0]
    assert table["status"].tolist() == ["finished", "finished", "failed"]
    assert "diverged" in table["error"][2]
    assert "test_mae" not in out

    lines = out.splitlines()
    rerun = shlex.split(lines[lines.index("Job 2 has the best val_mae. To rerun it:") + 1])
    assert main([*rerun[1:], "hydra.run.dir=again"]) == 0
    assert metrics("again") == metrics("sweep/2")
    assert yaml.safe_load(Path("again/config.yaml").read_text())["circuit"] == "R0-p(R1,C1)"


def test_settings_are_ranked_by_their_mean_over_seeds(tmp_path):
    def result(number, rate, value):
        record = {"status": "finished" if value else "failed", "config_dir": None}
        record["overrides"] = [f"lr={rate}", f"seed={number % 2}"]
        record["objective"] = {"metric": "val_mae", "direction": "minimize"}
        return Result(tmp_path / str(number), record, {"val_mae": value} if value else {})

    values = [
        ("lucky", 1.0),
        ("lucky", 5.0),
        ("steady", 2.5),
        ("steady", 2.0),
        ("x", 0.5),
        ("x", 0),
    ]
    results = [result(number, *one) for number, one in enumerate(values)]
    table = ranked(results, tmp_path)
    assert table["job"].tolist() == list("320145")
    assert table["rank"].tolist() == [1, 1, 2, 2, 3, pd.NA]
    assert table["objective_mean"][:4].tolist() == [2.25, 2.25, 3, 3]
    closing = describe(table, results, tmp_path)
    assert "The setting of jobs 3, 2 has the best mean val_mae. To rerun one:" in closing


def test_each_trial_of_a_search_runs_every_seed(train_toy, monkeypatch):
    told = []
    monkeypatch.setattr(Search, "tell", lambda self, number, value: told.append(value))
    folder = train_toy(
        "sweep=optuna", "sweep.trials=2", SPACE[0], "seed=3,4", "trainer.max_epochs=1"
    )
    trials = pd.read_csv(folder / "sweep.csv").sort_values("job").groupby("model.lr", sort=False)
    assert trials["seed"].agg(list).tolist() == [[3, 4], [3, 4]]
    assert told == pytest.approx(trials["val_mae"].mean().tolist())


@pytest.mark.parametrize(
    ("low", "high"), [(0.99991, 0.99999), (1000.1, 1001.9), (0.12344, 0.12356)]
)
def test_draws_stay_inside_a_narrow_range(low, high):
    search = Search([parse(f"x=interval({low},{high})")], "minimize", 0, asked=[])
    draws = [float(search.ask()[0].removeprefix("x=")) for _ in range(8)]
    assert low <= min(draws) and max(draws) <= high and len(set(draws)) > 4


def test_a_sweep_can_maximize_and_reuse_its_folder(train_toy):
    train_toy("seed=1,2,3", "hydra.sweep.dir=sweep", multirun=True)
    train_toy("seed=4,5", "hydra.sweep.dir=sweep", "objective.direction=maximize", multirun=True)
    table = pd.read_csv("sweep/sweep.csv")
    assert sorted(table["seed"]) == [4, 5]
    assert table["val_mae"].is_monotonic_decreasing
    assert Path("sweep/previous/1/2/metrics.json").exists()


@pytest.mark.parametrize("text", ["it's", 'a "b" $HOME `c` !d', "p(R1,C1)", "back\\slash\\"])
def test_any_text_survives_the_shell_and_hydra(text):
    line = "printf %s " + shell_line([quoted("target", text)])
    assert parse(subprocess.check_output(["sh", "-c", line], text=True)).value() == text


def test_a_search_extended_by_resuming_matches_an_unbroken_one(train_toy):
    whole = train_toy("sweep=optuna", "sweep.trials=3", *SPACE)
    part = train_toy("sweep=optuna", "sweep.trials=2", *SPACE)
    written = (part / "0/metrics.json").stat().st_mtime_ns
    train([f"resume={part}", "sweep.trials=3"])
    first, second = (pd.read_csv(f / "sweep.csv").drop(columns="command") for f in (whole, part))
    pd.testing.assert_frame_equal(first, second)
    assert (part / "0/metrics.json").stat().st_mtime_ns == written
    assert first["model.lr"].nunique() == 3
    assert first["model.lr"].between(1e-3, 0.1).all()
    assert set(first["model.hidden"]) <= {4, 6, 8}


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_the_search_closes_in_on_an_optimum(direction, sign):
    misses = []
    for seed in range(4):
        search = Search([parse("x=interval(0,10)")], direction, seed, asked=[])
        for number in range(40):
            miss = abs(float(search.ask()[0].removeprefix("x=")) - 7)
            search.tell(number, None if number == 3 else sign * miss)
            if number >= 20:
                misses.append(miss)
    # Uniform draws would miss by 2.5 at the median.
    assert pd.Series(misses).median() < 1.5


@pytest.mark.parametrize(
    "model", ["ecm_unsupervised", "ecm_supervised", "soc_resnet18", "discriminant"]
)
def test_each_network_has_a_valid_search_space(model):
    with Configs() as configs:
        sweep = Sweep(configs, [f"sweep={model}"])
    assert f"model={model}" in [override.input_line for override in sweep.overrides]
    assert sum(override.is_sweep_override() for override in sweep.overrides) >= 3
