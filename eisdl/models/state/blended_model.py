"""What the models that end in a `Blend` share: inputs, intervals and the exported graph."""

from abc import abstractmethod
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.models.physics.model import CHUNK, TEMPERATURE
from eisdl.models.state.inputs import Input, input_values
from eisdl.models.state.widening import measure_shifts, widened
from eisdl.saving.model import Graph, Settings, StoredNames
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.supervised.band import measured
from eisdl.supervised.model import LabelModel, Scope
from eisdl.supervised.target import Estimate

SHIFT_SPECTRA = 100
BLEND_NAMES = StoredNames(
    {"blend.calibration_slope": "blend.trust", "blend.conformal_quantile": "blend.reach"}
)


@dataclass(frozen=True)
class Errors:
    """What training measured, on held-out cells and by hiding parts of training spectra."""

    members: list[float | None]  # each member's MAE, or None if it failed
    lasting: float  # the share of an error that lasts through a cell's spectra
    by_band: list[list[float]] = field(default_factory=list)  # see `measure_shifts`
    by_input: list[float] = field(default_factory=list)


class BlendedModel(LabelModel):
    """`network` maps Z′ and Z″ (N, F) and the values of `inputs` (N, L) to `Blend`'s outputs."""

    def __init__(
        self, scope: Scope, network: nn.Module, inputs: list[Input], errors: Errors
    ) -> None:
        super().__init__(scope)
        self.network, self.inputs, self.errors = network.eval(), inputs, errors

    @property
    @abstractmethod
    def reads_temperature(self) -> bool:
        """If so, the temperature is the first of `inputs`."""

    def estimate(self, spectra: Spectra) -> Estimate:
        for one in self.inputs:
            one.note(spectra)
        labels = input_values(self.inputs, spectra)
        z_ohm = self.scope.z_ohm(spectra)
        # An interval grows twice: for an unusual spectrum, and then for missing points or inputs.
        estimate = self.scope.stretched(self.answer(z_ohm, labels), z_ohm)
        value = estimate.value
        below, above = widened(
            np.abs(np.array([estimate.low, estimate.high]) - value).T,
            measured(spectra, self.scope.grid_hz),
            labels,
            np.array(self.errors.by_band),
            np.array(self.errors.by_input),
        ).T
        low, high = value - below, value + above
        # Too little of a spectrum rules out none of the values that training saw.
        too_short, levels = ~self.scope.answers(spectra), self.scope.target.levels
        low[too_short] = np.minimum(low[too_short], levels[0])
        high[too_short] = np.maximum(high[too_short], levels[-1])
        return replace(estimate, low=low, high=high)

    def answer(self, z_ohm: Complexes, labels: Floats) -> Estimate:
        """For whole spectra on the grid (N, F), and the values of `inputs` (N, L)."""
        chunks = zip(*(tensor.split(CHUNK) for tensor in as_tensors(z_ohm, labels)), strict=True)
        answers = [self.network(*chunk) for chunk in chunks]
        return self.as_estimate(*(torch.cat(parts) for parts in zip(*answers, strict=True)))

    def as_estimate(self, probabilities: Tensor, interval: Tensor) -> Estimate:
        """From the network's outputs."""
        target = self.scope.target
        low, value, high = interval.numpy().T
        classes = probabilities.numpy() @ target.membership if target.discrete else None
        return Estimate(value, classes, low, high)

    def out_of_range(self, spectra: Spectra) -> np.ndarray:
        flags = [super().out_of_range(spectra), *(one.outside(spectra) for one in self.inputs)]
        return np.any(flags, axis=0)

    def measure_widening(self, z_ohm: Complexes, labels: Floats, seed: int) -> None:
        """Set how far missing points and inputs widen an interval, from training spectra."""
        rows = np.random.default_rng(seed).permutation(len(z_ohm))[:SHIFT_SPECTRA]
        by_band, by_input = measure_shifts(
            lambda *given: self.answer(*given).value, self.scope, z_ohm[rows], labels[rows]
        )
        self.errors = replace(self.errors, by_band=by_band.tolist(), by_input=by_input.tolist())

    def metadata(self) -> dict[str, Any]:
        named = self.inputs[1:] if self.reads_temperature else self.inputs
        return super().metadata() | {"inputs": {one.name: list(one.words) for one in named}}

    def shared_settings(self) -> Settings:
        return {"inputs": list(map(asdict, self.inputs)), "errors": asdict(self.errors)}

    @classmethod
    def restored(cls, scope: Scope, network: nn.Module, settings: Settings) -> Self:
        """From a loaded network and `shared_settings`."""
        inputs = [Input(**one | {"words": tuple(one["words"])}) for one in settings["inputs"]]
        model = cls(scope, network, inputs, Errors(**settings["errors"]))
        # Arrays that do not fit together then fail on loading, and not on the user's spectra.
        model.answer(scope.typical_ohm()[None], np.zeros((1, len(inputs))))
        return model

    def graph(self) -> Graph:
        target = self.scope.target
        middles = [0 if one.words else (one.low + one.high) / 2 for one in self.inputs]
        z_ohm = self.scope.typical_ohm() * np.array([[1.0], [1.02]])
        real, imag, labels = as_tensors(z_ohm, np.array([middles, middles]))
        example = {"z_real_ohm": real, "z_imag_ohm": imag}
        if self.reads_temperature:
            example[TEMPERATURE], labels = labels[:, 0], labels[:, 1:]
        if labels.shape[1]:
            example["inputs"] = labels
        outputs = [] if target.names else ["pred", "low", "high"]
        outputs += ["probabilities"] if target.discrete else []
        graph = Graph(
            _Exported(self.network, torch.from_numpy(target.membership), outputs),
            self.scope.grid_hz,
            example,
            tuple(f"{target.name}_{output}" for output in outputs),
            (
                "the anomaly flag",
                "the inference of missing points",
                "the widening of intervals for missing points and inputs",
            ),
        )
        return self.scope.stretched_graph(graph)


class _Exported(nn.Module):
    membership: Tensor

    def __init__(self, network: nn.Module, membership: Tensor, outputs: list[str]) -> None:
        super().__init__()
        self.network, self.outputs = network, outputs
        self.register_buffer("membership", membership)

    def forward(
        self, real: Tensor, imag: Tensor, first: Tensor | None = None, second: Tensor | None = None
    ) -> tuple[Tensor, ...]:
        """After Z come those that the model has of the temperature (N,) and the other inputs."""
        given = [x if x.dim() == 2 else x[:, None] for x in (first, second) if x is not None]
        # A network with no inputs ignores the argument, and a graph cannot hold an empty one.
        inputs = torch.cat(given, dim=1) if given else real
        probabilities, interval = self.network(real, imag, inputs)
        low, value, high = interval.float().unbind(dim=1)
        answers = {"pred": value, "low": low, "high": high}
        if "probabilities" in self.outputs:
            answers["probabilities"] = (probabilities @ self.membership).float()
        return tuple(answers[name] for name in self.outputs)


def as_tensors(z_ohm: Complexes, labels: Floats) -> tuple[Tensor, Tensor, Tensor]:
    """In float32, as an exported model's inputs are, so that both answer alike."""

    def single(array: Floats) -> Tensor:
        return torch.tensor(array.clip(-1e30, 1e30), dtype=torch.float32)

    return single(z_ohm.real), single(z_ohm.imag), single(labels)
