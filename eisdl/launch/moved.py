"""Old `_target_` paths, which users' YAML files and stopped runs still hold."""

from omegaconf import DictConfig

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
