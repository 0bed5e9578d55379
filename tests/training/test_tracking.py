"""W&B is checked through its own run files, and online only against a server on loopback."""

import json
import socket
import struct
import subprocess
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pandas as pd
import pytest
import wandb
from lightning import Callback
from lightning.pytorch.loggers import WandbLogger
from wandb.proto.wandb_internal_pb2 import Record

from eisdl.errors import EisdlError
from eisdl.training.account import choose_mode
from eisdl.training.tracking import Tracker

pytestmark = pytest.mark.slow

_BLOCK = 32768


def records(path):
    """A .wandb file is a LevelDB log of protocol buffers, after a header of 7 bytes."""
    data, position, pending = path.read_bytes(), 7, b""
    while position + 7 <= len(data):
        if _BLOCK - position % _BLOCK < 7:
            position += _BLOCK - position % _BLOCK
            continue
        _, length, part = struct.unpack_from("<IHB", data, position)
        pending += data[position + 7 : position + 7 + length]
        position += 7 + length
        if part in (1, 4):
            yield Record.FromString(pending)
            pending = b""


def read_runs(folder, pattern="offline-run-*"):
    def values(items):
        return {i.key or ".".join(i.nested_key): json.loads(i.value_json) for i in items}

    wandb.teardown()
    runs = {}
    for path in Path(folder).rglob(f"{pattern}/*.wandb"):
        kinds = {}
        for record in records(path):
            kind = record.WhichOneof("record_type")
            kinds.setdefault(kind, []).append(getattr(record, kind))
        start = kinds["run"][0]
        assert start.display_name not in runs
        runs[start.display_name] = {
            "id": start.run_id,
            "sweep": start.sweep_id,
            "group": start.run_group,
            "tags": list(start.tags),
            "commit": start.git.commit,
            "config": values(start.config.update),
            "history": pd.DataFrame([values(row.item) for row in kinds.get("history", [])]),
            "exit_code": kinds["exit"][0].exit_code,
            "artifacts": [artifact.type for artifact in kinds.get("artifact", [])],
            "files": path.parent / "files",
        }
    return runs


@pytest.fixture(autouse=True)
def _logged_out(monkeypatch):
    wandb.teardown()
    monkeypatch.delenv("WANDB_MODE")
    # Whatever happens, W&B can find only a port of this test's own, which refuses connections.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield
        wandb.teardown()


def test_each_job_and_fold_is_its_own_run(cli, metrics):
    status, _, err = cli(
        "-m", "logger=wandb", "task.folds=1", "model.lr=0.01,1e30,0.02", "hydra.sweep.dir=s"
    )
    assert status == 1
    assert "wandb:" not in err
    assert "To upload: wandb sync s/*/wandb/" in err
    runs = read_runs("s")
    codes = {name: run["exit_code"] for name, run in runs.items()}
    good = [f"model.lr={rate}{part}" for rate in (0.01, 0.02) for part in ("", "/fold-0")]
    assert codes == dict.fromkeys(good, 0) | {"model.lr=1e+30/fold-0": 1}
    assert len({run["id"] for run in runs.values()}) == len(runs)
    assert {run["group"] for run in runs.values()} == {"s"}

    job = runs["model.lr=0.02"]
    assert job["config"]["model"]["lr"] == 0.02
    record = json.loads(Path("s/2/run.json").read_text())
    assert job["config"]["data_fingerprint"] == record["data"]["sha256"]
    curve = pd.read_csv("s/2/logs/metrics.csv")["val_loss"].dropna().tolist()
    assert job["history"]["val_loss"].dropna().tolist() == pytest.approx(curve)
    assert job["history"]["test_mae"].dropna().tolist() == [metrics("s/2")["test_mae"]]
    assert len(list(job["files"].rglob("loss*.png"))) == 1
    (table,) = job["files"].rglob("predictions*.json")
    assert len(json.loads(table.read_text())["data"]) == 20
    assert "model" not in job["artifacts"]


