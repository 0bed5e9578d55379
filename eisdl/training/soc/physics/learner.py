"""The learner behind `model=soc_physics`."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from eisdl.errors import EisdlError
from eisdl.inference.soc_physics import SocPhysics, inputs, placed
from eisdl.networks.soc_physics import Atlas, Perceptrons, PhysicsNetwork
from eisdl.spectra import Floats
from eisdl.training.data import TensorBatches
from eisdl.training.soc.folds import folds
from eisdl.training.soc.learner import Learned, Learner, Lesson
from eisdl.training.soc.physics.atlas import Examples, fit_atlas
from eisdl.training.soc.physics.blend import fit_blend, fit_reach
from eisdl.training.soc.physics.module import PhysicsModule, new_perceptrons
from eisdl.training.splits import Split, cells_of

KNOTS = 101
THERMOMETER_C = 0.5
# Small data is repeated to this many rows, so that an epoch is a useful number of steps.
EPOCH_ROWS = 2048
CHUNK = 512


@dataclass(frozen=True)
class PhysicsLearner(Learner):
    """The options are described in configs/model/soc_physics.yaml."""

    shrinkage: float = 1e-3
    variation: float = 1.0
    inner_folds: int = 5
    use_temperature: bool = True
    hidden: int = 64
    lr: float = 1e-2
    weight_decay: float = 0.05
    batch_size: int = 128

    def __post_init__(self) -> None:
        limits = {
            "shrinkage": (1e-6, 1e3),
            "variation": (0, 20),
            "inner_folds": (2, 50),
            "hidden": (1, 2048),
            "lr": (0, math.inf),
            "weight_decay": (0, math.inf),
        }
        for name, (low, high) in limits.items():
            value, whole = getattr(self, name), name in ("inner_folds", "hidden")
            if type(value) not in ((int,) if whole else (int, float)) or not low <= value <= high:
                raise EisdlError(
                    f"model.{name} is {value}, but must be a {'whole ' * whole}number from "
                    f"{low:g} to {high:g}."
                )

    def learn(self, lesson: Lesson) -> Learned:
        splits = list(folds(lesson.spectra, most=self.inner_folds, seed=lesson.seed).values())
        if not splits:
            raise EisdlError("The training spectra are all copies of one another. Add others.")
        generator = torch.Generator().manual_seed(lesson.seed)
        network, amplitudes, examples = self._prepare(lesson, generator)
        kept = [split.kept for split in splits] + [np.arange(len(amplitudes))]
        levels = network.levels.numpy()
        position = None if lesson.scope.target.names else (levels - levels[0]) / np.ptp(levels)
        terms = network.atlas.templates.shape[1]
        thermometer = 2 * THERMOMETER_C / float(network.range_c.diff())
        atlases, parts = [], []
        for rows in kept:
            atlas, residuals = fit_atlas(
                examples[rows], position, terms, self.shrinkage, thermometer
            )
            atlases.append(atlas)
            parts.append((examples.features[rows], residuals))
        perceptrons = new_perceptrons(parts, self.hidden, len(levels), generator)
        module = PhysicsModule(
            network.circuit,
            perceptrons,
            variation=self.variation,
            lr=self.lr,
            weight_decay=self.weight_decay,
        )
        data = self._batches(lesson, amplitudes, examples, splits)
        history = lesson.stage.fit(module, data)
        perceptrons.cpu().double().requires_grad_(False)
        network.atlas = atlases[-1]
        network.perceptron.load_state_dict({k: v[-1:] for k, v in perceptrons.state_dict().items()})

        held = np.concatenate([split.held for split in splits])
        weights = examples.weights[held]
        groups = len(cells_of(lesson.spectra)) if splits[0].by_cell else len(splits)
        for mode in range(1 + network.reads_temperature):
            shown = replace(examples, known=examples.known * mode)
            opinions = _held_out_opinions(shown, splits, atlases, perceptrons)
            known = torch.from_numpy(shown.known[held])
            network.blend[mode] = torch.from_numpy(fit_blend(opinions.numpy(), weights, groups))
            probabilities = network.decide(opinions, known)[0].numpy()
            network.reach[mode] = fit_reach(probabilities, weights, 1 - 1 / max(len(splits), 2))
        model = SocPhysics(lesson.scope, network)
        validation = lesson.values[held], model.as_estimate(*network.decide(opinions, known))
        return Learned(model, validation, history, _notes(network, splits))

    def _prepare(
        self, lesson: Lesson, generator: torch.Generator
    ) -> tuple[PhysicsNetwork, Tensor, Examples]:
        """An untrained network with its circuit adapted, and the spectra as it sees them."""
        scope, target = lesson.scope, lesson.scope.target
        real, imag, temperature_c = inputs(scope, lesson.spectra, self.use_temperature)
        levels = target.levels if target.discrete else np.linspace(*target.levels[[0, -1]], KNOTS)
        measured = temperature_c[~temperature_c.isnan()].double()
        terms = _terms(measured.numpy()) if 2 * len(measured) >= len(real) else 1
        network = PhysicsNetwork(
            torch.tensor(scope.grid_hz), torch.tensor(levels), terms, self.hidden
        )
        if terms > 1:
            network.range_c = torch.stack([measured.min(), measured.max()])
        circuit = network.circuit
        modulus_ohm = torch.hypot(real, imag).double().median(dim=0).values
        if not modulus_ohm.all():
            raise EisdlError(
                f"Most training spectra are exactly 0 Ω at {scope.grid_hz[modulus_ohm.argmin()]:g} "
                "Hz. Check that the right columns were read."
            )
        circuit.adapt(modulus_ohm)
        amplitudes = circuit.amplitudes(real.double(), imag.double())
        features = circuit(amplitudes)
        draws = [
            torch.cat(
                [circuit.varied(a, self.variation, generator) for a in amplitudes.split(CHUNK)]
            )
            for _ in range(min(math.ceil(EPOCH_ROWS / len(real)), 32))
        ]
        temperature, known = (part.numpy() for part in network.scaled(temperature_c))
        examples = Examples(
            features.numpy(),
            (torch.stack(draws, dim=1) - features[:, None]).numpy(),
            placed(lesson.values, levels),
            _filled(temperature, known > 0, features[:, 1].numpy()),
            known,
        )
        return network, amplitudes, examples

    def _batches(
        self, lesson: Lesson, amplitudes: Tensor, examples: Examples, splits: list[Split]
    ) -> TensorBatches:
        rows = np.arange(len(amplitudes))
        weights = examples.weights
        if not lesson.scope.target.discrete:
            # Knots are finer than the data, so each label also teaches its neighbours.
            gaps = np.arange(KNOTS) - (weights @ np.arange(KNOTS))[:, None]
            weights = np.exp(-0.5 * (gaps / 2) ** 2)
            weights /= weights.sum(axis=1, keepdims=True)

        def table(members: list[np.ndarray], repeats: int) -> dict[str, Tensor]:
            columns = {
                "amplitudes": amplitudes.numpy(),
                "weights": weights,
                "temperature": examples.temperature,
                "known": examples.known,
                "member": np.stack([np.isin(rows, own) for own in members], axis=1),
            }
            return {k: torch.tensor(v.repeat(repeats, axis=0)).float() for k, v in columns.items()}

        train = table([*(split.kept for split in splits), rows], math.ceil(EPOCH_ROWS / len(rows)))
        valid = table([*(split.held for split in splits), rows[:0]], 1)
        return TensorBatches(train, valid, self.batch_size, lesson.seed)


def _terms(temperature_c: Floats) -> int:
    """Coefficients of the polynomial in temperature: one more for each 8 °C, if the data allow."""
    span = np.ptp(temperature_c)
    if span < 2:
        return 1
    settings = len(np.unique(np.round(6 * (temperature_c - temperature_c.min()) / span)))
    return min(settings, 1 + math.ceil(span / 8), 5)


def _filled(temperature: Floats, known: np.ndarray, slopes: Floats) -> Floats:
    """Missing temperatures, by ridge regression on the spectra that have one."""
    if known.all() or not known.any():
        return temperature * known
    x = (slopes - slopes[known].mean(axis=0)) / (slopes[known].std(axis=0) + 1e-9)
    mean = temperature[known].mean()
    gram = x[known].T @ x[known] + 0.1 * np.eye(x.shape[1])
    guess = mean + x @ np.linalg.solve(gram, x[known].T @ (temperature[known] - mean))
    return np.where(known, temperature, guess.clip(-1, 1))


def _held_out_opinions(
    examples: Examples, splits: list[Split], atlases: list[Atlas], perceptrons: Perceptrons
) -> Tensor:
    """(held rows, experts + 1, K) logits, each from the atlas and network that never saw it."""
    opinions = []
    for member, split in enumerate(splits):
        for start in range(0, len(split.held), CHUNK):
            part = examples[split.held[start : start + CHUNK]]
            features, *rest = map(torch.from_numpy, (part.features, part.temperature, part.known))
            logits = perceptrons(perceptrons.whiten(features), *rest)[member]
            opinions.append(torch.cat([atlases[member](features, *rest), logits[:, None]], dim=1))
    return torch.cat(opinions)


def _notes(network: PhysicsNetwork, splits: list[Split]) -> tuple[str, ...]:
    low, high = network.range_c.tolist()
    held = "cells" if splits[0].by_cell else "spectra of the same cell, not on other cells"
    return (
        f"Temperature is an input, learned from {low:g} to {high:g} °C."
        if network.reads_temperature
        else "Temperature is not an input.",
        f"The blend and the 90% interval are calibrated on held-out training {held}. The "
        "validation scores come from the same spectra, so their coverage is set, not measured.",
    )
