"""The learner behind `model=resnet18`."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eisdl.augment.transforms import CircuitVariation, Transform, observed_directions
from eisdl.errors import EisdlError
from eisdl.fitting.selection import choose
from eisdl.models.resnet.model import Memory, ResnetModel, as_trained
from eisdl.models.resnet.module import Pretrainer, RateFinder, Recipe, ResnetModule
from eisdl.models.resnet.network import NyquistNet, has_fast_bfloat16
from eisdl.models.resnet.report import add_activation_maps
from eisdl.networks.nyquist import Axes, ImageSize
from eisdl.options import Between, Whole
from eisdl.reports.page import Page
from eisdl.spectra import Floats, Spectra
from eisdl.supervised.learner import Learned, Learner, Lesson
from eisdl.supervised.recipe import chosen_loss, conditions, fitted_augment
from eisdl.supervised.torch_model import as_tensors
from eisdl.training.circuit import one_circuit
from eisdl.training.data import Batch, TensorBatches
from eisdl.training.recipe import augment_parts
from eisdl.training.splits import Split, hold_out_within_cells, validation_split

Labelled = tuple[Spectra, Floats]

REMEMBERED_SPECTRA = 256
# With fewer cells than this, a whole one is too much to give up for validation.
CELLS_TO_SPARE_ONE = 6


@dataclass(frozen=True)
class ResnetLearner(Learner):
    """configs/model/soc_resnet18.yaml describes the settings."""

    backbone: str = "resnet18"
    weights: str | None = None
    image_size: ImageSize = 32
    axes: Axes = "zoomed"
    batch_size: Annotated[int, Between(4, 10**5)] = 64
    epoch_size: Annotated[int, Between(0, 10**7)] = 1280
    find_lr: bool = False
    lr_ratio: Annotated[float, Between(1, 1e6)] = 1.0
    label_smoothing: Annotated[float, Between(0, 0.9)] = 0.0
    pretrain_epochs: Whole = 0
    freeze_epochs: Whole = 0
    validation_fraction: Annotated[float, Between(0, 0.9)] = 0.1
    bfloat16: bool | None = None
    circuit: str | None = None
    augment: dict[str, Any] | None = None

    def learn(self, lesson: Lesson) -> Learned:
        scope, run = lesson.scope, lesson.stage.run
        training, validation, note = self._split(lesson)
        taught = replace(lesson, spectra=training[0], values=training[1])
        z, data = scope.z_ohm(training[0]), _tensors(lesson, training)
        directions = observed_directions(z, conditions([taught]))
        parts = augment_parts(run, training[0], self.augment, self.circuit)
        augment, variants = fitted_augment(parts, [taught])
        torch.manual_seed(lesson.seed)
        outputs = len(scope.target.levels)
        network = NyquistNet(outputs, self.backbone, self.image_size, self.axes, self.weights)
        network.renderer.learn_axes(*_varied(taught, augment, data, torch.randint(len(z), (2000,))))
        rows = torch.randperm(len(z))[:REMEMBERED_SPECTRA]
        remembered = {key: data[key][rows] for key in ("z_real", "z_imag", "weights")}
        memory = Memory(**remembered, directions=torch.tensor(directions).float())

        valid = None if validation is None else _tensors(lesson, validation)
        history, notes = self._train(taught, network, augment, data, valid)
        model = ResnetModel(scope, network, memory)
        if validation is None or valid is None:
            return Learned(model, None, history, (note, *notes), variants=variants)
        model.temperature = fit_temperature(model.logits(validation[0]), valid["weights"])
        notes.append(f"Probabilities are scaled by a temperature of {model.temperature:.2f}.")
        estimates = validation[1], model.estimate(validation[0])
        return Learned(model, estimates, history, (note, *notes), variants=variants)

    def explain(self, page: Page, model: ResnetModel, spectra: Spectra) -> None:
        add_activation_maps(page, model, spectra)

    def _split(self, lesson: Lesson) -> tuple[Labelled, Labelled | None, str]:
        """Split before any augmenting, so that copies stay on their original's side."""
        spectra, values = lesson.spectra, lesson.values
        if lesson.spare is not None:
            return (spectra, values), lesson.spare, "A member validates on the part it left out."
        if self.validation_fraction and len(spectra) >= 20:
            split = _validation_split(spectra, self.validation_fraction, lesson.seed)
            kept, held = ((spectra[rows], values[rows]) for rows in (split.kept, split.held))
            # Validation must not take a class's only examples.
            if not lesson.scope.target.discrete or np.isin(values, kept[1]).all():
                return kept, held, f"For validation, {split.description}."
        return (spectra, values), None, "Nothing is left to validate on or to scale probabilities."

    def _train(
        self,
        lesson: Lesson,
        network: NyquistNet,
        augment: Transform,
        data: Batch,
        valid: Batch | None,
    ) -> tuple[pd.DataFrame, list[str]]:
        stage, settings, start = lesson.stage, self.augment or {}, lesson.stage.run.start()
        copies = None if "_target_" in settings else settings.get("copies")
        notes = [start.give_to([network], as_trained(network))] if start else []
        free = [weight for weight in network.parameters() if weight.requires_grad]
        count = len(data["weights"])
        rows = torch.arange(count).repeat(copies or max(1, round(self.epoch_size / count)))
        train = {key: tensor[rows] for key, tensor in data.items()}
        if copies:
            train["z_real"], train["z_imag"] = _varied(lesson, augment, data, rows)
        fresh = None if copies else augment
        batches = TensorBatches(train, valid, self.batch_size, lesson.seed)
        unvalidated = TensorBatches(train, None, self.batch_size, lesson.seed)
        bfloat16 = has_fast_bfloat16() if self.bfloat16 is None else bool(self.bfloat16)
        loss = chosen_loss(lesson, network.head.out_features, smoothing=self.label_smoothing)
        if own := loss.own:
            if self.label_smoothing:
                raise EisdlError("loss= takes the place of model.label_smoothing. Give only one.")
            notes.append(own.note)
        recipe = Recipe(loss, torch.tensor(lesson.scope.grid_hz).float(), bfloat16)
        # No phase outlasts the main one, so that trainer.max_epochs=1 makes any run short.
        epochs = stage.run.cfg.trainer.max_epochs

        if self.pretrain_epochs:
            network.head.requires_grad_(False)
            circuit = one_circuit(self.circuit or "two_arc") or choose(lesson.spectra).circuit
            variation = CircuitVariation(circuit.text)
            variation.fit(data["z_real"], data["z_imag"], recipe.frequency_hz)
            module = Pretrainer(network, variation, recipe)
            stage.fit(module, unvalidated, max_epochs=min(self.pretrain_epochs, epochs))
            network.head.requires_grad_(True)
        if self.freeze_epochs:
            _freeze(network)
        if self.find_lr:
            steps = math.ceil(len(rows) / self.batch_size)
            finder = RateFinder(copy.deepcopy(network), fresh, recipe, steps)
            stage.fit(finder, unvalidated, max_epochs=1)
            recipe = replace(recipe, lr=finder.suggestion())
            notes.append(f"The learning-rate finder chose {recipe.lr:.2g}.")
        if self.freeze_epochs:
            frozen = ResnetModule(network, fresh, recipe)
            stage.fit(frozen, batches, max_epochs=min(self.freeze_epochs, epochs))
            for weight in free:
                weight.requires_grad_(True)
        recipe = replace(recipe, lr_ratio=self.lr_ratio)
        history = stage.fit(ResnetModule(network, fresh, recipe), batches)
        return history, notes