class Reporter(Callback):
    def on_train_end(self, trainer, module):
        assert isinstance(trainer.logger, WandbLogger)
        trainer.logger.experiment.log({"direct": 1})
        trainer.logger.log_metrics({"through_the_logger": 2})


def test_callbacks_reach_the_run_and_it_has_the_users_names_and_commit(train_toy, monkeypatch):
    monkeypatch.setenv("WANDB_RUN_GROUP", "study")
    monkeypatch.setenv("WANDB_TAGS", "a,b")
    git = ["git", "-c", "user.name=A", "-c", "user.email=a@example.org"]
    for words in (["init"], ["commit", "--allow-empty", "-m", "Start"], ["rev-parse", "HEAD"]):
        commit = subprocess.check_output(
            [*git, *words], text=True, stderr=subprocess.STDOUT
        ).strip()
    own = f"+callbacks.own._target_={__name__}.Reporter"
    folder = train_toy("logger=wandb", "logger.tags=[c]", "callbacks=lr_monitor", own)
    ((name, run),) = read_runs(folder).items()
    assert name.startswith("model=toy callbacks=lr_monitor")
    assert (run["group"], run["tags"], run["commit"]) == ("study", ["c", "a", "b"], commit)
    assert json.loads((folder / "run.json").read_text())["git"]["git_commit"] == commit
    history = {key: column.dropna().tolist() for key, column in run["history"].items()}
    assert history["lr-Adam"] == pytest.approx(history["lr"])
    assert history["epoch"] == [1, 2, 3]
    assert (history["direct"], history["through_the_logger"]) == ([1], [2])


def test_a_failed_job_closes_its_run_and_resumes_without_repeating_folds(
    train_toy, toy, monkeypatch
):
    def fail_in_the_last_fit(module):
        if Path("run/checkpoints/main").exists():
            raise RuntimeError("boom")

    with monkeypatch.context() as patch, pytest.raises(EisdlError):
        patch.setattr(toy, "on_epoch", fail_in_the_last_fit)
        train_toy("logger=wandb", "logger.name=run", "task.folds=1", "hydra.run.dir=run")
    assert {n: r["exit_code"] for n, r in read_runs("run").items()} == {"run": 1, "run/fold-0": 0}
    train_toy("logger=wandb", "resume=run")
    assert len(list(Path("run/wandb").glob("offline-run-*"))) == 3


def test_the_csv_logger_leaves_wandb_alone(train_toy):
    assert not (train_toy() / "wandb").exists()


def test_a_broken_wandb_costs_no_run(train_toy, metrics, monkeypatch, caplog):
    monkeypatch.setattr(wandb, "init", lambda **options: 1 / 0)
    assert metrics(train_toy("logger=wandb")) == metrics(train_toy())
    assert caplog.text.count("W&B failed") == 1


def test_an_unreachable_server_means_offline(train_toy, monkeypatch, caplog):
    monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
    folder = train_toy("logger=wandb", "logger.timeout_s=1", "task.folds=1")
    assert caplog.text.count("out of reach") == 1
    assert [run["exit_code"] for run in read_runs(folder).values()] == [0, 0]


