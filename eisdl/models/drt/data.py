"""Training examples. The solver runs once on each, and only the network's inputs are kept."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from numpy.random import Generator

from eisdl.analysis.drt.problem import Sweeps, batches
from eisdl.analysis.drt.solver import first_solution
from eisdl.models.drt.family import Simulated, simulate
from eisdl.models.drt.network import inputs_of
from eisdl.spectra import Spectra
from eisdl.training.data import Batch, Loader, own_share

Inputs = dict[str, Any]

_SPECTRA_A_GRID = 24
_HIDDEN_SHARE = 0.25
# What an error past the band counts for, and what it counts for where γ has no end.
_PAST_BAND, _OPEN_END = 0.5, 0.02


def simulated_sets(count: int, rng: Generator, *, one_zarc: bool = False) -> Iterator[Simulated]:
    for first in range(0, count, _SPECTRA_A_GRID):
        yield simulate(min(_SPECTRA_A_GRID, count - first), rng, one_zarc=one_zarc)


def labelled(simulated: Simulated) -> Inputs:
    """With the true γ, and the weight of an error at each node."""
    sweeps = Sweeps.of(simulated.spectra)
    least = np.where(simulated.open_ends, _OPEN_END, _PAST_BAND).T[:, :, None]
    importance = (least + (1 - least) * np.exp(-0.3 * np.clip(sweeps.past_band, 0, 60))).prod(0)
    return inputs_of(sweeps, first_solution(sweeps)) | {
        "truth": simulated.gamma_ohm / sweeps.unit_ohm,
        "height": simulated.height_ohm / sweeps.unit_ohm,
        "importance": importance,
    }


def thinned(spectra: Spectra, rng: Generator) -> Iterator[Inputs]:
    """Inputs that lack a random part of each spectrum's points, and the χ² of those points."""
    for rows in batches(spectra, np.arange(len(spectra))):
        whole = Sweeps.of(spectra[rows])
        points, places = whole.measured.sum(axis=1, keepdims=True), np.arange(whole.z.shape[1])
        # The ends stay, so that the band does.
        lots = np.where((places > 0) & (places < points - 1), rng.random(whole.z.shape), 1)
        hidden = lots.argsort(axis=1).argsort(axis=1) < np.ceil(_HIDDEN_SHARE * points)
        seen = replace(whole, measured=whole.measured & ~hidden)
        solution = first_solution(seen)
        factor, data, rest, _ = whole.reduce(solution.weights * np.tile(hidden, 2))
        values = 2 * hidden.sum(axis=1) - 2
        held = {"hidden_factor": factor, "hidden_data": data, "rest": rest, "values": values}
        yield inputs_of(seen, solution) | held


def grouped(parts: Iterable[Inputs]) -> list[Batch]:
    """One set of tensors for each length of grid."""
    groups: dict[int, list[Inputs]] = defaultdict(list)
    for part in parts:
        groups[part["gamma"].shape[1]].append({k: np.float32(x) for k, x in part.items()})
    return [
        {
            name: torch.from_numpy(np.concatenate([x.pop(name) for x in group]))
            for name in [*group[0]]
        }
        for group in groups.values()
    ]


class GroupedBatches(LightningDataModule):
    """As `TensorBatches`, for groups whose tensors differ in shape. A batch is from one group."""

    def __init__(self, train: list[Batch], valid: list[Batch], batch_size: int, seed: int) -> None:
        super().__init__()
        self.train, self.valid, self.batch_size, self.seed = train, valid, batch_size, seed

    def train_dataloader(self) -> Loader:
        return Loader(self._epoch, sum(map(self._batches_in, self.train)))

    def val_dataloader(self) -> Loader:
        return Loader(self.valid.__iter__, len(self.valid))

    def _batches_in(self, group: Batch) -> int:
        return -(-len(group["gamma"]) // self.batch_size)

    def _epoch(self) -> Iterator[Batch]:
        rng = np.random.default_rng([self.seed, self.trainer.current_epoch if self.trainer else 0])
        plan = []
        for group in self.train:
            order = torch.from_numpy(rng.permutation(len(group["gamma"])))
            plan += [(group, rows) for rows in order.tensor_split(self._batches_in(group))]
        for index in rng.permutation(len(plan)):
            group, rows = plan[index]
            yield own_share(group, rows, self.trainer)
