"""The SOC model that classifies Nyquist images."""

import copy
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from eisdl.augment.transforms import Compose, MeasurementNoise, ObservedVariation
from eisdl.models.resnet.network import NyquistNet, has_fast_bfloat16
from eisdl.networks.inputs import Nyquist
from eisdl.networks.part import Part
from eisdl.saving.model import Settings, Tensors, TrainedNetwork, under_prefix, with_prefix
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.model import Scope
from eisdl.supervised.torch_model import TorchModel, as_tensors

PIXELS_IN_A_BATCH = 2**19
CALIBRATION_STEPS = 60
CALIBRATION_RATE = 1e-4
CALIBRATION_SPREAD, CALIBRATION_NOISE = 0.7, 2e-4


@dataclass(frozen=True)
class Memory:
    """What calibration needs: some training spectra, and the ways in which such spectra vary."""

    z_real: Tensor
    z_imag: Tensor
    weights: Tensor
    directions: Tensor


class ResnetModel(TorchModel):
    """Probabilities over the target's levels are softmax(logits / temperature)."""

    kind = "soc_resnet"
    has_interval = False

    def __init__(
        self, scope: Scope, classifier: NyquistNet, memory: Memory, temperature: float = 1.0
    ) -> None:
        super().__init__(scope, _Expectation(classifier, temperature, scope.target.levels))
        self.classifier, self.memory, self.temperature = classifier, memory, temperature
        self.rows_at_once = max(1, PIXELS_IN_A_BATCH // classifier.renderer.size**2)

    @property
    def membership(self) -> Floats:
        return self.scope.target.membership

    @torch.no_grad()
    def logits(self, spectra: Spectra) -> Tensor:
        parts = (part.split(self.rows_at_once) for part in as_tensors(self.scope.z_ohm(spectra)))
        return torch.cat(list(map(self.classifier, *parts)))

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "ResnetModel":
        """Fine-tune on batches that are half new spectra and half remembered ones.

        The remembered half keeps the classes that the new spectra leave out. Batch norm keeps its
        statistics, which a few spectra could only spoil.
        """
        network, memory = copy.deepcopy(self.classifier), self.memory
        weights = torch.tensor(self.scope.target.weights(values)).float()
        new = (*as_tensors(self.scope.z_ohm(spectra)), weights)
        old = memory.z_real, memory.z_imag, memory.weights
        observed, grid_hz = ObservedVariation(CALIBRATION_SPREAD), torch.tensor(self.frequency_hz)
        observed.directions = memory.directions
        vary = Compose(observed, MeasurementNoise(CALIBRATION_NOISE))
        optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.0, fused=True)
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.manual_seed(seed)
            for step in range(CALIBRATION_STEPS):
                share = min((step + 1) / 10, 1 - step / CALIBRATION_STEPS)
                optimizer.param_groups[0]["lr"] = CALIBRATION_RATE * share
                rows, recalled = (torch.randint(len(part[0]), (24,)) for part in (new, old))
                z_real, z_imag, wanted = (
                    torch.cat([a[rows], b[recalled]]) for a, b in zip(new, old, strict=True)
                )
                z = vary(z_real, z_imag, grid_hz)
                features = network.features(*z, bfloat16=has_fast_bfloat16())
                logits = network.head(features) / self.temperature
                optimizer.zero_grad()
                nn.functional.cross_entropy(logits, wanted).backward()
                optimizer.step()
        network.zero_grad()
        return ResnetModel(self.scope, network, memory, self.temperature)

    def trained_networks(self) -> list[TrainedNetwork]:
        return [as_trained(self.classifier)]

    def own_state(self) -> tuple[Settings, Tensors]:
        tensors = with_prefix("network.", self.classifier.state_dict())
        settings = {**self.classifier.layout, "temperature": self.temperature}
        return settings, tensors | with_prefix("memory.", vars(self.memory))

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        layout = {key: settings[key] for key in ("backbone", "image_size", "axes")}
        outputs = len(scope.target.levels)
        with torch.random.fork_rng(devices=[]):
            network = NyquistNet(outputs, **layout, colours=settings.get("colours"))
        network.load_state_dict(under_prefix("network.", tensors))
        memory = Memory(**under_prefix("memory.", tensors))
        return cls(scope, network, memory, float(settings["temperature"]))


def as_trained(network: NyquistNet) -> TrainedNetwork:
    """Without the image's frame, which new training spectra set afresh."""
    state, frame = network.state_dict(), network.renderer
    weights = {key: x for key, x in state.items() if not key.startswith("renderer.")}
    image = Part(Nyquist, {"size": frame.size, "axes": frame.axes}, "input")
    return TrainedNetwork(weights, image, (3, frame.size, frame.size))


class _Expectation(nn.Module):
    """The probabilities of the levels, and their mean."""

    levels: Tensor

    def __init__(self, classifier: NyquistNet, temperature: float, levels: Floats) -> None:
        super().__init__()
        self.classifier, self.temperature = classifier, temperature
        self.register_buffer("levels", torch.tensor(levels))

    def forward(self, real: Tensor, imag: Tensor, inputs: Tensor) -> tuple[Tensor, Tensor]:
        probabilities = (self.classifier(real, imag).double() / self.temperature).softmax(dim=1)
        return probabilities, probabilities @ self.levels[:, None]