class Server(BaseHTTPRequestHandler):
    """Just enough of W&B's API to open a run, until it goes down."""

    def do_POST(self):
        request = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append(request)
        project = {"name": "eisdl", "entity": {"name": "lab"}}
        bucket = {"id": "1", "name": "run", "displayName": "run", "project": project}
        data = {"viewer": {"entity": "lab", "username": "lab"}, "upsertBucket": {"bucket": bucket}}
        reply = json.dumps({"data": data | {"project": None}}).encode()
        self.send_response(
            503 if self.server.down else 400 if b"createArtifact" in request else 200
        )
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(monkeypatch):
    """A W&B server on loopback, to which the user is logged in."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Server) as server:
        server.down, server.requests = False, []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        host = f"127.0.0.1:{server.server_port}"
        log_in(host, monkeypatch)
        monkeypatch.setenv("WANDB_BASE_URL", f"http://{host}")
        yield server
        wandb.teardown()
        server.shutdown()


def log_in(host, monkeypatch):
    Path("netrc").write_text(f"machine {host} login user password {'0' * 40}\n")
    monkeypatch.setenv("NETRC", str(Path("netrc").resolve()))


@pytest.mark.parametrize(("command", "runs"), [("offline", 1), ("disabled", 0)])
def test_nothing_is_sent_after_opting_out(server, train_toy, command, runs):
    subprocess.run([sys.executable, "-m", "wandb", command], check=True, capture_output=True)
    folder = train_toy("logger=wandb", "hydra.job.chdir=true")
    assert len(read_runs(folder)) == runs
    assert not list(folder.glob("wandb/run-*"))
    assert not server.requests


def test_the_mode_follows_wandbs_own_order(server, monkeypatch):
    Path("settings").write_text("[default]\nmode = disabled\n")
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(Path.cwd()))
    assert [choose_mode(m) for m in ("auto", "online", "auto")] == [
        "disabled",
        "online",
        "disabled",
    ]
    monkeypatch.setenv("WANDB_MODE", "dryrun")
    assert choose_mode("auto") == "offline"
    assert not server.requests


def test_a_login_under_the_older_host_counts(server, monkeypatch):
    # wandb's table of each host's older name is told of the server on loopback.
    monkeypatch.setattr("wandb.sdk.lib.urls.forge_upstream_url", lambda url: "http://localhost")
    log_in("127.0.0.2", monkeypatch)
    assert choose_mode("auto") == "offline"
    log_in("localhost", monkeypatch)
    assert choose_mode("auto") == "online"


def test_under_an_agent_the_job_is_its_run_and_folds_are_their_own(train_toy, monkeypatch):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep1")
    monkeypatch.setenv("WANDB_RUN_ID", "trial1")
    monkeypatch.setenv("WANDB_NAME", "run")
    # The agent's own values take the place of the config's.
    Path("agent.yaml").write_text("wandb_version: 1\nmodel: {value: toy}\n")
    monkeypatch.setenv("WANDB_SWEEP_PARAM_PATH", str(Path("agent.yaml").resolve()))
    as_python_prints = "threads=None", "circuit=R0-p(R1,C1)", "split.test_cells=['0']"
    runs = read_runs(train_toy("logger=wandb", "task.folds=2", *as_python_prints))
    config = runs["run"]["config"]
    assert (config["threads"], config["circuit"]) == (None, "R0-p(R1,C1)")
    assert (config["model"], config["model.hidden"]) == ("toy", 8)
    assert len({run["id"] for run in runs.values()}) == 3
    assert runs["run"]["id"] == "trial1"
    assert "test_mae" in runs["run"]["history"]
    sweeps = {name: run["sweep"] for name, run in runs.items()}
    assert sweeps == {"run": "sweep1", "run/fold-0": "", "run/fold-1": ""}


def test_a_logged_in_user_goes_online_and_survives_an_outage(
    server, train_toy, monkeypatch, caplog
):
    def sent_model():
        return any(b"createArtifact" in r and b'"model-' in r for r in server.requests)

    def publish_and_go_down(*arguments, publish=Tracker.publish):
        publish(*arguments)
        deadline = time.monotonic() + 60
        while not sent_model() and time.monotonic() < deadline:
            time.sleep(0.05)
        server.down = True

    monkeypatch.setattr(Tracker, "publish", publish_and_go_down)
    folder = train_toy("logger=wandb", "logger.timeout_s=1.5")
    (run,) = read_runs(folder, "run-*").values()
    assert sent_model()
    assert run["history"]["val_loss"].count() == 3
    assert (folder / "metrics.json").exists()
    assert "out of reach" in caplog.text