def fit_temperature(logits: Tensor, weights: Tensor) -> float:
    """The most probable T for softmax(logits / T), with a log-normal prior around 1.

    Without the prior, a small validation set with no mistakes would drive T to zero.
    """
    log_t = torch.linspace(-2.5, 2.5, 201)
    losses = [-(weights * (logits / t).log_softmax(dim=1)).sum() for t in log_t.exp()]
    return float(log_t[(torch.stack(losses) + 0.5 * (log_t / 0.3) ** 2).argmin()].exp())


def _validation_split(spectra: Spectra, fraction: float, seed: int) -> Split:
    """Whole cells or whole cycles where that costs little of the data, and else random spectra."""
    split = validation_split(spectra, CELLS_TO_SPARE_ONE, fraction, seed)
    if split.by_cell or len(split.held) <= (fraction + 0.2) * len(spectra):
        return split
    unlabelled = Spectra(spectra.frequency_hz, spectra.z_ohm, spectra.labels[["spectrum"]])
    return hold_out_within_cells(unlabelled, fraction=fraction, seed=seed)


def _tensors(lesson: Lesson, labelled: Labelled) -> Batch:
    z_real, z_imag = as_tensors(lesson.scope.z_ohm(labelled[0]))
    weights = torch.tensor(lesson.scope.target.weights(labelled[1])).float()
    return {"z_real": z_real, "z_imag": z_imag, "weights": weights}


def _varied(lesson: Lesson, augment: Transform, data: Batch, rows: Tensor) -> tuple[Tensor, Tensor]:
    grid_hz = torch.tensor(lesson.scope.grid_hz).float()
    return augment(data["z_real"][rows], data["z_imag"][rows], grid_hz)


def _freeze(network: NyquistNet) -> None:
    """Batch norm stays free, since these images are nothing like the pretraining ones."""
    for layer in network.backbone.modules():
        for weight in layer.parameters(recurse=False):
            weight.requires_grad_(weight.requires_grad and isinstance(layer, torch.nn.BatchNorm2d))
