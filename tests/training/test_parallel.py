from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow

# Without dropout, and with batches that halve evenly, DDP takes the very steps of one process.
EVEN = ("model.dropout=0", "model.batch_size=20", "task.folds=1")


def test_ddp_in_a_sweep_matches_one_process(train_toy, metrics):
    alone = metrics(train_toy(*EVEN))
    sweep = train_toy(*EVEN, "trainer=cpu,ddp", multirun=True)
    assert sorted(path.parent.name for path in sweep.rglob("metrics.json")) == ["0", "1"]
    assert (sweep / "1/logs/rank-1.log").read_text() == ""
    assert metrics(sweep / "1") == pytest.approx(alone, rel=1e-4)
    assert len(pd.read_csv(sweep / "1/predictions.csv")) == alone["test_spectra"] == 20


def test_torchrun_writes_one_run(train_toy, script, metrics):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    torchrun += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = script(*EVEN, "logger=csv", launcher=torchrun, env={"GLOO_SOCKET_IFNAME": "lo"})
    assert done.returncode == 0, done.stderr
    (folder,) = Path("outputs").iterdir()
    assert metrics(folder) == pytest.approx(metrics(train_toy(*EVEN)), rel=1e-4)


def test_joblib_runs_a_search_in_parallel(train_toy, metrics):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    search = ("sweep=optuna", "sweep.trials=2", "sweep.parallel=2", "model.lr=interval(0.01,0.1)")
    sweep = train_toy(*search, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    table = pd.read_csv(sweep / "sweep.csv")
    assert table["status"].tolist() == ["finished"] * 2
    assert metrics(sweep / str(table["job"][0])) == metrics(
        train_toy(f"model.lr={table['model.lr'][0]}")
    )


def test_submitit_records_a_failed_job_and_ranks_the_other(cli, train_toy, metrics):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    status, _, _ = cli(
        "-m", "data.load.count=1,80", "hydra/launcher=submitit_local", "hydra.sweep.dir=s"
    )
    table = pd.read_csv("s/sweep.csv")
    assert status == 1
    assert table["status"].tolist() == ["finished", "failed"]
    assert table["error"][1] == "1 spectra are too few."
    assert metrics("s/1") == metrics(train_toy())
