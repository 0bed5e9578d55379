"""The Lightning module: one small network for each inner fold, and one for all the spectra."""

import copy

import numpy as np
import torch
from torch import Tensor

from eisdl.analysis.whitening import whitener
from eisdl.augment.transforms import Transform
from eisdl.circuits.layer import full_precision
from eisdl.circuits.relaxation import RelaxationCircuit
from eisdl.models.discriminant.fitting import huber_weights, robust_sd
from eisdl.models.discriminant.network import Perceptrons
from eisdl.spectra import Floats
from eisdl.supervised.head import LabelLoss
from eisdl.training.data import Batch
from eisdl.training.module import TrainingModule

SHRINKAGE = 0.1
# Whitened features are divided by this, so that the labels, not the scatter, span a few units.
SCALE = 3.0
# A network overfits sooner than the discriminant, so it gets noise and more variation.
NOISE = 0.7
VARIATION_GAIN = 2.0
HIDDEN_TEMPERATURES = 0.3


class PerceptronModule(TrainingModule):
    """Trains all members in one pass, each on the rows that `batch["member"]` gives it.

    Every batch is a fresh set of simulated cells: each spectrum's circuit is varied, and goes
    through the impedance layer. Some temperatures are hidden, so that none is needed later.
    """

    def __init__(
        self,
        circuit: RelaxationCircuit,
        perceptrons: Perceptrons,
        loss: LabelLoss,
        variation: float,
        augment: Transform | None = None,
    ) -> None:
        super().__init__()
        self.circuit = copy.deepcopy(circuit).float()
        self.perceptrons, self.loss, self.variation = perceptrons, loss, variation
        self.augment = augment

    def training_loss(self, batch: Batch) -> Tensor:
        # The features are small differences of large terms, which half precision would lose.
        with full_precision(self.device):
            amplitudes, (real, imag) = batch["amplitudes"], batch["z"].unbind(dim=1)
            if self.augment is not None:
                varied = self.augment(real.clone(), imag.clone(), self.circuit.grid_hz)
                amplitudes = amplitudes + self.circuit.amplitudes(
                    varied[0] - real, varied[1] - imag
                )
            features = self.circuit.varied(amplitudes, VARIATION_GAIN * self.variation)
            whitened = self.perceptrons.whiten(features)
        whitened = whitened + torch.randn_like(whitened[0]) * (NOISE / SCALE)
        known = batch["known"] * (torch.rand_like(batch["known"]) > HIDDEN_TEMPERATURES)
        logits = self.perceptrons(whitened, batch["temperature"], known)
        return self.loss(logits, batch["weights"].expand_as(logits), batch["member"].T)

    def validation_scores(self, batch: Batch) -> dict[str, Tensor]:
        with full_precision(self.device):
            whitened = self.perceptrons.whiten(self.circuit(batch["amplitudes"]))
        logits = self.perceptrons(whitened, batch["temperature"], batch["known"])
        return self.loss.scores(logits, batch["weights"].expand_as(logits), batch["member"].T)


def new_perceptrons(
    parts: list[tuple[Floats, Floats]], hidden: int, levels: int, generator: torch.Generator
) -> Perceptrons:
    """A member for each (features, residuals), which reads features whitened by the residuals."""
    perceptrons = Perceptrons(len(parts), hidden, levels)
    for member, part in enumerate(parts):
        features, residuals = (array.reshape(len(array), -1) for array in part)
        scale, weights = robust_sd(residuals), huber_weights(residuals)
        scaled = residuals / scale
        covariance = (scaled.T * weights) @ scaled / weights.sum()
        whitening = whitener(covariance, SHRINKAGE, symmetric=True) / scale[:, None] / SCALE
        centre = np.median(features, axis=0)
        size = np.median(np.sqrt((((features - centre) @ whitening) ** 2).mean(axis=1)))
        perceptrons.centre[member] = torch.from_numpy(centre)
        perceptrons.whitener[member] = torch.from_numpy(whitening / max(size, 1.0))
    for weight in perceptrons.weights:
        torch.nn.init.normal_(weight, std=weight.shape[1] ** -0.5, generator=generator)
    return perceptrons
