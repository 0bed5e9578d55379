"""What users' commands, YAML files and stopped runs still hold from earlier releases."""

from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf, open_dict

from eisdl.errors import EisdlError
from eisdl.options import check, is_under, leaves

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel has the configs inside the package, and a checkout beside it.
BUILT_IN = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
# Before train.yaml listed these groups, a user's config could add one of the same name.
LATER_GROUPS = ("network", "optimizer", "scheduler", "benchmark", "input", "loss")

_DISCRIMINANT = "eisdl.models.discriminant.learner.DiscriminantLearner"
_ECM = "eisdl.models.ecm.task.train_ecm"
_RESNET = "eisdl.models.resnet.learner.ResnetLearner"
_NETWORK = "eisdl.models.network.learner.NetworkLearner"
MOVED = {
    "eisdl.training.ecm.task.train_ecm": _ECM,
    "eisdl.training.ecm.modules.SupervisedEcm": "eisdl.models.ecm.module.SupervisedEcm",
    "eisdl.training.ecm.modules.UnsupervisedEcm": "eisdl.models.ecm.module.UnsupervisedEcm",
    "eisdl.training.soc.task.train_soc": "eisdl.supervised.task.train_supervised",
    "eisdl.training.soc.baselines.learner.Baseline": "eisdl.models.baselines.learner.Baseline",
    "eisdl.training.soc.physics.learner.PhysicsLearner": _DISCRIMINANT,
    "eisdl.models.physics.learner.PhysicsLearner": _DISCRIMINANT,
    "eisdl.training.soc.resnet.ResnetLearner": _RESNET,
}
RENAMED = {
    "model.lr": "optimizer.lr",
    "model.weight_decay": "optimizer.weight_decay",
    "task.batch_size": "model.batch_size",
}
# By a family's `_target_`, the optimiser and the scheduler of a config that names none.
_TRAINED_WITH = {
    _ECM: ("soap", "triangle"),
    "eisdl.models.drt.task.train_drt": ("soap", "triangle"),
    _RESNET: ("adamw", "one_cycle"),
    "eisdl.models.state.learner.StateLearner": ("adamw", "warm_cosine"),
    "eisdl.models.tiny.learner.TinyLearner": ("adamw", "warm_cosine"),
    _DISCRIMINANT: ("adamw", "warm_cosine"),
    _NETWORK: ("adamw", "cosine"),
}


def upgrade(cfg: DictConfig, typed: Collection[str] = (), *, before_0_4: bool = False) -> set[str]:
    """Bring a config up to date, in place, and return the `typed` keys by today's names.

    A built-in family's earlier keys end up as mirrors of today's.
    """
    update_targets(cfg)
    targets = [_at(cfg, f"{section}._target_") for section in ("task", "model")]
    family = next((target for target in targets if target in _TRAINED_WITH), None)
    if family is None:
        return {*typed}
    tree: Any = OmegaConf.to_container(cfg)
    written = dict(leaves(tree))
    with open_dict(cfg):
        for group, usual in zip(("optimizer", "scheduler"), _TRAINED_WITH[family], strict=True):
            if before_0_4 and family != _NETWORK:
                # Such a run passed over the group, and its checkpoints do not suit it.
                cfg[group] = None
            _choose(cfg, group, usual, typed)
        if family == _RESNET:
            cfg.model._recursive_ = False
        if before_0_4:
            # Such a run passed over these too.
            cfg.update(dict.fromkeys(cfg.keys() & {"input", "loss", "metrics", "init"}))
            if family not in (_ECM, _RESNET):
                cfg.augment = None
        for old, new in RENAMED.items():
            value, current = _at(cfg, old), _at(cfg, new)
            if value is None:
                continue
            if value != current and old in typed and new in typed:
                raise EisdlError(f"{old} is an earlier name of {new}. Give only one of them.")
            unchosen = new not in written or is_default(new, written[new], in_recipes=True)
            if value != current and new not in typed and (old in typed or unchosen):
                OmegaConf.update(cfg, new, value, force_add=True)
            OmegaConf.update(cfg, old, f"${{{new}}}")
    earlier = ("model.optimizer", "model.schedule", "model.scheduler")
    return {RENAMED.get(key, key) for key in typed if not is_under(key, earlier)}


def is_default(key: str, value: Any, *, in_recipes: bool = False) -> bool:
    """Whether a built-in YAML has this unresolved value. An experiment holds a user's choices."""
    groups = _built_in_values().get((key, str(value)), set())
    return bool(groups if in_recipes else groups - {"experiment", "benchmark"})


@cache
def _built_in_values() -> dict[tuple[str, str], set[str]]:
    found: dict[tuple[str, str], set[str]] = {}
    for path in BUILT_IN.rglob("*.yaml"):
        text, group = path.read_text(encoding="utf-8"), path.parent.name
        is_global = path.parent == BUILT_IN or text.startswith("# @package _global_")
        tree = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)) or {}
        for key, value in leaves(tree, "" if is_global else f"{group}."):
            found.setdefault((key, str(value)), set()).add(group)
    return found


def update_targets(node: object) -> None:
    """Replace each old path in a config, in place."""
    if isinstance(node, DictConfig) and len(node):
        for key, value in node.items_ex(resolve=False):
            if key == "_target_" and value in MOVED:
                node[key] = MOVED[value]
            update_targets(value)


def primary_with(primary: Path, groups: Sequence[str]) -> str:
    """Give Hydra a copy of the primary config that lists just these `LATER_GROUPS`, by name."""
    cfg: Any = OmegaConf.load(primary)
    entries = [x for x in cfg.defaults if x not in [{group: None} for group in LATER_GROUPS]]
    # A user's own copy of it may choose from such a group, or may be too old to list it.
    missing = [{g: None} for g in groups if not any(g in x for x in entries if x != "_self_")]
    first = entries[:1] if entries[:1] == ["_self_"] else []
    cfg.defaults = [*first, *missing, *entries[len(first) :]]
    name = "_".join([primary.stem, "with", *groups])
    ConfigStore.instance().store(name, cfg)
    return name


def _choose(cfg: DictConfig, group: str, usual: str, typed: Collection[str]) -> None:
    """A circuit network named its optimiser and schedule in `model`, and `network` held them."""
    keys = ["optimizer"] if group == "optimizer" else ["schedule", "scheduler"]
    own = cfg.get(group) or {}
    for key in keys:
        given = cfg.model.get(key)
        if isinstance(given, DictConfig) and given != own and group not in typed:
            own = given
        elif isinstance(given, str):
            choices = ("soap", "adam") if group == "optimizer" else ("triangle", "constant")
            check(f"model.{key}", given, Literal[choices])
            if group in typed and f"model.{key}" in typed:
                raise EisdlError(f"model.{key} is an earlier name of {group}=. Give only one.")
            if group not in typed:
                usual, own = given, {k: own[k] for k in own if k == "lr" or f"{group}.{k}" in typed}
            cfg.model[key] = None
    if "_target_" not in own:
        own = OmegaConf.merge(OmegaConf.load(BUILT_IN / group / f"{usual}.yaml"), own)
    if own is not cfg.get(group):
        cfg[group] = own


def _at(cfg: DictConfig, key: str) -> Any:
    return OmegaConf.select(cfg, key, throw_on_resolution_failure=False)
