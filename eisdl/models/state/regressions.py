"""Training every regression of the blend, on each inner fold and on all the spectra."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from eisdl.models.physics.examples import EPOCH_ROWS
from eisdl.models.state.features import Features
from eisdl.models.state.fitting import fit_forests, fit_kernel
from eisdl.models.state.inputs import Input
from eisdl.models.state.members import KERNELS, Perceptrons
from eisdl.models.state.module import StateModule
from eisdl.models.state.network import Regressions
from eisdl.supervised.learner import Lesson
from eisdl.training.data import TensorBatches
from eisdl.training.splits import Split

# The model averages this many networks from different starting weights. A fold has one.
NETWORKS = 4


@dataclass(frozen=True)
class Options:
    trees: int = 64
    kernel_points: int = 1500
    variation: float = 1.0
    noise: float = 0.3
    hidden: int = 64
    lr: float = 1e-2
    weight_decay: float = 0.05
    batch_size: int = 128


def fit_regressions(
    lesson: Lesson,
    given: tuple[Tensor, ...],
    inputs: list[Input],
    splits: list[Split],
    options: Options,
) -> tuple[Regressions, Tensor, pd.DataFrame]:
    """The regressions, their answers for each split's held rows, and the learning curve.

    `given` holds Z′, Z″ and the values of `inputs`.
    """
    real, imag, labels = (tensor.double() for tensor in given)
    features = Features.learn(real, imag, labels, inputs)
    x = features(real, imag, labels).float().double()
    values = torch.tensor(lesson.values)
    mean, sd = values.mean(), values.std().clamp(min=1e-300)
    y = (values - mean) / sd

    forests, held, importances = fit_forests(features, x, y, splits, options.trees, lesson.seed)
    chosen = np.random.default_rng(lesson.seed).permutation(len(x))[: options.kernel_points]
    kernels, answers = [], [held]
    for kind, view in KERNELS:
        weighting = importances if kind == "laplace" else None
        kernel, held = fit_kernel(kind, features.columns(view), x, y, splits, chosen, weighting)
        kernels.append(kernel)
        answers.append(held)

    trained, history = _train(lesson, features, given, y, splits, options)
    answers.append(torch.cat([trained(x[s.held])[i, :, None] for i, s in enumerate(splits)]))
    last = Perceptrons(trained.columns, NETWORKS, options.hidden).double()
    last.load_state_dict({k: v[-NETWORKS:] for k, v in trained.named_parameters()}, strict=False)
    held = torch.cat(answers, dim=1) * sd + mean
    offsets = mean.repeat(held.shape[1])
    return Regressions(features, forests, kernels, last, sd, offsets), held, history


def _train(
    lesson: Lesson,
    features: Features,
    given: tuple[Tensor, ...],
    y: Tensor,
    splits: list[Split],
    options: Options,
) -> tuple[Perceptrons, pd.DataFrame]:
    """A network for each split, then `NETWORKS` for all the rows."""
    real, imag, labels = given
    rows = np.arange(len(y))

    def table(members: list[np.ndarray], repeats: int) -> dict[str, Tensor]:
        member = torch.from_numpy(np.stack([np.isin(rows, own) for own in members], axis=1))
        columns = {"real": real, "imag": imag, "labels": labels, "value": y, "member": member}
        return {k: v.float().repeat_interleave(repeats, dim=0) for k, v in columns.items()}

    repeats = max(round(EPOCH_ROWS / len(rows)), 1)
    train = table([s.kept for s in splits] + [rows] * NETWORKS, repeats)
    valid = table([s.held for s in splits] + [rows[:0]] * NETWORKS, 1)
    perceptrons = Perceptrons(features.columns("all"), len(splits) + NETWORKS, options.hidden)
    generator = torch.Generator().manual_seed(lesson.seed)
    for weight in perceptrons.weights:
        torch.nn.init.normal_(weight, std=weight.shape[1] ** -0.5, generator=generator)
    module = StateModule(
        features,
        perceptrons,
        torch.tensor(lesson.scope.grid_hz),
        torch.hypot(real, imag).median(dim=0).values,
        variation=options.variation,
        noise=options.noise,
        lr=options.lr,
        weight_decay=options.weight_decay,
    )
    history = lesson.stage.fit(module, TensorBatches(train, valid, options.batch_size, lesson.seed))
    return perceptrons.cpu().double().requires_grad_(False), history
