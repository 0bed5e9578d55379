import json
from pathlib import Path
from typing import ClassVar

import pandas as pd
import pytest
import torch
import yaml
from filelock import FileLock
from hydra.experimental.callback import Callback

from eisdl.errors import EisdlError
from eisdl.launch.folder import make_folder
from eisdl.saving.store import load_model
from eisdl.training.data import TensorBatches


def test_a_run_folder_holds_the_outcome_and_how_it_was_made(cli, metrics):
    status, out, err = cli("seed=7", "task.folds=1")
    (folder,) = Path("outputs").iterdir()
    assert status == 0
    summary = f"MAE {metrics(folder)['test_mae']:.2f}"
    assert out.splitlines() == [summary, f"Run folder: {folder} (see report.html)"]
    assert "3/3" in err
    assert "GPU" not in err

    predictions = pd.read_csv(folder / "predictions.csv")
    error = (predictions["soc_pred"] - predictions["soc"]).abs().mean()
    assert metrics(folder)["test_mae"] == pytest.approx(error)
    record = json.loads((folder / "run.json").read_text())
    assert (record["seed"], record["status"]) == (7, "finished")
    assert torch.__version__.startswith(record["versions"]["torch"])
    assert yaml.safe_load((folder / "config.yaml").read_text())["model"]["hidden"] == 8
    assert pd.read_csv(folder / "logs/metrics.csv")["epoch"].dropna().tolist() == [1, 2, 3]
    assert (
        pd.read_csv(folder / "logs/fold-0/metrics.csv")["fit"].dropna().tolist()
        == [1] * 3 + [2] * 3
    )
    assert (folder / "figures/loss.png").read_bytes().startswith(b"\x89PNG")
    assert "<h1>Toy</h1>" in (folder / "report.html").read_text()

    (checkpoint,) = folder.rglob("*.ckpt")
    weights = torch.load(checkpoint, weights_only=True)["state_dict"]
    assert weights["network.layers.0.weight"].equal(load_model(folder).network.layers[0].weight)


class Listener(Callback):
    heard: ClassVar[list] = []

    def on_run_start(self, config, **_):
        self.heard.append(("start", config.hydra.run.dir))

    def on_run_end(self, config, job_return, **_):
        self.heard.append(("end", job_return.status.name))


def test_hydras_callbacks_hear_of_a_run(train_toy):
    folder = train_toy(f"+hydra.callbacks.own._target_={__name__}.Listener")
    assert Listener.heard == [("start", str(folder)), ("end", "COMPLETED")]


def test_the_seed_decides_the_metrics(train_toy, metrics):
    first, again, other = (metrics(train_toy(f"seed={seed}")) for seed in (1, 1, 2))
    assert first == again
    assert first["test_mae"] != other["test_mae"]


def test_runs_in_the_same_second_get_their_own_folders(tmp_path):
    names = [make_folder(tmp_path / "outputs/now", fresh=True).name for _ in range(3)]
    assert names == ["now", "now-2", "now-3"]


def test_reusing_a_folder_keeps_the_earlier_run_apart(train_toy, metrics):
    first = metrics(train_toy("hydra.run.dir=run", "task.folds=1"))
    Path("run/notes.txt").write_text("mine")
    second = metrics(train_toy("hydra.run.dir=run", "seed=1"))
    assert metrics("run/previous/1") == first != second
    assert not Path("run/logs/fold-0").exists()
    assert Path("run/notes.txt").read_text() == "mine"

    with pytest.raises(EisdlError, match="The earlier run is back"):
        train_toy("hydra.run.dir=run", "data.load.count=1")
    assert metrics("run") == second
    load_model("run")


def test_whatever_a_task_writes_moves_with_its_run(train_toy, toy, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(toy, "on_epoch", lambda module: Path("run/state.txt").write_text("first"))
        train_toy("hydra.run.dir=run")
    train_toy("hydra.run.dir=run")
    assert not Path("run/state.txt").exists()
    assert Path("run/previous/1/state.txt").read_text() == "first"


def test_a_run_never_replaces_the_users_files(train_toy):
    Path("predictions.csv").write_text("mine")
    with pytest.raises(EisdlError, match=r"already has predictions\.csv"):
        train_toy("hydra.run.dir=.")
    assert Path("predictions.csv").read_text() == "mine"


def test_two_runs_cannot_share_a_folder(train_toy):
    Path("run").mkdir()
    with FileLock("run/.lock"), pytest.raises(EisdlError, match="Another run is writing"):
        train_toy("hydra.run.dir=run")


@pytest.mark.parametrize("name", ["Zelle ü (1), it's", "2024"])
def test_a_path_needs_no_inner_quotes(train_toy, tmp_path, name):
    assert train_toy(f"hydra.run.dir={name}") == tmp_path / name


def test_one_test_cell_needs_no_brackets(train_toy):
    assert set(pd.read_csv(train_toy("split.test_cells=0") / "predictions.csv")["cell"]) == {0}


def test_a_plugin_is_imported_before_the_data_loads(cli):
    Path("own code").mkdir()
    Path("own code/early_plugin.py").write_text("raise KeyError('seen')")
    status, _, err = cli("--plugin", "own code/early_plugin.py", "data.load.count=1")
    assert status == 1
    assert "early_plugin.py cannot be imported: KeyError: 'seen'" in err
    Path("json.py").touch()
    assert "name of another module" in cli("--plugin", "json.py")[2]


def test_configured_callbacks_take_part(train_toy):
    folder = train_toy(
        "callbacks=early_stopping",
        "+callbacks.early_stopping.min_delta=9.0",
        "callbacks.early_stopping.patience=1",
        "trainer.max_epochs=9",
    )
    assert pd.read_csv(folder / "logs/metrics.csv")["epoch"].max() == 2


def test_batches_cover_every_row_once_in_even_sizes():
    data = TensorBatches({"row": torch.arange(101)}, None, batch_size=50, seed=0)
    batches = [batch["row"] for batch in data.train_dataloader()]
    assert [len(batch) for batch in batches] == [34, 34, 33]
    rows = torch.cat(batches).tolist()
    assert sorted(rows) == list(range(101)) != rows
