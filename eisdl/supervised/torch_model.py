"""A model of a label whose answer comes from one torch module, and that module's export."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from eisdl.saving.model import Graph
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.supervised.inputs import TEMPERATURE, Input, input_values
from eisdl.supervised.model import LabelModel, Scope
from eisdl.supervised.target import Estimate

CHUNK = 512


class TorchModel(LabelModel):
    """`network` reads Z′ and Z″ (N, F) and the values of `inputs` (N, L).

    It gives probabilities (N, levels), and (N, 3): an interval's low end, the estimate and the
    high end. With no interval, that is (N, 1).
    """

    has_interval = True
    rows_at_once = CHUNK
    # What `predict` does and the export does not.
    left_out: tuple[str, ...] = ("the anomaly flag", "the widest interval for suspect spectra")

    def __init__(self, scope: Scope, network: nn.Module, inputs: Sequence[Input] = ()) -> None:
        super().__init__(scope)
        self.network, self.inputs = network.eval(), list(inputs)

    @property
    def reads_temperature(self) -> bool:
        """If so, the temperature is the first of `inputs`."""
        return bool(self.inputs) and self.inputs[0].name == TEMPERATURE

    @property
    def membership(self) -> Floats:
        """From the network's probabilities to those of the classes. Empty if it gives none."""
        return self.scope.target.membership if self.scope.target.discrete else np.empty((0, 0))

    def input_values(self, spectra: Spectra) -> Floats:
        return input_values(self.inputs, spectra)

    def estimate(self, spectra: Spectra) -> Estimate:
        for one in self.inputs:
            one.note_missing(spectra)
            one.note_outside(spectra)
        z_ohm = self.scope.z_ohm(spectra)
        return self.scope.stretched(self.answer(z_ohm, self.input_values(spectra)), z_ohm)

    @torch.no_grad()
    def answer(self, z_ohm: Complexes, labels: Floats) -> Estimate:
        """For whole spectra on the grid (N, F), and the values of `inputs` (N, L)."""
        tensors = (tensor.split(self.rows_at_once) for tensor in as_tensors(z_ohm, labels))
        answers = map(self.network, *tensors)
        return self.as_estimate(*map(torch.cat, zip(*answers, strict=True)))

    @torch.no_grad()
    def further(self, spectra: Spectra) -> Floats:
        """From the network's own `further`, which takes the same tensors as it does."""
        if not self.further_names:
            return super().further(spectra)
        network: Any = self.network
        return torch.cat(list(map(network.further, *self.in_parts(spectra)))).double().numpy()

    def in_parts(self, spectra: Spectra) -> list[tuple[Tensor, ...]]:
        """Z′, Z″ and the inputs, each in parts that the network can take at once."""
        tensors = as_tensors(self.scope.z_ohm(spectra), self.input_values(spectra))
        return [tensor.split(self.rows_at_once) for tensor in tensors]

    def as_estimate(self, probabilities: Tensor, interval: Tensor) -> Estimate:
        """From the network's outputs."""
        membership, columns = self.membership, interval.double().numpy().T
        low, value, high = columns if self.has_interval else (None, columns[0], None)
        classes = probabilities.numpy() @ membership if membership.size else None
        return Estimate(value, classes, low, high)

    def out_of_range(self, spectra: Spectra) -> NDArray[np.bool_]:
        flags = [super().out_of_range(spectra), *(one.outside(spectra) for one in self.inputs)]
        return np.any(flags, axis=0)

    def metadata(self) -> dict[str, Any]:
        named = self.inputs[1:] if self.reads_temperature else self.inputs
        return super().metadata() | {"inputs": {one.name: list(one.words) for one in named}}

    def graph(self) -> Graph:
        middles = [0 if one.words else (one.low + one.high) / 2 for one in self.inputs]
        z_ohm = self.scope.typical_ohm() * np.array([[1.0], [1.02]])
        real, imag, labels = as_tensors(z_ohm, np.array([middles, middles]))
        example = {"z_real_ohm": real, "z_imag_ohm": imag}
        if self.reads_temperature:
            example[TEMPERATURE], labels = labels[:, 0], labels[:, 1:]
        if labels.shape[1]:
            example["inputs"] = labels
        module = _Exported(self)
        outputs = tuple(f"{self.scope.target.name}_{name}" for name in module.outputs)
        return Graph(
            module, self.scope.grid_hz, example, outputs + self.further_names, self.left_out
        )


class _Exported(nn.Module):
    membership: Tensor

    def __init__(self, model: TorchModel) -> None:
        super().__init__()
        self.network: Any = model.network
        self.stretch, self.has_further = model.scope.stretch, bool(model.further_names)
        self.register_buffer("membership", torch.from_numpy(model.membership))
        numbers = ["pred", "low", "high"] if model.has_interval else ["pred"]
        # Words have no order, and so no median or interval.
        self.outputs = [] if model.scope.target.names else numbers
        self.outputs += ["probabilities"] if self.membership.numel() else []

    def forward(self, real: Tensor, imag: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
        """After Z come those that the model has of the temperature (N,) and the other inputs."""
        given = [x if x.dim() == 2 else x[:, None] for x in others]
        inputs = torch.cat(given, dim=1) if given else real[:, :0]
        probabilities, interval = self.network(real, imag, inputs)
        answers = {"pred": interval[:, 0].float()}
        if "low" in self.outputs:
            low, value, high = interval.float().unbind(dim=1)
            if self.stretch:
                low, high = self.stretch(real, imag, value, low, high)
            answers = {"pred": value, "low": low, "high": high}
        if "probabilities" in self.outputs:
            answers["probabilities"] = (probabilities @ self.membership.to(probabilities)).float()
        further = self.network.further(real, imag, inputs).unbind(1) if self.has_further else ()
        return *(answers[name] for name in self.outputs), *further


def as_tensors(z_ohm: Complexes, *others: Floats) -> list[Tensor]:
    """Z′, Z″ and any other arrays, in float32 as an export's inputs are, so both answer alike.

    The clipping keeps their squares finite.
    """
    arrays = z_ohm.real, z_ohm.imag, *others
    return [torch.from_numpy(x.clip(-1e15, 1e15).astype(np.float32, order="C")) for x in arrays]
