"""What users' YAML files and stopped runs still hold from earlier releases."""

from collections.abc import Sequence
from pathlib import Path

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

# Before train.yaml listed these groups, a user's config could add one of the same name.
LATER_GROUPS = ("network", "optimizer", "scheduler", "benchmark")

MOVED = {
    "eisdl.training.ecm.task.train_ecm": "eisdl.models.ecm.task.train_ecm",
    "eisdl.training.ecm.modules.SupervisedEcm": "eisdl.models.ecm.module.SupervisedEcm",
    "eisdl.training.ecm.modules.UnsupervisedEcm": "eisdl.models.ecm.module.UnsupervisedEcm",
    "eisdl.training.soc.task.train_soc": "eisdl.supervised.task.train_supervised",
    "eisdl.training.soc.baselines.learner.Baseline": "eisdl.models.baselines.learner.Baseline",
    "eisdl.training.soc.physics.learner.PhysicsLearner": (
        "eisdl.models.physics.learner.PhysicsLearner"
    ),
    "eisdl.training.soc.resnet.ResnetLearner": "eisdl.models.resnet.learner.ResnetLearner",
}


def update_targets(node: object) -> None:
    """Replace each old path in a config, in place."""
    if isinstance(node, DictConfig):
        for key, value in node.items_ex(resolve=False):
            if key == "_target_" and value in MOVED:
                node[key] = MOVED[value]
            update_targets(value)


def without_groups(primary: Path, groups: Sequence[str]) -> str:
    """Give Hydra a copy of the primary config that does not list `groups`, and return its name."""
    cfg, name = OmegaConf.load(primary), "_".join([primary.stem, "without", *groups])
    listed = [{group: None} for group in groups]
    cfg.defaults = [entry for entry in cfg.defaults if entry not in listed]
    ConfigStore.instance().store(name, cfg)
    return name
