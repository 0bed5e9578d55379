import itertools
import shutil
import signal
from pathlib import Path

import pandas as pd
import pytest
import torch

from eisdl.errors import EisdlError
from eisdl.launch.overrides import parse
from eisdl.launch.search import Search
from eisdl.launch.train import train
from eisdl.saving.store import load_model
from eisdl.spectra import Spectra
from eisdl.training import run as run_module

# Three fits of four epochs: two in a fold, the first without validation, then the job's own.
SETTINGS = ("task.folds=1", "trainer.max_epochs=4", "callbacks.checkpoint_every_s=0")
COMPARED = ("metrics.json", "model/model.json", "logs/metrics.csv", "logs/fold-0/metrics.csv")
_whole = {}


class Killed(BaseException):
    """Stands in for a kill, which no handler of errors sees."""


def contents(folder):
    return {name: Path(folder, name).read_text() for name in COMPARED}


@pytest.fixture
def whole(train_toy):
    if not _whole:
        _whole.update(contents(train_toy(*SETTINGS)))
    return _whole


@pytest.fixture
def kill_at(toy, train_toy, monkeypatch):
    def run(epoch, *overrides):
        epochs = itertools.count()

        def on_epoch(module):
            if next(epochs) == epoch:
                raise Killed

        with monkeypatch.context() as patch, pytest.raises(Killed):
            patch.setattr(toy, "on_epoch", on_epoch)
            train_toy(*SETTINGS, *overrides, "hydra.run.dir=run")

    return run


@pytest.mark.parametrize(("epoch", "most_left"), [(0, 12), (1, 11), (4, 8), (5, 7), (11, 3)])
def test_resuming_matches_an_unbroken_run(whole, kill_at, toy, monkeypatch, epoch, most_left):
    kill_at(epoch)
    assert not Path("run/metrics.json").exists()
    with pytest.raises(EisdlError, match="resume=run"):
        load_model("run")
    trained = []
    monkeypatch.setattr(toy, "on_epoch", trained.append)
    assert contents(train("resume=run")) == whole
    assert len(trained) <= most_left


def test_resuming_with_one_batch_an_epoch(kill_at, train_toy):
    kill_at(10, "model.batch_size=100")
    assert contents(train("resume=run")) == contents(train_toy(*SETTINGS, "model.batch_size=100"))


@pytest.mark.slow
def test_resuming_after_sigkill(whole, script):
    killed = script(*SETTINGS, "logger=csv", "hydra.run.dir=run", env={"TOY_SIGKILL_AT_EPOCH": "2"})
    assert killed.returncode == -signal.SIGKILL
    (checkpoint,) = Path("run").rglob("*.ckpt")
    assert torch.load(checkpoint, weights_only=True)["optimizer_states"]
    assert contents(train([f"resume={checkpoint}"])) == whole


@pytest.mark.parametrize("writer", ["save_model", "write_json"])
def test_resuming_after_a_kill_while_writing_the_outcome(whole, train_toy, monkeypatch, writer):
    def die(*arguments):
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(run_module, writer, die)
        train_toy(*SETTINGS, "hydra.run.dir=run")
    Path("run/.partial-0123").mkdir()
    assert contents(train_toy(*SETTINGS, "hydra.run.dir=run", "resume=true")) == whole
    assert not list(Path("run").rglob(".partial-*"))


def test_a_kill_while_writing_a_checkpoint_keeps_the_one_before(whole, train_toy, monkeypatch):
    def save_half(checkpoint, file, save=torch.save):
        if len(checkpoint["history"]) == 1:
            return save(checkpoint, file)
        file.write(b"PK")
        assert [path.name for path in Path("run").rglob("*.ckpt")] == ["fit-1.ckpt"]
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(torch, "save", save_half)
        train_toy(*SETTINGS, "hydra.run.dir=run")
    saved = torch.load("run/checkpoints/fold-0/fit-1.ckpt", weights_only=True)
    assert len(saved["history"]) == 1
    assert contents(train("resume=run")) == whole


