"""An architecture: a module's class and its options, in a form that a config or a file can hold.

The class is built as `Net(channels=…, points=…, outputs=…, **options)`, and maps standardised
spectra (batch, channels, points) to (batch, outputs). For an image, `points` counts its pixels.
"""

import inspect
import logging
import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError, in_a_line
from eisdl.networks.part import Part
from eisdl.networks.probe import agree, probe, probe_input
from eisdl.runtime.plugins import PLUGINS

log = logging.getLogger(__name__)

SIZES = ("channels", "points", "outputs")
_CALL = "Net(channels=…, points=…, outputs=…, **options)"
_UNSAVED = (
    "a tensor or other value that is no parameter or buffer, as in self.w = torch.randn(…). "
    'Keep it with self.register_buffer("w", …)'
)

# Steps of a gradient's path that only move numbers about.
_RESHAPES = ("View", "Reshape", "UnsafeView", "Squeeze", "Unsqueeze", "Clone", "ToCopy", "Alias")

# The shape of one spectrum's input, from its channels on, and then the outputs.
Sizes = tuple[int, ...]


class Architecture(Part):
    @classmethod
    def _checked(cls, kind: Any, options: Mapping[str, Any] | None, role: str) -> Self:
        if not _is_module_class(kind):
            given = f"a {type(kind).__name__}" if isinstance(kind, nn.Module) else repr(kind)
            raise EisdlError(
                f"The network is {given}, but must be a subclass of torch.nn.Module: the class "
                f"itself, which eisdl builds as {_CALL}."
            )
        return super()._checked(kind, options, role)

    @classmethod
    def _may_load(cls, kind: Any, *, chosen: bool) -> bool:
        """So that a saved model cannot have just any library's module built with its options."""
        if not _is_module_class(kind):
            return False
        takes_the_sizes = {*SIZES} <= inspect.signature(kind.__init__).parameters.keys()
        is_own = sys.modules.get(kind.__module__) in PLUGINS or kind.__module__ == "__main__"
        return chosen or takes_the_sizes or is_own

    def build(self, *given: int) -> nn.Module:
        """A fresh network of these `Sizes`, which has been tried on small batches."""
        *shape, outputs = given
        sizes = dict(zip(SIZES, (shape[0], math.prod(shape[1:]), outputs), strict=True))
        arguments = ", ".join(f"{key}={value!r}" for key, value in (sizes | self.options).items())
        try:
            network = self.kind(**sizes, **self.options)
        except EisdlError:
            raise
        except Exception as error:
            raise EisdlError(
                f"{self.name}({arguments}) failed with {in_a_line(error)}. A network is "
                f"built as {_CALL}, with the options in its YAML."
            ) from error
        for batch in (3, 1):
            self._try_out(network, (batch, *shape), (batch, outputs))
        return network

    def restore(
        self, sizes: Sizes, weights: Mapping[str, Tensor], probed: Tensor | None
    ) -> nn.Module:
        """A saved network. `probed` is what `probe` gave for it when it was saved."""
        network = self._with_weights(sizes, weights)
        if probed is not None and not agree(probe(network, *sizes[:-1]), probed):
            raise EisdlError(
                f"{self.target} takes the saved weights, but does not give the answers that it "
                "gave when it was saved. Its code may have been edited or its cell redefined, or "
                "this is another class of that name. Use the class as it was in training, or "
                f"train again. Or it holds {_UNSAVED}."
            )
        return network

    def require_trainable(self, sizes: Sizes, batch: int) -> None:
        """Try saving and a training step on a spare network. `batch` is the smallest to come."""
        name, shape = self.name, sizes[:-1]
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            network = self.build(*sizes)
            self.require_savable(network, sizes)
            try:
                answer = network.train()(probe_input(*shape, rows=batch))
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
        if ending := _squashing(answer):
            log.warning(
                "%s ends in a %s, which will raise its error: eisdl scales its outputs, and "
                "applies any softmax itself. End it with the linear layer.",
                *(name, ending),
            )

    def require_savable(self, network: nn.Module, sizes: Sizes) -> None:
        """A fresh network with this one's weights must answer as it does."""
        name, shape = self.name, sizes[:-1]
        with torch.random.fork_rng(devices=[]):
            expected = probe(network, *shape)
            if not agree(probe(network, *shape), expected):
                raise EisdlError(
                    f"{name} gives different answers for the same input in evaluation mode. Use "
                    "nn.Dropout, and draw noise or change state only if self.training."
                )
            rebuilt = self._with_weights(sizes, network.state_dict())
            if not agree(probe(rebuilt, *shape), expected):
                raise EisdlError(
                    f"{name} would answer differently after saving and loading. It probably holds "
                    f"{_UNSAVED}."
                )

    def _with_weights(self, sizes: Sizes, weights: Mapping[str, Tensor]) -> nn.Module:
        starting = getattr(self.kind, "starting_options", ())
        options = {key: value for key, value in self.options.items() if key not in starting}
        network = replace(self, options=options).build(*sizes)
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
            f"{self.name} must map a tensor of (batch, channels, points), here {taken}, "
            f"to one of (batch, outputs), here {wanted}"
        )
        advice = " A .squeeze() with no dimension drops a batch of one." if taken[0] == 1 else ""
        try:
            with torch.no_grad():
                answer = network.eval()(torch.zeros(taken))
        except EisdlError:
            raise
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
                f"{self.name} has no weights to train. Keep its layers as attributes, "
                "or in nn.Sequential or nn.ModuleList."
            )
        network.train()


def smallest_batch(rows: int, batch_size: int) -> int:
    """When an epoch's rows are shared evenly among batches of at most `batch_size`."""
    return rows // math.ceil(rows / batch_size)


def _squashing(answer: Tensor) -> str | None:
    """The softmax or sigmoid that gave this answer, if one did."""
    step = answer.grad_fn
    while step and step.name().startswith(_RESHAPES):
        step = step.next_functions[0][0]
    name = step.name().partition("Backward")[0].lower() if step else None
    return name if name in ("softmax", "sigmoid") else None


def _is_module_class(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, nn.Module)
