import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import eisdl
from eisdl.cli import main
from eisdl.launch.config import BUILT_IN, Configs
from eisdl.launch.sweep import Sweep
from scripts.reproduce import __main__ as reproduce
from scripts.runs import Work

CELLS = ["01", "02", "03", "04", "05", "06"]


def fake_run(folder, model, error, /, *, cells=CELLS, options=(), config=(), data=(), **record):
    """A run folder in which each of a cell's four spectra is off by that cell's `error`."""
    folder = Path(folder)
    folder.mkdir(parents=True)
    table = pd.DataFrame({"cell": np.repeat(cells, 4), "soc": 50.0, "split": "test"})
    table["spectrum"] = table["cell"] + np.tile(list("abcd"), len(cells))
    table["soc_pred"] = 50 + np.repeat(np.broadcast_to(error, len(cells)), 4)
    table = table.assign(soc_low=table["soc_pred"] - 2, soc_high=table["soc_pred"] + 2)
    eisdl.write_table(table, folder / "predictions.csv")
    (folder / "config.yaml").write_text(yaml.safe_dump({"target": "soc", **dict(config)}))
    (folder / "metrics.json").write_text('{"test_mae": 1}')
    data = {"name": "lab", "sha256": "a", "simulated": False, **dict(data)}
    usual = {"status": "finished", "cwd": ".", "seed": 0, "seconds": 2, "data": data}
    usual |= {"model": model, "overrides": [f"model={model}", *options]}
    (folder / "run.json").write_text(json.dumps(usual | record))
    return folder


def test_errors_are_averaged_over_seeds_and_paired_by_cell():
    hardness = np.array([1.0, 5, 1, 9, 3, 5])
    fake_run("runs/a0", "a", hardness, options=["seed=0"])
    fake_run("runs/a1", "a", -hardness, options=["seed=1"], seed=1)
    fake_run("runs/b", "b", (hardness + np.array([0.4, 0.6] * 3))[::-1], cells=CELLS[::-1])
    fake_run("runs/c", "c", hardness + np.array([-0.8, 1] * 3))
    table = eisdl.compare(["runs", "runs/b"]).set_index("model")
    assert table["mae"].to_dict() == pytest.approx({"a": 4, "c": 4.1, "b": 4.5})
    assert table["verdict"].tolist() == ["best", "not shown to be behind", "behind"]
    assert 0 < table["behind_low"]["b"] < 0.5 < table["behind_high"]["b"] < 1
    assert table["seeds"].tolist() == [2, 1, 1]
    assert table["coverage_pct"]["a"] == pytest.approx(100 / 3)


def test_four_cells_are_too_few(capsys):
    fake_run("runs/a", "a", 1, cells=CELLS[:4])
    fake_run("runs/b", "b", 20, cells=CELLS[:4])
    assert main(["compare", "runs", "-o", "out.csv"]) == 0
    assert "Too few cells" in capsys.readouterr().err
    table = pd.read_csv("out.csv")
    assert table["behind"].tolist() == [0, 19]
    assert table["behind_low"].isna().all()


def test_options_tell_runs_of_one_model_apart():
    fake_run("runs/0", "a", 1, config={"model": {"lr": 1}})
    fake_run("runs/1", "a", 1, config={"model": {"lr": 1}}, options=["model.lr=1"], seed=1)
    fake_run("runs/2", "a", 2, config={"model": {"lr": 2}}, options=["model.lr=2"])
    fake_run("runs/3", "edited", 3, config={"model": {"width": 8}})
    fake_run("runs/4", "edited", 4, config={"model": {"width": 9}})
    names = ["a", "a model.lr=2", "edited model.width=8", "edited model.width=9"]
    assert eisdl.compare("runs")["model"].tolist() == names


def test_folds_that_are_runs_of_their_own_are_pooled():
    for model, error in (("a", 1), ("b", 2)):
        fake_run(f"runs/{model}0", model, error, cells=CELLS[:2])
        fake_run(f"runs/{model}1", model, 4 * error, cells=CELLS[2:])
    table = eisdl.compare("runs")
    assert table[["mae", "cells", "seconds"]].to_numpy().tolist() == [[3, 6, 4], [6, 6, 4]]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"data": {"sha256": "b"}}, "different data"),
        ({"cells": CELLS[:5]}, "splits differ: the first model holds out 01"),
        ({"config": {"split": {"score_copies": True}}}, "split.score_copies=true"),
    ],
)
def test_other_data_or_splits_are_refused(change, reason, capsys):
    fake_run("a", "a", 1)
    fake_run("b", "b", 2, **change)
    assert main(["compare", "a", "b", "-o", "out.csv"]) == 1
    assert reason in capsys.readouterr().err
    assert not Path("out.csv").exists()


def test_only_spectra_that_every_model_answers_are_scored(caplog):
    fake_run("runs/a", "a", [24, 0, 0, 0, 0, 0])
    path = fake_run("runs/b", "b", 5) / "predictions.csv"
    table = pd.read_csv(path, dtype=str)
    table[1:].to_csv(path, index=False)
    assert eisdl.compare("runs")["mae"].tolist() == pytest.approx([3 * 24 / 23, 5])
    assert "23 of 24" in caplog.text
    table[::2].to_csv(path, index=False)
    with pytest.raises(eisdl.EisdlError, match="only 12 of the 24"):
        eisdl.compare("runs")