def test_a_damaged_checkpoint_costs_only_time(whole, kill_at, caplog):
    kill_at(6)
    checkpoint = Path("run/checkpoints/fold-0/fit-2.ckpt")
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    assert contents(train("resume=run")) == whole
    assert "fit-2.ckpt is damaged" in caplog.text


def test_resuming_refuses_other_settings_or_data(kill_at, monkeypatch, whole):
    import toy_data

    kill_at(2)
    with pytest.raises(EisdlError, match=r"began with model\.lr=0\.02"):
        train("resume=run model.lr=0.5")
    other = toy_data.resistors(81)
    with monkeypatch.context() as patch, pytest.raises(EisdlError, match="data has changed"):
        patch.setattr(toy_data, "resistors", lambda count: other[1:])
        train("resume=run")
    assert contents(train("resume=run")) == whole


def test_labels_found_since_a_run_began_are_left_out(kill_at, monkeypatch, whole):
    import toy_data

    kill_at(2)
    began = toy_data.resistors(80)
    labels = began.labels.assign(operator="A", temperature_c=25.0)
    more = Spectra(began.frequency_hz, began.z_ohm, labels)
    monkeypatch.setattr(toy_data, "resistors", lambda count: more)
    assert contents(train("resume=run")) == whole
    assert "operator" not in Path("run/predictions.csv").read_text()


def test_a_search_resumes_after_its_space_has_lost_a_key(toy, monkeypatch):
    def interrupt(module):
        if Path("s/1").exists():
            raise KeyboardInterrupt

    configs = shutil.copytree(Path(toy.__file__).parent, "own")
    space = Path(configs, "sweep/own.yaml")
    space.parent.mkdir(exist_ok=True)
    kept = "defaults: [optuna]\ntrials: 2\nspace:\n  model.lr: interval(0.01,0.1)\n"
    space.write_text(kept + "  model.dropout: interval(0.2,0.3)\n")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(toy, "on_epoch", interrupt)
        train("model=toy logger=csv sweep=own hydra.sweep.dir=s", config_dir=configs)
    space.write_text(kept)
    table = pd.read_csv(train("resume=s") / "sweep.csv")
    assert table["status"].tolist() == ["finished"] * 2
    assert table["model.dropout"].between(0.2, 0.3).all()


def test_a_replayed_trial_keeps_its_values_whatever_the_space_has_become():
    space = [parse("a=choice(x,y)"), parse("gained=interval(0.0,1.0)")]
    search = Search(space, "minimize", 0, [{"a": "z", "lost": 3}])
    assert search.ask() == ["a=z", "lost=3"]
    search.tell(0, 1.0)
    assert [line.partition("=")[0] for line in search.ask()] == ["a", "gained"]


def test_resuming_finds_configs_on_hydras_searchpath(toy, capsys):
    searchpath = f"hydra.searchpath=['file://{Path(toy.__file__).parent}']"
    train([searchpath, "model=toy", "logger=csv", "hydra.run.dir=run"])
    train("resume=run")
    assert "already finished" in capsys.readouterr().out


def test_resuming_a_finished_run_changes_nothing(train_toy, capsys):
    folder = train_toy()
    written = (folder / "metrics.json").stat().st_mtime_ns
    assert train([f"resume={folder}"]) == folder
    assert "already finished" in capsys.readouterr().out
    assert (folder / "metrics.json").stat().st_mtime_ns == written


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_polite_stop_says_how_to_resume(cli, toy, monkeypatch, stop):
    handler = signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(toy, "on_epoch", lambda module: signal.raise_signal(stop))
    status, _, err = cli("hydra.run.dir=run")
    assert status == 130
    assert "To continue: eisdl train resume=run" in err
    assert signal.getsignal(signal.SIGINT) == handler


def test_a_run_keeps_its_own_settings_when_the_defaults_change(toy, kill_at, whole):
    kill_at(2)
    configs = shutil.copytree(Path(toy.__file__).parent, "newer")
    path = Path(configs, "model/toy.yaml")
    path.write_text(path.read_text().replace("hidden: 8", "hidden: 5\n  new_key: 1"))
    assert contents(train("resume=run threads=1", config_dir=configs)) == whole
