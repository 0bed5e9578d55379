"""The forward pass in torch, on a module's own layers and buffers."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.layer import ImpedanceLayer
from eisdl.circuits.points import Points
from eisdl.models.ecm.forward import CORRECTIONS, FAMILIES, constants


class TorchBackend(nn.Module):
    """A `forward.Backend`. A subclass adds the layers and buffers that its forward pass names."""

    corrections = CORRECTIONS

    def __init__(self, circuit: Circuit, hidden: list[int]) -> None:
        super().__init__()
        self.circuit, self.hidden, self.layer = circuit, hidden, ImpedanceLayer(circuit)
        for name, array in constants(circuit).items():
            self.register_buffer(name, torch.tensor(array), persistent=False)

    @property
    def xp(self) -> Any:
        return torch

    def array(self, name: str) -> Tensor:
        return getattr(self, name)

    def linear(self, name: str, x: Tensor) -> Tensor:
        layer: Any = self.get_submodule(name)
        if missing := layer.in_features - x.shape[-1]:
            x = functional.pad(x, (0, missing))
        return layer(x)

    def sigmoid(self, x: Tensor) -> Tensor:
        return x.sigmoid()

    def silu(self, x: Tensor) -> Tensor:
        return functional.silu(x)

    def bounded(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        inside = torch.minimum(torch.maximum(x, lower), upper)
        if self.training:
            # The bound holds, but an output that has crossed it can still be pulled back.
            inside = inside + 0.1 * (x - x.detach()) * (inside != x)
        return inside

    def project(self, curves: Tensor, basis: Tensor) -> Tensor:
        return (curves.unflatten(-1, (2, -1)) @ basis).flatten(-2)

    def one_hot(self, logits: Tensor) -> Tensor:
        return self.array("identity")[logits.argmax(dim=-1)]

    def of_family(self, outputs: Tensor, family: Tensor) -> Tensor:
        return (outputs.unflatten(-1, (FAMILIES, -1)) * family[..., None]).sum(dim=-2)

    def errors(self, parameters: Tensor, sweeps: Points) -> Tensor:
        return sweeps.errors(torch, *self.layer(parameters, sweeps.frequency_hz))
