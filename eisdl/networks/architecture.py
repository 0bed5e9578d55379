"""An architecture: a module's class and its options, in a form that a config or a file can hold.

The class is built as `Net(channels=…, points=…, outputs=…, **options)`, and maps standardised
spectra (batch, channels, points) to (batch, outputs).
"""

import importlib
import inspect
import json
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError, in_a_line
from eisdl.networks.probe import agree, probe, probe_input
from eisdl.runtime.plugins import PLUGINS

BUILT_IN = ("mlp", "cnn1d", "lstm", "transformer")
SIZES = ("channels", "points", "outputs")
_CALL = "Net(channels=…, points=…, outputs=…, **options)"
_UNSAVED = (
    "a tensor or other value that is no parameter or buffer, as in self.w = torch.randn(…). "
    'Keep it with self.register_buffer("w", …)'
)

# Channels, points and outputs.
Sizes = tuple[int, int, int]


class _Given(NamedTuple):
    """A class, and what its name meant in its module when it was handed over."""

    kind: type[nn.Module]
    defined: Any


# The classes that this process was handed as objects, which need not be importable.
_given: dict[str, _Given] = {}
# The names of the classes that this process has trained or is about to.
_chosen: set[str] = set()


@dataclass(frozen=True, eq=False)
class Architecture:
    kind: type[nn.Module]
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, kind: Any, options: Mapping[str, Any] | None = None) -> Self:
        """From the class itself. Configs and saved models can then name it by its `target`."""
        architecture = cls._checked(kind, options)
        _given[architecture.target] = _Given(kind, _defined(architecture.target))
        return architecture

    @classmethod
    def _checked(cls, kind: Any, options: Mapping[str, Any] | None) -> Self:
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
        _chosen.add(architecture.target)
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
            kind = _handed_over(target) or getattr(importlib.import_module(module), name)
        except Exception as error:
            raise EisdlError(
                f"The network {target} cannot be imported ({type(error).__name__}: {error}). Put "
                f"{module}.py in the folder of --config-dir, or name it with --plugin."
            ) from error
        return cls._checked(kind, options)

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Self:
        """From a saved model. The class must be built in or loaded already: nothing is imported."""
        target = str(settings["class"])
        module, _, name = target.rpartition(".")
        if module in (f"eisdl.networks.{own}" for own in BUILT_IN):
            importlib.import_module(module)
        found = [_defined(target)]
        if module == "__main__":
            # A class from a notebook's cell may since have been copied into a plugin.
            found += [vars(plugin).get(name) for plugin in PLUGINS]
        is_fit = _is_module_class if target in _chosen else _takes_the_sizes
        kind = _handed_over(target) or next(filter(is_fit, found), None)
        if kind is None:
            file = "FILE.py" if module == "__main__" else f"{module}.py"
            plugin = f"{module}, the module" if "." in module else f"{file}, the file"
            raise EisdlError(
                f"This model's network is the class {target}, and a saved model loads no code by "
                f"itself. Add --plugin {plugin} that defines {name}; in Python, import or define "
                "the class first."
            )
        return cls(kind, dict(settings["options"]))

    @property
    def target(self) -> str:
        return f"{self.kind.__module__}.{self.kind.__name__}"

    def settings(self) -> dict[str, Any]:
        return {"class": self.target, "options": self.options}

    def build(self, channels: int, points: int, outputs: int) -> nn.Module:
        """A fresh network, which has been tried on small batches."""
        sizes = dict(zip(SIZES, (channels, points, outputs), strict=True))
        arguments = ", ".join(f"{key}={value!r}" for key, value in (sizes | self.options).items())
        try:
            network = self.kind(**sizes, **self.options)
        except Exception as error:
            raise EisdlError(
                f"{self.kind.__name__}({arguments}) failed with {in_a_line(error)}. A network is "
                f"built as {_CALL}, with the options in its YAML."
            ) from error
        for batch in (3, 1):
            self._try_out(network, (batch, channels, points), (batch, outputs))
        return network

    def restore(
        self, sizes: Sizes, weights: Mapping[str, Tensor], probed: Tensor | None
    ) -> nn.Module:
        """A saved network. `probed` is what `probe` gave for it when it was saved."""
        network = self._with_weights(sizes, weights)
        if probed is not None and not agree(probe(network, *sizes[:2]), probed):
            raise EisdlError(
                f"{self.target} takes the saved weights, but does not give the answers that it "
                "gave when it was saved. Its code may have been edited or its cell redefined, or "
                "this is another class of that name. Use the class as it was in training, or "
                f"train again. Or it holds {_UNSAVED}."
            )
        return network

    def require_trainable(self, sizes: Sizes, batch: int) -> None:
        """Try saving and a training step on a spare network. `batch` is the smallest to come."""
        name, (channels, points, _) = self.kind.__name__, sizes
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            network = self.build(*sizes)
            self.require_savable(network, sizes)
            try:
                answer = network.train()(probe_input(channels, points, rows=batch))
                if answer.requires_grad:
                    answer.sum().backward()
            except Exception as error:
                advice = " Batch norm needs a larger batch_size." if batch == 1 else ""
                raise EisdlError(
                    f"{name} works in evaluation mode, but a training step on a batch of {batch} "
                    f"failed with {in_a_line(error)}.{advice}"
                ) from error
        if all(weights.grad is None for weights in network.parameters()):
            raise EisdlError(
                f"{name} cannot learn, as no gradient reaches its weights from its output. Look in "
                "its forward for .detach(), .data, torch.no_grad() or a pass through NumPy."
            )

    def require_savable(self, network: nn.Module, sizes: Sizes) -> None:
        """A fresh network with this one's weights must answer as it does."""
        name, (channels, points, _) = self.kind.__name__, sizes
        with torch.random.fork_rng(devices=[]):
            expected = probe(network, channels, points)
            if not agree(probe(network, channels, points), expected):
                raise EisdlError(
                    f"{name} gives different answers for the same input in evaluation mode. Use "
                    "nn.Dropout, and draw noise or change state only if self.training."
                )
            rebuilt = self._with_weights(sizes, network.state_dict())
            if not agree(probe(rebuilt, channels, points), expected):
                raise EisdlError(
                    f"{name} would answer differently after saving and loading. It probably holds "
                    f"{_UNSAVED}."
                )

    def _with_weights(self, sizes: Sizes, weights: Mapping[str, Tensor]) -> nn.Module:
        network = self.build(*sizes)
        try:
            network.load_state_dict(weights)
        except RuntimeError as error:
            cause = str(error).splitlines()[-1].strip().rstrip(".")
            raise EisdlError(
                f"The saved weights do not fit {self.target} ({cause}). Use the class as it was "
                "in training, or train again."
            ) from error
        return network

    def _try_out(self, network: nn.Module, taken: tuple[int, ...], wanted: tuple[int, ...]) -> None:
        expected = (
            f"{self.kind.__name__} must map a tensor of (batch, channels, points), here {taken}, "
            f"to one of (batch, outputs), here {wanted}"
        )
        advice = " A .squeeze() with no dimension drops a batch of one." if taken[0] == 1 else ""
        try:
            with torch.no_grad():
                answer = network.eval()(torch.zeros(taken))
        except Exception as error:
            raise EisdlError(
                f"{expected}, but it failed with {in_a_line(error)}.{advice}"
            ) from error
        if not isinstance(answer, torch.Tensor):
            raise EisdlError(f"{expected}, but it gave a {type(answer).__name__}.")
        if answer.shape != wanted:
            raise EisdlError(f"{expected}, but it gave {tuple(answer.shape)}.{advice}")
        if not any(weights.requires_grad for weights in network.parameters()):
            raise EisdlError(
                f"{self.kind.__name__} has no weights to train. Keep its layers as attributes, "
                "or in nn.Sequential or nn.ModuleList."
            )
        network.train()


def smallest_batch(rows: int, batch_size: int) -> int:
    """When an epoch's rows are shared evenly among batches of at most `batch_size`."""
    return rows // math.ceil(rows / batch_size)


def _defined(target: str) -> Any:
    """What the name means now, if its module is loaded."""
    module, _, name = target.rpartition(".")
    return getattr(sys.modules.get(module), "__dict__", {}).get(name)


def _handed_over(target: str) -> type[nn.Module] | None:
    """The class given under this name, unless a reload or a cell has since redefined the name."""
    given = _given.get(target)
    return given.kind if given and given.defined is _defined(target) else None


def _is_module_class(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, nn.Module)


def _takes_the_sizes(kind: Any) -> bool:
    """So that a saved model cannot have just any library's module built with its own options."""
    if not _is_module_class(kind):
        return False
    if sys.modules.get(kind.__module__) in PLUGINS or kind.__module__ == "__main__":
        return True
    return {*SIZES} <= inspect.signature(kind.__init__).parameters.keys()