def test_tasks_count_equally_in_the_summary():
    for path, errors in (("x.csv", (100, 200)), ("y.csv", (8, 1))):
        for model, error in zip("ab", errors, strict=True):
            data = {"name": "files", "sha256": path}
            fake_run(f"runs/{model}{path}", model, error, data=data, options=[f"data.path={path}"])
    table = eisdl.compare("runs", markdown="out.md")
    assert set(table["data"]) == {"files data.path=x.csv", "files data.path=y.csv"}
    markdown = Path("out.md").read_text(encoding="utf-8")
    assert "| b | 1.41 | 1.5 | 2 | 1 | 1 |\n| a | 2.83 |" in markdown


def test_runs_without_an_mae_are_left_out_with_the_reason(caplog):
    fake_run("runs/failed", "a", 1, status="failed", error="It diverged.")
    fake_run("runs/running", "a", 1, status="running")
    fake_run("runs/sweep", "a", 1, status="running", multirun=True)
    (fake_run("runs/ecm", "ecm", 1) / "metrics.json").write_text("{}")
    with pytest.raises(eisdl.EisdlError, match="no finished run of a label"):
        eisdl.compare("runs")
    fake_run("runs/good", "a", 1)
    assert eisdl.compare("runs")["verdict"].tolist() == ["the only model"]
    for reason in ("It diverged", "not finished.", "be missing", "no label"):
        assert reason in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nowhere", "is not a folder"),
        ("empty", "There is no run"),
        ("damaged", "damaged is damaged"),
        ("a --report out.pdf", "ends in .html"),
        ("a --report a/report.html", "belongs to a run"),
        ("a -o a/predictions.csv", "belongs to a run"),
    ],
)
def test_bad_input_gets_one_message(arguments, message, capsys):
    fake_run("a", "a", 1)
    (fake_run("damaged", "a", 1) / "predictions.csv").write_text("")
    Path("empty").mkdir()
    assert main(["compare", *arguments.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_users_text_stays_text_and_torch_is_not_imported():
    name, cells = "=<b>|*$\\x$", ["=<i>", *CELLS]
    for model in (name, "b"):
        fake_run(f"runs/{len(model)}", model, 1, cells=cells, data={"simulated": True})
    code = (
        "import sys; from eisdl.cli import main; assert main(sys.argv[1:]) == 0; "
        "assert not {'torch', 'lightning', 'hydra'} & set(sys.modules)"
    )
    arguments = "compare runs -o out.csv --report out.html --markdown out.md"
    printed = subprocess.check_output([sys.executable, "-c", code, *arguments.split()], text=True)
    page, markdown = (Path(f"out.{end}").read_text(encoding="utf-8") for end in ("html", "md"))
    assert "<b>" not in page
    assert ">=&lt;i&gt;<" in page
    assert r"| =&lt;b&gt;\|\*\$\\x\$ |" in markdown
    assert f"'{name}" in pd.read_csv("out.csv")["model"].tolist()
    assert all("(simulated data)" in text for text in (printed, page, markdown))


def test_a_sweep_ranks_within_each_task_and_compares_as_its_metrics_say(capsys):
    small = "data.load.cells=4 data.load.cycles=1 logger=csv"
    sweep = eisdl.train(f"model=soc_dummy target=soc,capacity_mah seed=0,1 {small}", multirun=True)
    out = capsys.readouterr().out
    assert "has the best mean val_mae for target=capacity_mah." in out
    assert "eisdl compare outputs/" in out
    jobs = pd.read_csv(sweep / "sweep.csv")
    assert jobs["rank"].tolist() == [1, 1, 1, 1]
    expected = jobs.groupby("target")["test_mae"].mean().to_dict()
    assert eisdl.compare(sweep).set_index("target")["mae"].to_dict() == pytest.approx(expected)


def test_the_leaderboard_gives_a_users_network_every_benchmark():
    Path("mine/network").mkdir(parents=True)
    Path("mine/network/mine.yaml").write_text("_target_: mine.Net\n")
    lines = ["experiment=leaderboard", "model=network", "network=mine"]
    with Configs("mine") as configs:
        preset = configs.compose(lines).hydra.sweeper.params.benchmark
        job = configs.compose([*lines, "benchmark=zhang_soh"])
        with pytest.raises(eisdl.EisdlError, match="leave out data="):
            Sweep(configs, [*lines, "data=zhang"])
    assert set(preset.split(",")) == {path.stem for path in (BUILT_IN / "benchmark").iterdir()}
    assert (job.data.name, job.target, job.split.folds) == ("zhang", "soh", 3)
    assert job.network._target_ == "mine.Net"
    assert not job.task.refit


def test_reproduce_keeps_finished_runs_and_trains_only_what_is_asked(monkeypatch):
    trained = []

    def pretend(self, folder, overrides):
        trained.append(overrides)
        seed = int(folder.name[-1])
        fake_run(folder, "soc_lda", 2 + seed, seed=seed)

    monkeypatch.setattr(Work, "_train", pretend)
    words = ["leaderboard", "--out", "out", "--models", "soc_lda", "--data", "lfp"]
    assert reproduce.main(words) == reproduce.main([*words, "--seeds", "3"]) == 0
    assert [overrides[-2] for overrides in trained] == ["seed=0", "seed=1", "seed=2"]
    assert "benchmark=lfp_soc" in trained[0]
    assert "| soc_lda | 3.00 |" in Path("out/results.md").read_text(encoding="utf-8")
