"""Spectra and a network that a Python caller hands over, in place of a config's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from eisdl.errors import EisdlError, require_type, unknown_choice
from eisdl.launch.overrides import parse, quoted

if TYPE_CHECKING:
    from eisdl.spectra import Spectra

_DATA_OPTIONS = ("data.circuit", "data.name", "data.simulated")


@dataclass(frozen=True)
class InMemory:
    """`network` is a module's class, or the name of a network's YAML. Either may be None."""

    data: "Spectra | None" = None
    network: Any = None

    def __post_init__(self) -> None:
        if self.data is not None:
            # Imported on use, like torch below, so that a slip in an override is reported at once.
            from eisdl.spectra import Spectra

            require_type("data", self.data, Spectra)
            self.data.require_some("train on")

    @property
    def arguments(self) -> list[str]:
        """Those that no file of the run holds, so that resuming needs them again."""
        given = {"data": self.data is not None, "network": self._has_class}
        return [name for name in given if given[name]]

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
        if self.network is None:
            return lines
        if not {"model", "experiment"} & {*keys}:
            lines = ["model=network", *lines]
        if target := self.register():
            lines = [line for line in lines if parse(line).key_or_group != "network._target_"]
            return _replace_group("network", lines, [quoted("network._target_", target)])
        _refuse_choice("network", [line for line in lines if line != f"network={self.network}"])
        return list(dict.fromkeys([*lines, f"network={self.network}"]))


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
