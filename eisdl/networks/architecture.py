"""An architecture: a module's class and its options, in a form that a config or a file can hold.

The class is built as `Net(channels=…, points=…, outputs=…, **options)`, and maps standardised
spectra (batch, channels, points) to (batch, outputs).
"""

import importlib
import inspect
import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import nn

from eisdl.errors import EisdlError
from eisdl.plugins import PLUGINS

BUILT_IN = ("mlp", "cnn1d", "lstm", "transformer")
SIZES = ("channels", "points", "outputs")
_CALL = "Net(channels=…, points=…, outputs=…, **options)"

# The classes that this process was handed, which need not be importable.
_given: dict[str, type[nn.Module]] = {}


@dataclass(frozen=True, eq=False)
class Architecture:
    kind: type[nn.Module]
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, kind: Any, options: Mapping[str, Any] | None = None) -> Self:
        """From the class itself. Configs and saved models can then name it by its `target`."""
        if not _is_module_class(kind):
            given = f"a {type(kind).__name__}" if isinstance(kind, nn.Module) else repr(kind)
            raise EisdlError(
                f"The network is {given}, but must be a subclass of torch.nn.Module: the class "
                f"itself, which eisdl builds as {_CALL}."
            )
        try:
            # As it will be after saving and loading, so that both build the same network.
            architecture = cls(kind, json.loads(json.dumps(dict(options or {}))))
        except (TypeError, ValueError) as error:
            raise EisdlError(
                f"The options of {kind.__name__} are saved with the model, so they must be "
                f"numbers, text, or lists or mappings of those ({error})."
            ) from error
        _given[architecture.target] = kind
        return architecture

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """From the plain contents of network/NAME.yaml. This imports the module that it names."""
        options = dict(config)
        target = str(options.pop("_target_", ""))
        module, _, name = target.rpartition(".")
        if not module:
            raise EisdlError(
                "A network's YAML must name its class, as in _target_: my_network.Net, and may "
                "then list its options."
            )
        try:
            kind = _given.get(target) or getattr(importlib.import_module(module), name)
        except Exception as error:
            raise EisdlError(
                f"The network {target} cannot be imported ({type(error).__name__}: {error}). Put "
                f"{module}.py in the folder of --config-dir, or name it with --plugin."
            ) from error
        return cls.of(kind, options)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """From a saved model. The class must be built in or loaded already: nothing is imported."""
        target = str(settings["class"])
        module, _, name = target.rpartition(".")
        if module in (f"eisdl.networks.{own}" for own in BUILT_IN):
            importlib.import_module(module)
        # A class from a notebook's cell may since have been copied into a plugin.
        places = [sys.modules.get(module), *PLUGINS]
        found = [vars(place).get(name) for place in places if place is not None]
        kind = _given.get(target) or next(filter(_takes_the_sizes, found), None)
        if kind is None:
            file = "FILE" if module == "__main__" else module.rpartition(".")[2]
            raise EisdlError(
                f"This model's network is the class {target}, and a saved model loads no code by "
                f"itself. Add --plugin {file}.py, the file that defines {name}; in Python, import "
                "or define the class first."
            )
        return cls(kind, dict(settings["options"]))

    @property
    def target(self) -> str:
        return f"{self.kind.__module__}.{self.kind.__name__}"

    def settings(self) -> dict[str, Any]:
        return {"class": self.target, "options": self.options}

    def build(self, channels: int, points: int, outputs: int) -> nn.Module:
        """A fresh network, which has been tried on a small batch."""
        sizes = dict(zip(SIZES, (channels, points, outputs), strict=True))
        arguments = ", ".join(f"{key}={value!r}" for key, value in (sizes | self.options).items())
        try:
            network = self.kind(**sizes, **self.options)
        except Exception as error:
            raise EisdlError(
                f"{self.kind.__name__}({arguments}) failed with {_in_a_line(error)}. A network is "
                f"built as {_CALL}, with the options in its YAML."
            ) from error
        self._try_out(network, (3, channels, points), (3, outputs))
        return network

    def _try_out(self, network: nn.Module, taken: tuple[int, ...], wanted: tuple[int, ...]) -> None:
        expected = (
            f"{self.kind.__name__} must map a tensor of (batch, channels, points), here {taken}, "
            f"to one of (batch, outputs), here {wanted}"
        )
        try:
            with torch.no_grad():
                answer = network.eval()(torch.zeros(taken))
        except Exception as error:
            raise EisdlError(f"{expected}, but it failed with {_in_a_line(error)}.") from error
        if not isinstance(answer, torch.Tensor):
            raise EisdlError(f"{expected}, but it gave a {type(answer).__name__}.")
        if answer.shape != wanted:
            raise EisdlError(f"{expected}, but it gave {tuple(answer.shape)}.")
        if not any(weights.requires_grad for weights in network.parameters()):
            raise EisdlError(
                f"{self.kind.__name__} has no weights to train. Keep its layers as attributes, "
                "or in nn.Sequential or nn.ModuleList."
            )
        network.train()


def _is_module_class(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, nn.Module)


def _takes_the_sizes(kind: Any) -> bool:
    """So that a saved model cannot have just any library's module built with its own options."""
    if not _is_module_class(kind):
        return False
    if sys.modules.get(kind.__module__) in PLUGINS or kind.__module__ == "__main__":
        return True
    return {*SIZES} <= inspect.signature(kind.__init__).parameters.keys()


def _in_a_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0].rstrip('.')}"
