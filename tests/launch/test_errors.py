import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["model=toyy"], "no model 'toyy'. Did you mean toy? The choices are: "),
        (["data=perugi"], "no dataset 'perugi'. Did you mean perugia?"),
        (["modle=toy"], "no option 'modle'. Did you mean model?"),
        (["trainer.max_epoch=1"], "Did you mean trainer.max_epochs?"),
        (["+trainer.max_epoch=1"], "no trainer option 'max_epoch'"),
        (["logger=wandb", "logger.mode=on_line"], "Did you mean online?"),
        (["model=network", "+network=lstm"], "Write network=NAME with no plus sign"),
        (["toy"], "'toy' is not an override"),
        (["seed=abc"], "but must be a whole number"),
        (["seed=null"], "but must be a whole number"),
        (["seed=-1"], "seed is -1"),
        (["model.lr=fast"], "model.lr is fast, but must be a number"),
        (["trainer.max_epochs=1.5"], "must be a whole number"),
        (["trainer.max_epochs=0"], "from 1 up"),
        (["model.batch_size=0"], "at least 1"),
        (["logger=wandb", "logger.tags=new"], "such as [new]"),
        (["seed=1,2"], "Add -m"),
        (["circuit=R0-p(R1,C1)"], """inner quotes: "circuit='R0-p(R1,C1)'\""""),
        (["circuit=p(R1,C1)"], "inner quotes"),
        (["model.lr=${nothing}"], "'nothing' not found"),
        (["trainer.accelerator=abacus"], "trainer settings cannot be used"),
        (["data.load.count=1"], "error: 1 spectra are too few."),
        (["data=files"], "data.path"),
        (["model.lr=1e30"], "The loss diverged in epoch 1"),
        (["model.lr=-1"], "Invalid learning rate: -1"),
        (["resume=nowhere"], "no run to resume"),
        (["--config-dir", "nowhere"], "nowhere does not exist"),
        (["-m", "model=toy,toi"], "no model 'toi'"),
        (["-m", "model.lr=interval(0,1)"], "Add sweep=optuna"),
        (["-m", "seed=range(0,1000000000)"], "over 10,000 jobs"),
        (["-m", "seed=1,2", "objective.metric=test_mae"], "validation metric"),
        (["sweep=optuna"], "nothing to search"),
        (["sweep=optuna", "model.lr=tag(log,interval(0,1))"], "cannot be searched"),
    ],
)
def test_a_slip_gets_one_line(cli, arguments, expected):
    status, out, err = cli("trainer.enable_progress_bar=false", *arguments)
    assert (status, out) == (1, "")
    assert len(err.splitlines()) == 1
    assert expected in err
    assert not list(Path().rglob("metrics.json"))


def test_a_bug_in_a_task_leaves_its_traceback_on_file(cli):
    status, _, err = cli("model.fail=boom", "hydra.run.dir=run")
    assert (status, err) == (1, "error: RuntimeError: boom. Details are in run/error.log\n")
    assert "in train_toy" in Path("run/error.log").read_text()


def test_a_broken_user_config_is_named(cli):
    Path("own/model").mkdir(parents=True)
    Path("own/model/toy.yaml").write_text("task: [")
    status, _, err = cli("--config-dir", "own")
    assert status == 1
    assert "toy.yaml" in err
    assert len(err.splitlines()) == 1


def test_help_and_slips_come_before_the_slow_imports():
    code = (
        "import sys; from eisdl.cli import main;"
        "main(['train', '--help']); main(['train', 'model=nope']);"
        "main(['train', 'model=soc_resnet18', 'sed=1']);"
        "assert not {'torch', 'lightning', 'wandb', 'pandas'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "trainer=cpu, ddp, gpu" in done.stdout
    assert done.stderr.count("The choices are") == 2
