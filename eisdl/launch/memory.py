"""Spectra and parts of a recipe that a Python caller hands over, in place of a config's own."""

import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from eisdl.errors import EisdlError, require_type, unknown_choice
from eisdl.launch.overrides import parse, quoted
from eisdl.options import is_under

if TYPE_CHECKING:
    from eisdl.spectra import Spectra

_GROUPS = ("input", "augment", "loss")
_DATA_OPTIONS = ("data.circuit", "data.name", "data.simulated")


@dataclass(frozen=True)
class InMemory:
    """Each but `data` may also be text: the name of a YAML, or for `init` a folder."""

    data: "Spectra | None" = None
    network: Any = None
    input: Any = None
    augment: Any = None
    loss: Any = None
    metrics: Any = None
    init: Any = None

    def __post_init__(self) -> None:
        if self.data is not None:
            # Imported on use, like torch below, so that a slip in an override is reported at once.
            from eisdl.spectra import Spectra

            require_type("data", self.data, Spectra)
            self.data.require_some("train on")
        require_type("metrics", self.metrics, Mapping, optional=True)
        if "init" in self.objects:
            from eisdl.saving.model import Model

            require_type("init", self.init, Model)

    @property
    def arguments(self) -> list[str]:
        """Those that no file of the run holds, so that resuming needs them again."""
        given = {"data": self.data is not None, "network": self._has_class}
        parts = dict.fromkeys(key.partition(".")[0] for key in self.objects)
        return [*(name for name in given if given[name]), *parts]

    @property
    def objects(self) -> dict[str, Any]:
        """The parts that are no text, by their dotted keys in the config."""
        given = {key: getattr(self, key) for key in ("input", "augment", "loss", "init")}
        if isinstance(self.augment, list | tuple):
            given |= {"augment": None}
            given |= {f"augment.step{i}": x for i, x in enumerate(self.augment, start=1)}
        given |= {f"metrics.{name}": function for name, function in (self.metrics or {}).items()}
        return {k: x for k, x in given.items() if not isinstance(x, str | os.PathLike | None)}

    @property
    def _has_class(self) -> bool:
        return self.network is not None and not isinstance(self.network, str)

    def register(self) -> str | None:
        """Let this process find the class, and return the name that a config gives it."""
        if not self._has_class:
            return None
        from eisdl.networks.architecture import Architecture

        return Architecture.of(self.network).target

    def overrides(self, lines: Sequence[str]) -> list[str]:
        """`lines`, with these objects in place of whatever dataset and network the model picks."""
        lines, keys = list(lines), [parse(line).key_or_group for line in lines]
        if self.data is not None:
            lines = _replace_group("data", lines, ["data.name=memory", "data.simulated=false"])
            for key in keys:
                if key.startswith("data.") and key not in _DATA_OPTIONS:
                    raise unknown_choice("option of data in memory", key, _DATA_OPTIONS)
        is_network = self.network is not None or self.input is not None
        is_network |= "target" in keys and bool(
            self.objects or self.augment or self.loss or self.init
        )
        if is_network and not {"model", "experiment"} & {*keys}:
            lines = ["model=network", *lines]
        lines = self._with_parts(lines)
        if self.network is None:
            return lines
        if target := self.register():
            lines = [line for line in lines if parse(line).key_or_group != "network._target_"]
            return _replace_group("network", lines, [quoted("network._target_", target)])
        _refuse_choice("network", [line for line in lines if line != f"network={self.network}"])
        return list(dict.fromkeys([*lines, f"network={self.network}"]))

    def _with_parts(self, lines: list[str]) -> list[str]:
        """An object's key holds its description, by which `compare` and resuming tell it apart."""
        own: list[str] = []
        named = {key: getattr(self, key) for key in ("input", "augment", "loss", "init")}
        # A user's own copy of an earlier train.yaml lacks the key.
        named["++init"] = named.pop("init")
        named |= {f"+metrics.{name}": x for name, x in (self.metrics or {}).items()}
        if isinstance(self.augment, list | tuple):
            names = [one for one in self.augment if isinstance(one, str)]
            if names != list(self.augment[: len(names)]):
                raise EisdlError("In the list for augment, give any names before the objects.")
            # As a sum, each name's options have a key of their own, beside the objects'.
            named["augment"] = "+".join([*names, "none"]) if names or not self.augment else None
        for key, name in named.items():
            if isinstance(name, str | os.PathLike):
                own.append(f"{key}={name}" if key in _GROUPS else quoted(key, name))
        for key, given in self.objects.items():
            root = key.partition(".")[0]
            if root in _GROUPS and not isinstance(named[root], str):
                own.append(f"~{root}")
            own.append(quoted(f"++{key}{'.object' * (root in _GROUPS)}", _described(key, given)))
        keys = {parse(line).key_or_group for line in own}
        replaced = [line[1:] for line in own if line.startswith("~")]
        for line in lines:
            key = parse(line).key_or_group
            if line not in own and (key in keys or is_under(key, replaced)):
                raise EisdlError(
                    f"The {key.partition('.')[0]} is given as an argument, so the override {line} "
                    "cannot apply. Leave out one. To resume, give the same objects."
                )
        return list(dict.fromkeys([*lines, *own]))


def _described(key: str, given: Any) -> str:
    if key == "init":
        return f"a {given.kind} model in memory"
    from eisdl.networks.part import Part

    part = Part.of_object(given, key.partition(".")[0].replace("metrics", "metric"))
    # What its name and options do not tell apart, such as the weights of a loss's classes.
    unnamed = [x.tolist() for x in getattr(part.ready, "state_dict", dict)().values()]
    if part.name == "<lambda>":
        code = part.kind.__code__
        unnamed = [code.co_code, code.co_names, [x for x in code.co_consts if type(x) is float]]
    return f"{part} #{zlib.crc32(repr(unnamed).encode()):08x}" if unnamed else str(part)


def _replace_group(group: str, lines: list[str], defaults: list[str]) -> list[str]:
    """Drop the group's YAML. Its options are then new keys, which Hydra adds only with ++."""
    _refuse_choice(group, lines)
    own = {parse(line).key_or_group: line for line in [*defaults, *lines]}
    options = [line for key, line in own.items() if key.startswith(f"{group}.")]
    others = [line for line in lines if parse(line).key_or_group.partition(".")[0] != group]
    return [*others, f"~{group}", *(f"++{line.lstrip('+')}" for line in options)]


def _refuse_choice(group: str, lines: list[str]) -> None:
    for override in map(parse, lines):
        if override.key_or_group == group and not override.is_delete():
            raise EisdlError(
                f"The {group} is given twice: as the argument {group}=, and as the override "
                f"{override.input_line}. Leave out one."
            )
