"""From a config's sections to checked objects, and the note on settings that nothing read."""

import logging
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from eisdl.errors import EisdlError, in_a_line, unknown_choice
from eisdl.options import check_arguments, is_under, leaves, parameters_of

log = logging.getLogger(__name__)

# Keys of `model` that only earlier releases read. A family gets one only if it names it.
_EARLIER_KEYS = ("lr", "noise", "optimizer", "schedule", "scheduler", "weight_decay")
_ADVICE = {
    "ckpt_path": " To continue a run, write resume=FOLDER.",
    "class_weights": " It serves a network that learns classes.",
    "freeze": " It needs init=RUN_DIR.",
    "init": " It serves model=network, resnet18, and a circuit network with network=NAME.",
    "input": " It serves model=network.",
    "target": " To learn a label, add model=state or model=network.",
    "network": " To train it on a label, add model=network.",
}


def build(cfg: DictConfig, section: str, without: Collection[str] = ()) -> "partial[Any]":
    """The class or function in a section's `_target_`, given the section's options.

    Those of eisdl's own are checked against their annotations.
    """
    node = cfg[section]
    if not isinstance(node, DictConfig) or "_target_" not in node:
        raise EisdlError(f"The config has no {section}._target_. Choose a {section} that sets it.")
    target = get_object(node._target_)
    known = parameters_of(target)
    owners = [one.__module__ for one in getattr(target, "__mro__", [target])]
    if any(owner.startswith("eisdl.models.") for owner in owners):
        without = [*without, *(key for key in _EARLIER_KEYS if key not in known)]
    options = {key: node[key] for key in node if key not in without}
    built = instantiate(options | {"_partial_": True, "_convert_": "all"})
    if owners[0].startswith("eisdl."):
        for key in built.keywords.keys() - known.keys():
            raise unknown_choice(f"{section} option", key, [k for k in options if k in known])
        check_arguments(f"{section}.", target, built.keywords)
    return built


def objects_in(section: str, node: Mapping[str, Any]) -> dict[str, "partial[Any]"]:
    """The callbacks or loggers that a section names: itself, or each entry with a `_target_`."""
    named = {f"{section}.{key}": node[key] for key in node if _is_object(node, key)}
    if "_target_" in node:
        named = {section: {key: node[key] for key in node if key != "checkpoint_every_s"}}
    return {key: made(key, one, _partial_=True) for key, one in named.items()}


def called(key: str, wanted: type, factory: Any, *arguments: Any, **options: Any) -> Any:
    """What a setting's class or function gives, which must be of the type `wanted`."""
    try:
        built = factory(*arguments, **options)
    except Exception as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) else None
        raise EisdlError(f"{key} cannot be built: {in_a_line(cause or error)}.") from error
    if not isinstance(built, wanted):
        raise EisdlError(
            f"{key} gives a {type(built).__name__}, but must give a {wanted.__name__}."
        )
    return built


def made(key: str, node: Any, **options: Any) -> Any:
    """A setting as plain values, with an object in place of each `_target_`."""
    return called(key, object, instantiate, node, _convert_="all", **options)


def note_unread(config: Mapping[str, Any], chosen: Iterable[str], reads: set[str]) -> None:
    """`chosen` are the keys and groups that the user set, and `reads` those that were read."""
    present, unread = dict(leaves(config)), list[str]()
    for key in sorted(chosen):
        own = {leaf for leaf in present if is_under(leaf, [key])}
        if own and not own & reads and not is_under(key, unread):
            unread.append(key)
            log.warning(
                "Nothing in this run read %s, so it had no effect.%s", key, _ADVICE.get(key, "")
            )


def _is_object(node: Any, key: str) -> bool:
    """It looks without reading, so that any other entry is still noted as unread."""
    [(_, value)] = node.items_ex(resolve=False, keys=[key])
    return OmegaConf.is_dict(value) and "_target_" in value
