"""Calling a part of a recipe, so that any fault of its own ends in one message."""

import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from eisdl.errors import EisdlError, in_a_line
from eisdl.networks.part import Part

log = logging.getLogger(__name__)


class Called(nn.Module):
    """A part as a module, whether it is one or a function. A subclass checks what it gives."""

    # What it must give, in words.
    gives = ""

    def __init__(self, part: Part) -> None:
        super().__init__()
        self.part = part
        self.own = part.made()

    def fit(self, real: Tensor, imag: Tensor, frequency_hz: Tensor, labels: Any = None) -> None:
        self.call(partial(fit_part, self.own, labels=labels), real, imag, frequency_hz)

    def call(self, function: Callable[..., Any], *arguments: Tensor) -> Any:
        try:
            return function(*arguments)
        except EisdlError:
            raise
        except Exception as error:
            where = " in its fit" if function is not self.own else ""
            raise self.fault(f"failed{where} with {in_a_line(error)}", *arguments) from error

    def fault(self, what: str, *arguments: Tensor) -> EisdlError:
        shapes = f", here of {', '.join(map(described, arguments))}," if arguments else ""
        return EisdlError(f"{self.part.expected}{shapes} and must give {self.gives}. It {what}.")


class InputPart(Called):
    gives = "a tensor of (batch, channels, …), of finite real numbers"

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> Tensor:
        # It gets copies, which it may change in place.
        x = self.call(self.own, real.clone(), imag.clone(), frequency_hz.clone())
        if not torch.is_tensor(x) or x.dim() < 2 or x.shape[0] != real.shape[0] or x.is_complex():
            kind = "complex numbers" if torch.is_tensor(x) and x.is_complex() else described(x)
            raise self.fault(f"gave {kind}", real, imag, frequency_hz)
        return x if x.dim() > 2 else x[:, :, None]

    def tried_out(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> tuple[int, ...]:
        """The shape that it gives a spectrum, once it is seen to work and to be savable."""
        self.eval()
        if any(weights.requires_grad for weights in self.parameters()):
            raise self.fault("has weights to learn, which belong in the network")
        if self.part.name == "<lambda>":
            log.warning("The input is a lambda, so no other process can load this model. Use def.")
        rows = torch.arange(7 + (real.shape[1] == 7)) * (len(real) - 1) // 7
        real, imag = real[rows], imag[rows]
        whole = self.require_finite(self(real, imag, frequency_hz))
        if not _alike(self(real[:1], imag[:1], frequency_hz), whole[:1]):
            raise self.fault(
                "gives a spectrum other values or another shape in another batch. Draw nothing at "
                "random, and learn any scaling in a method fit(real, imag, frequency_hz)"
            )
        state = {key.removeprefix("own."): x for key, x in self.state_dict().items()}
        rebuilt = InputPart(replace(self.part, ready=None)).with_state(state)
        with suppress(EisdlError):
            if _alike(rebuilt(real, imag, frequency_hz), whole):
                return tuple(whole.shape[1:])
        raise self.fault(
            "would differ after saving and loading. Keep each option in an attribute of its name, "
            "and what it learns with self.register_buffer"
        )

    def require_finite(self, x: Tensor) -> Tensor:
        if not x.isfinite().all():
            raise self.fault(
                "gave NaN or infinity. Look for a log, root or division: Z″ is mostly negative, "
                "and may be zero"
            )
        return x

    def with_state(self, state: dict[str, Tensor]) -> Self:
        """With saved tensors, which a fresh one lacks if its `fit` made them."""
        for name, tensor in state.items():
            path, _, leaf = name.rpartition(".")
            owner = self.get_submodule(f"own.{path}".rstrip("."))
            if hasattr(owner, leaf):
                delattr(owner, leaf)
            owner.register_buffer(leaf, tensor)
        return self.eval()

    def require_as_saved(
        self, real: Tensor, imag: Tensor, frequency_hz: Tensor, saved: Tensor
    ) -> None:
        if not _alike(self(real, imag, frequency_hz).float(), saved):
            raise EisdlError(
                f"The input {self.part.target} does not give what it gave when the model was "
                "saved. Use it as it was in training, or train again."
            )


class Augment(Called):
    gives = "the varied (real, imag), finite and of the same shapes"

    def forward(self, real: Tensor, imag: Tensor, frequency_hz: Tensor) -> tuple[Tensor, Tensor]:
        given = real, imag, frequency_hz
        varied = self.call(self.own, real, imag, frequency_hz.clone())
        is_pair = isinstance(varied, tuple | list) and len(varied) == 2
        if not is_pair or not all(torch.is_tensor(x) and x.shape == real.shape for x in varied):
            raise self.fault(f"gave {described(varied)}", *given)
        if any(x.is_complex() for x in varied):
            raise self.fault("gave complex numbers", *given)
        if not real.is_meta and not (varied[0] + varied[1]).isfinite().all():
            raise self.fault("gave NaN or infinity", *given)
        return varied[0].to(real), varied[1].to(real)


class Loss(Called):
    gives = "one finite number, as a tensor with a gradient"

    def forward(self, outputs: Tensor, truth: Tensor) -> Tensor:
        loss = self.call(self.own, outputs, truth)
        if not torch.is_tensor(loss) or loss.numel() != 1:
            raise self.fault(f"gave {described(loss)}", outputs, truth)
        if outputs.requires_grad and not loss.requires_grad:
            raise self.fault("gave no gradient", outputs, truth)
        # Outputs that are not finite are the network's fault, and have their own message.
        if not loss.is_meta and not loss.isfinite() and outputs.isfinite().all():
            raise self.fault(f"gave {loss.item()}", outputs, truth)
        return loss.reshape(())


def measured_by(metric: Part, truth: NDArray[Any], answers: NDArray[Any]) -> float:
    expected = f"{metric.expected}, two arrays of {truth.shape}, and must give one finite number"
    try:
        value = np.asarray(metric.made()(truth, answers), dtype=float)
    except Exception as error:
        raise EisdlError(f"{expected}. It failed with {in_a_line(error)}.") from error
    if value.size != 1 or not np.isfinite(value).all():
        raise EisdlError(f"{expected}. It gave {value.item() if value.size == 1 else value.shape}.")
    return value.item()


def fit_part(own: Any, real: Tensor, imag: Tensor, frequency_hz: Tensor, labels: Any) -> None:
    """Show it the training spectra if it has a `fit`, and their `labels` if that takes them."""
    if callable(fit := getattr(own, "fit", None)):
        more = {"labels": labels} if "labels" in inspect.signature(fit).parameters else {}
        fit(real.clone(), imag.clone(), frequency_hz.clone(), **more)


def described(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"({', '.join(map(described, value))})"
    return str(tuple(value.shape)) if torch.is_tensor(value) else f"a {type(value).__name__}"


def _alike(found: Tensor, expected: Tensor) -> bool:
    """To a thousandth of each channel's largest value."""
    if found.shape != expected.shape:
        return False
    found, expected = (x.double().nan_to_num(0, 0, 0).flatten(2) for x in (found, expected))
    largest = expected.abs().amax(dim=2 if expected.shape[2] > 1 else 1, keepdim=True)
    return bool(((found - expected).abs() <= 1e-3 * largest).all())
