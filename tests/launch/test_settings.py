"""No setting is ignored in silence, and the earlier names of settings still work."""

import re
import shutil
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import eisdl
from eisdl import EisdlError
from eisdl.launch.config import Configs
from eisdl.launch.moved import BUILT_IN, upgrade
from eisdl.launch.sweep import Sweep
from tests.models.test_contract import cells, train
from tests.toy_runs import USER_CONFIGS

pytestmark = pytest.mark.usefixtures("unrendered", "no_extras")


def unread(caplog):
    return re.findall(r"Nothing in this run read (\S+), so", caplog.text)


def test_only_keys_that_no_code_reads_get_a_note(train_toy, toy, monkeypatch, caplog):
    def task(run, spectra, folds, original=toy.train_toy):
        assert (run.cfg.mine.depth, run.cfg["plain"]) == (2, 1)
        assert OmegaConf.to_container(run.cfg.whole) == {"a": 1}
        return original(run, spectra, folds)

    monkeypatch.setattr(toy, "train_toy", task)
    own = "+mine.depth=2 +mine.dept=2 +plain=1 +whole.a=1 +width=4 model.hidden=${width} +run=x"
    others = "+ckpt_path=x optimizer=sgd split.test_fraction=0.5 +logger.projct=x +callbacks.stop=1"
    train_toy(*own.split(), *others.split(), "hydra.run.dir=${run}")
    wanted = "callbacks.stop ckpt_path logger.projct mine.dept optimizer split.test_fraction"
    assert unread(caplog) == wanted.split()
    assert "write resume=FOLDER" in caplog.text


def test_a_slip_in_a_users_yaml_gets_a_note(caplog):
    configs = shutil.copytree(USER_CONFIGS, "own")
    with Path(configs, "model/toy.yaml").open("a") as file:
        file.write("split: {test_cell: [1]}\n")
    eisdl.train("model=toy logger=csv", config_dir=configs)
    assert unread(caplog) == ["split.test_cell"]


@pytest.mark.parametrize(
    ("name", "overrides", "keys"),
    [
        ("extra_trees", "optimizer=sgd trainer.max_epochs=3", "optimizer trainer.max_epochs"),
        ("state", "model.noise=0.1 circuit=two_arc model.lr=0.1", "circuit model.noise"),
        ("ecm_unsupervised", "target=soh network=mlp model.hidden=[3]", "model.hidden target"),
        ("drt", "task.batch_size=4 augment=joint", "augment"),
    ],
)
def test_a_setting_that_this_model_lacks_gets_a_note(name, overrides, keys, caplog):
    train(name, "continuous", "run", *overrides.split())
    assert unread(caplog) == keys.split()


def test_an_estimator_notes_what_it_cannot_use(caplog):
    spectra, overrides = cells("continuous"), "optimizer=sgd split.test_fraction=0.5"
    eisdl.Regressor("linear", overrides=overrides).fit(spectra, spectra.labels["wear"])
    assert unread(caplog) == ["optimizer", "split.test_fraction"]


def upgraded(overrides, config_dir=None):
    with Configs(config_dir) as configs:
        cfg = configs.compose(overrides.split())
    upgrade(cfg, [line.partition("=")[0] for line in overrides.split()])
    return OmegaConf.masked_copy(cfg, [key for key in cfg if key != "hydra"])


@pytest.mark.parametrize(
    ("earlier", "today"),
    [
        ("model.lr=0.5 task.batch_size=7", "optimizer.lr=0.5 model.batch_size=7"),
        ("model.optimizer=adam model.schedule=constant", "optimizer=adam scheduler=constant"),
        ("model=drt model.lr=0.5", "model=drt optimizer.lr=0.5"),
        ("model=soc_resnet18 model.weight_decay=0", "model=resnet18 optimizer.weight_decay=0"),
        ("model=soc_physics model.lr=0.5", "model=discriminant optimizer.lr=0.5"),
    ],
)
def test_an_earlier_name_gives_the_same_config(earlier, today):
    found, wanted = (OmegaConf.to_container(upgraded(x), resolve=True) for x in (earlier, today))
    assert found == wanted


def test_two_names_of_one_setting_may_not_differ():
    with pytest.raises(EisdlError, match=r"model\.lr is an earlier name of optimizer\.lr"):
        upgraded("model.lr=0.5 optimizer.lr=0.4")


@pytest.mark.parametrize("release", ["release_1", "release_3"])
def test_an_old_copy_of_the_configs_keeps_its_optimiser_unless_it_is_overridden(release):
    copy = Path(__file__).parents[1] / release / "configs"
    cfg = upgraded("experiment=ecm_paper_recipe", copy)
    assert (cfg.optimizer._target_, cfg.optimizer.lr) == ("torch.optim.Adam", 0.001)
    assert cfg.scheduler._target_.endswith("ConstantLR")
    cfg = upgraded("model=soc_resnet18 optimizer=sgd optimizer.lr=0.2", copy)
    assert (cfg.optimizer._target_, cfg.optimizer.lr) == ("torch.optim.SGD", 0.2)
    assert upgraded("model=state", copy).scheduler._target_.endswith("warm_cosine")


def test_every_soc_model_has_a_plain_name():
    for path in (BUILT_IN / "model").glob("soc_*.yaml"):
        plain = path.stem.removeprefix("soc_").replace("physics", "discriminant")
        assert OmegaConf.load(path.with_stem(plain)).defaults == [path.stem]


def test_a_users_own_rate_beats_a_models_default_and_an_earlier_name():
    files = {
        "optimizer/radam": "_target_: torch.optim.RAdam\nlr: 1.0e-4",
        "model/old": "# @package _global_\ndefaults: [ecm_unsupervised, _self_]\n"
        "model: {lr: 0.005, optimizer: soap}\ntask: {batch_size: 512}",
    }
    for name, text in files.items():
        Path(f"mine/{name}.yaml").parent.mkdir(parents=True)
        Path(f"mine/{name}.yaml").write_text(text)
    rates = {"optimizer=adamw": 0.02, "optimizer=radam": 1e-4, "model=old": 0.005}
    for overrides, rate in (rates | {"model=old optimizer=radam": 1e-4}).items():
        assert upgraded(overrides, "mine").optimizer.lr == rate
    cfg = upgraded("model=old experiment=ecm_paper_recipe", "mine")
    found = cfg.optimizer._target_, cfg.optimizer.lr, cfg.task.batch_size
    assert found == ("torch.optim.Adam", 0.001, 100)


@pytest.mark.parametrize("key", ["model.lr", "optimizer.lr"])
def test_either_name_fixes_the_rate_of_a_ready_search(key):
    with Configs() as configs:
        sweep = Sweep(configs, ["sweep=discriminant", f"{key}=0.003"])
    assert [o.input_line for o in sweep.overrides if ".lr" in o.key_or_group] == [f"{key}=0.003"]
