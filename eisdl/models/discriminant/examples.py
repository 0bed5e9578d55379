"""The training spectra as the discriminant and the networks see them."""

import math
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from eisdl.errors import EisdlError
from eisdl.models.discriminant.model import readings, soft_labels
from eisdl.models.discriminant.network import DiscriminantNetwork
from eisdl.spectra import Floats
from eisdl.spectra.cells import cell_ids
from eisdl.supervised.inputs import learn_thermometer
from eisdl.supervised.learner import Lesson
from eisdl.supervised.torch_model import CHUNK
from eisdl.training.data import TensorBatches
from eisdl.training.splits import Split, cells_of

# A continuous label is cut into this many levels.
KNOTS = 101
# Where it varies mostly between cells, they pass the training values by this share of their range.
MARGIN = 0.5
# Small data is repeated to this many rows, so that an epoch is a useful number of steps.
EPOCH_ROWS = 2048


@dataclass(frozen=True)
class LabelledFeatures:
    """N labelled spectra. `features` is (N, 2, WIDTH) and `weights` (N, K) place them on levels.

    `variation` is (N, draws, 2, WIDTH): how the features move in simulated other cells.
    `temperature` (N,) is on the discriminant's scale, and estimated where `known` is 0.
    """

    features: Floats
    variation: Floats
    weights: Floats
    temperature: Floats
    known: Floats

    def __getitem__(self, rows: NDArray[np.int64]) -> "LabelledFeatures":
        return LabelledFeatures(*(getattr(self, field.name)[rows] for field in fields(self)))


def between_cell_variance_dominates(lesson: Lesson) -> bool:
    """Whether a continuous label, such as capacity, varies more between cells than within them.

    There are then only as many independent values as cells. A curve through them would memorise
    the cells, and a new cell may well lie outside their range.
    """
    if lesson.scope.target.discrete or len(cells_of(lesson.spectra)) < 2:
        return False
    values = pd.Series(lesson.values)
    means = values.groupby(cell_ids(lesson.spectra).to_numpy()).transform("mean")
    return bool(means.var() > values.var() / 2)


def prepare(
    lesson: Lesson,
    generator: torch.Generator,
    *,
    hidden: int,
    variation: float,
    use_temperature: bool,
) -> tuple[DiscriminantNetwork, Tensor, LabelledFeatures]:
    """An untrained network with its circuit adapted, and the spectra as it sees them."""
    scope, target = lesson.scope, lesson.scope.target
    thermometer = learn_thermometer(lesson.spectra) if use_temperature else None
    real, imag, temperature_c = readings(
        scope, lesson.spectra, [thermometer] if thermometer else []
    )
    levels = target.levels
    if not target.discrete:
        margin = MARGIN * np.ptp(levels) * between_cell_variance_dominates(lesson)
        low = levels[0] - (min(margin, levels[0]) if levels[0] >= 0 else margin)
        levels = np.linspace(low, levels[-1] + margin, KNOTS)
    measured = temperature_c[~temperature_c.isnan()].double()
    terms = _terms(measured.numpy()) if thermometer else 1
    network = DiscriminantNetwork(torch.tensor(scope.grid_hz), torch.tensor(levels), terms, hidden)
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
        torch.cat([circuit.varied(a, variation, generator) for a in amplitudes.split(CHUNK)])
        for _ in range(min(math.ceil(EPOCH_ROWS / len(real)), 32))
    ]
    temperature, known = (part.numpy() for part in network.scaled(temperature_c))
    examples = LabelledFeatures(
        features.numpy(),
        (torch.stack(draws, dim=1) - features[:, None]).numpy(),
        soft_labels(lesson.values, levels),
        _filled(temperature, known > 0, features[:, 1].numpy()),
        known,
    )
    return network, amplitudes, examples


def batches(
    lesson: Lesson,
    amplitudes: Tensor,
    examples: LabelledFeatures,
    splits: list[Split],
    batch_size: int,
) -> TensorBatches:
    """Rows for the networks: member i learns from `splits[i].kept`, and the last from all."""
    rows, z_ohm = np.arange(len(amplitudes)), lesson.scope.z_ohm(lesson.spectra)
    weights = examples.weights
    if not lesson.scope.target.discrete:
        # Knots are finer than the data, so each label also teaches its neighbours.
        gaps = np.arange(KNOTS) - (weights @ np.arange(KNOTS))[:, None]
        weights = np.exp(-0.5 * (gaps / 2) ** 2)
        weights /= weights.sum(axis=1, keepdims=True)

    def table(members: list[np.ndarray], repeats: int) -> dict[str, Tensor]:
        columns = {
            "amplitudes": amplitudes.numpy(),
            "z": np.stack([z_ohm.real, z_ohm.imag], axis=1),
            "weights": weights,
            "temperature": examples.temperature,
            "known": examples.known,
            "member": np.stack([np.isin(rows, own) for own in members], axis=1),
        }
        return {k: torch.tensor(v.repeat(repeats, axis=0)).float() for k, v in columns.items()}

    train = table([*(split.kept for split in splits), rows], math.ceil(EPOCH_ROWS / len(rows)))
    valid = table([*(split.held for split in splits), rows[:0]], 1)
    return TensorBatches(train, valid, batch_size, lesson.seed)


def _terms(temperature_c: Floats) -> int:
    """Coefficients of the polynomial in temperature: one more for each 8 °C, if the data allow."""
    span = np.ptp(temperature_c)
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
