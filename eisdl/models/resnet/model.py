"""The SOC model that classifies Nyquist images."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from eisdl.augment.variation import Augmentation, Variation
from eisdl.models.resnet.network import NyquistNet, has_fast_bfloat16
from eisdl.saving.model import Graph, Settings, Tensors, under_prefix, with_prefix
from eisdl.spectra import Complexes, Floats, Spectra
from eisdl.supervised.model import LabelModel, Scope
from eisdl.supervised.target import Estimate

PIXELS_IN_A_BATCH = 2**19
CALIBRATION_STEPS = 60
CALIBRATION_RATE = 1e-4
CALIBRATION_AUGMENT = Augmentation(noise_relative=2e-4, observed_spread=0.7)


@dataclass(frozen=True)
class Memory:
    """What calibration needs: some training spectra, and the ways in which such spectra vary."""

    z_real: Tensor
    z_imag: Tensor
    weights: Tensor
    directions: Tensor


class SocResnet(LabelModel):
    """Probabilities over the target's levels are softmax(logits / temperature)."""

    kind = "soc_resnet"

    def __init__(
        self, scope: Scope, network: NyquistNet, memory: Memory, temperature: float = 1.0
    ) -> None:
        super().__init__(scope)
        self.network = network.eval()
        self.memory = memory
        self.temperature = temperature

    def logits(self, spectra: Spectra) -> Tensor:
        z_real, z_imag = as_tensors(self.scope.z_ohm(spectra))
        size = max(1, PIXELS_IN_A_BATCH // self.network.renderer.size**2)
        with torch.no_grad():
            return torch.cat(list(map(self.network, z_real.split(size), z_imag.split(size))))

    def estimate(self, spectra: Spectra) -> Estimate:
        probabilities = (self.logits(spectra).double() / self.temperature).softmax(dim=1)
        return self.scope.target.estimate(probabilities.numpy())

    def calibrated(self, spectra: Spectra, values: Floats, seed: int) -> "SocResnet":
        """Fine-tune on batches that are half new spectra and half remembered ones.

        The remembered half keeps the classes that the new spectra leave out. Batch norm keeps its
        statistics, which a few spectra could only spoil.
        """
        network, memory = copy.deepcopy(self.network), self.memory
        weights = torch.tensor(self.scope.target.weights(values)).float()
        new = (*as_tensors(self.scope.z_ohm(spectra)), weights)
        old = memory.z_real, memory.z_imag, memory.weights
        vary = Variation(CALIBRATION_AUGMENT, self.scope.grid_hz, memory.directions.numpy(), "R0")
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
                features = network.features(*vary(z_real, z_imag), bfloat16=has_fast_bfloat16())
                logits = network.head(features) / self.temperature
                optimizer.zero_grad()
                nn.functional.cross_entropy(logits, wanted).backward()
                optimizer.step()
        network.zero_grad()
        return SocResnet(self.scope, network, memory, self.temperature)

    def own_state(self) -> tuple[Settings, Tensors]:
        tensors = with_prefix("network.", self.network.state_dict())
        settings = {**self.network.layout, "temperature": self.temperature}
        return settings, tensors | with_prefix("memory.", vars(self.memory))

    @classmethod
    def from_own_state(cls, scope: Scope, settings: Settings, tensors: Tensors) -> Self:
        layout = {key: settings[key] for key in ("backbone", "image_size", "axes")}
        shape = len(scope.grid_hz), len(scope.target.levels)
        with torch.random.fork_rng(devices=[]):
            network = NyquistNet(*shape, **layout, colours=settings.get("colours"))
        network.load_state_dict(under_prefix("network.", tensors))
        memory = Memory(**under_prefix("memory.", tensors))
        return cls(scope, network, memory, float(settings["temperature"]))

    def graph(self) -> Graph:
        target = self.scope.target
        outputs = [f"{target.name}_pred"] * (not target.names)
        outputs += [f"{target.name}_probabilities"] * bool(len(target.classes))
        example = {"z_real_ohm": self.memory.z_real[:2], "z_imag_ohm": self.memory.z_imag[:2]}
        left_out = ("the anomaly flag",)
        return Graph(_Answer(self).eval(), self.scope.grid_hz, example, tuple(outputs), left_out)


class _Answer(nn.Module):
    levels: Tensor
    membership: Tensor

    def __init__(self, model: SocResnet) -> None:
        super().__init__()
        target = model.scope.target
        self.network, self.temperature, self.is_text = (
            model.network,
            model.temperature,
            target.names,
        )
        self.register_buffer("levels", torch.tensor(target.levels).float())
        self.register_buffer("membership", torch.tensor(target.membership).float())

    def forward(self, z_real_ohm: Tensor, z_imag_ohm: Tensor) -> tuple[Tensor, ...]:
        probabilities = (self.network(z_real_ohm, z_imag_ohm) / self.temperature).softmax(dim=1)
        value = () if self.is_text else ((probabilities * self.levels).sum(dim=1),)
        return (*value, probabilities @ self.membership) if self.membership.numel() else value


def as_tensors(z_ohm: Complexes) -> tuple[Tensor, Tensor]:
    real, imag = (np.ascontiguousarray(part, dtype=np.float32) for part in (z_ohm.real, z_ohm.imag))
    return torch.from_numpy(real), torch.from_numpy(imag)
