"""The differentiable impedance layer that every model shares."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.evaluate import evaluate


class ImpedanceLayer(nn.Module):
    """Parameters (..., P) and frequencies (F,) or (..., F) in Hz to Z′ and Z″, (..., F) in ohms.

    It has no weights and uses no complex tensors, so it follows the parameters' dtype and device.
    """

    def __init__(self, circuit: str | Circuit) -> None:
        super().__init__()
        self.circuit = Circuit(circuit)
        self._program = self.circuit.program

    def forward(self, parameters: Tensor, frequency_hz: Tensor) -> tuple[Tensor, Tensor]:
        self.circuit.check_shape(parameters.shape)
        omega = 2 * math.pi * frequency_hz.to(parameters)
        columns = parameters.unsqueeze(-1).unbind(-2)
        detach = None if parameters.dtype == torch.float64 else Tensor.detach
        [(real, imag)] = evaluate(self._program, torch, columns, omega, omega.log(), detach)
        # A part may be constant, or the same at every frequency; this gives it the full shape.
        zero = columns[0] * torch.zeros_like(omega)
        return real + zero, imag + zero

    def extra_repr(self) -> str:
        return self.circuit.text


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """A block without mixed precision, for impedances, whose small differences are the signal."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)
