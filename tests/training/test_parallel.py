import signal
from pathlib import Path

import pandas as pd
import pytest
import torch

from eisdl.training.parallel import Team
from tests.processes import START_METHOD

pytestmark = pytest.mark.slow

# Without dropout, and with batches that halve evenly, DDP takes the very steps of one process.
EVEN = ("model.dropout=0", "model.batch_size=20", "task.folds=1")


def test_ddp_in_a_sweep_on_slurm_matches_one_process(train_toy, metrics, monkeypatch, request):
    alone = metrics(train_toy(*EVEN))
    slurm = {"NTASKS": "2", "JOB_NAME": "job", "JOB_ID": "1", "PROCID": "0", "LOCALID": "0"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    # Both processes get a SIGTERM in a fit, which the leader's own handler lets pass.
    monkeypatch.setenv("TOY_SIGNALS", "SIGTERM")
    seen = []
    before = signal.signal(signal.SIGTERM, lambda number, frame: seen.append(number))
    request.addfinalizer(lambda: signal.signal(signal.SIGTERM, before))
    sweep = train_toy(*EVEN, "trainer=ddp,cpu", multirun=True)
    assert seen == [signal.SIGTERM]
    assert Path("signalled-1").exists()
    assert sorted(path.parent.name for path in sweep.rglob("metrics.json")) == ["0", "1"]
    lines = (sweep / "0/logs/rank-1.log").read_text().splitlines()
    assert [line for line in lines if not line.startswith("[Gloo] Rank 1 is connected")] == []
    assert metrics(sweep / "0") == pytest.approx(alone, rel=1e-4)
    assert len(pd.read_csv(sweep / "0/predictions.csv")) == alone["test_spectra"] == 20


@pytest.mark.parametrize(
    ("accelerator", "has_nccl", "asked"),
    [("gpu", True, ["nccl"]), ("gpu", False, []), ("cpu", True, [])],
)
def test_nccl_is_asked_for_once_and_only_where_it_can_work(
    monkeypatch, accelerator, has_nccl, asked
):
    groups = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr(torch.distributed, "new_group", lambda backend: groups.append(backend))
    team = Team(rank=0, size=2, per_node=2, channel=None)
    for _ in range(2):
        team.placement({"accelerator": accelerator})
    assert groups == asked


def test_torchrun_writes_one_run(train_toy, script, metrics):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--rdzv-backend=c10d"]
    torchrun += ["--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    # Its two processes then need not import the libraries again.
    torchrun += ["--run-path", "--start-method=fork"]
    done = script(*EVEN, "logger=csv", launcher=torchrun, env={"GLOO_SOCKET_IFNAME": "lo"})
    assert done.returncode == 0, done.stderr
    (folder,) = Path("outputs").iterdir()
    assert metrics(folder) == pytest.approx(metrics(train_toy(*EVEN)), rel=1e-4)


def test_joblib_runs_a_search_in_parallel(train_toy, metrics, monkeypatch):
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    # Joblib has no option for how its workers start.
    monkeypatch.setattr("joblib.externals.loky.backend.context._DEFAULT_START_METHOD", START_METHOD)
    search = ("sweep=optuna", "sweep.trials=2", "sweep.parallel=2", "model.lr=interval(0.01,0.1)")
    sweep = train_toy(*search, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    table = pd.read_csv(sweep / "sweep.csv")
    assert table["status"].tolist() == ["finished"] * 2
    assert metrics(sweep / str(table["job"][0])) == metrics(
        train_toy(f"model.lr={table['model.lr'][0]}")
    )


def test_submitit_requeues_a_preempted_job_and_records_a_failed_one(
    cli, train_toy, metrics, monkeypatch
):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    with monkeypatch.context() as patch:
        patch.setenv("TOY_SIGNALS", "SIGTERM SIGUSR2")
        status, _, _ = cli(
            "-m", "data.load.count=1,80", "hydra/launcher=submitit_local", "hydra.sweep.dir=s"
        )
    logs = "".join(path.read_text() for path in Path("s/.submitit").rglob("*_log.*"))
    assert "Bypassing signal SIGTERM" in logs
    assert "Requeued job" in logs
    table = pd.read_csv("s/sweep.csv")
    assert status == 1
    assert table["status"].tolist() == ["finished", "failed"]
    assert table["error"][1] == "1 spectra are too few."
    assert metrics("s/1") == metrics(train_toy())
