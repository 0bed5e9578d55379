"""The networks' batches. Every training batch is measured afresh in simulation."""

import copy
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from eisdl.circuits.layer import ImpedanceLayer
from eisdl.models.network.channels import Channels
from eisdl.training.data import Batch, Loader, TensorBatches
from eisdl.training.splits import Rows, Split

# At variation 1, another fixture differs by these shares: of the least |Z| in its resistance, and
# of |Z| at the top frequency in its leads' reactance.
CONTACTS, LEADS = 0.01, 0.01
# Each network is validated on at most this many spectra after an epoch, and on all in the end.
VALIDATION_ROWS = 256
# Batches are made this many at a time, since the number of operations sets their cost.
BATCHES_AT_ONCE = 8


class Examples:
    """Z′ and Z″ (N, F) on `grid_hz`, the inputs (N, L), and `truth`, which `LabelLoss` describes.

    In training the impedance layer adds other contacts and leads to each spectrum, and each channel
    gets `noise`, in standard deviations.
    """

    def __init__(
        self, channels: Channels, grid_hz: Tensor, *tensors: Tensor, variation: float, noise: float
    ) -> None:
        self.channels, self.grid_hz = copy.deepcopy(channels).float(), grid_hz.float()
        self.real, self.imag, self.labels, self.truth = (tensor.float() for tensor in tensors)
        modulus_ohm = torch.hypot(self.real, self.imag).median(dim=0).values
        inductance = LEADS * modulus_ohm[-1] / (2 * math.pi * self.grid_hz[-1])
        # The standard deviations of R0 and L0 between fixtures.
        self.fixture = variation * torch.stack([CONTACTS * modulus_ohm.min(), inductance])
        self.layer, self.noise = ImpedanceLayer("R0-L0"), noise

    def batch(self, rows: Tensor, *, varied: bool) -> Batch:
        """For (batch, members) rows: `x` (batch, members, channels, points), and their `truth`."""
        flat = rows.flatten()
        real, imag = self.real[flat], self.imag[flat]
        if varied:
            added = self.layer(torch.randn(len(flat), 2) * self.fixture, self.grid_hz)
            real, imag = real + added[0], imag + added[1]
        x = self.channels(real, imag, self.labels[flat]).unflatten(0, rows.shape)
        return {
            "x": x + self.noise * torch.randn_like(x) if varied else x,
            "truth": self.truth[rows],
        }


class MemberBatches(TensorBatches):
    """Each member trains on the kept rows of its split, and is validated on the held ones."""

    def __init__(
        self, examples: Examples, splits: list[Split], batch_size: int, epoch_size: int, seed: int
    ) -> None:
        rng = np.random.default_rng(seed)
        kept, held = [split.kept for split in splits], [split.held for split in splits]
        train = _side_by_side(kept, max(epoch_size, *map(len, kept)), rng)
        valid = _side_by_side(held, min(VALIDATION_ROWS, max(map(len, held))), rng)
        validation = examples.batch(valid, varied=False)
        super().__init__({"rows": train}, validation, batch_size, seed, epoch_size)
        self.examples = examples

    def val_dataloader(self) -> Loader:
        """One batch, which costs least."""
        return Loader([self.valid or {}].__iter__, 1)

    def _epoch(self) -> Iterator[Batch]:
        rows = [batch["rows"] for batch in super()._epoch()]
        for first in range(0, len(rows), BATCHES_AT_ONCE):
            some = rows[first : first + BATCHES_AT_ONCE]
            made = self.examples.batch(torch.cat(some), varied=True)
            x, truth = (tensor.split(list(map(len, some))) for tensor in made.values())
            yield from ({"x": own, "truth": wanted} for own, wanted in zip(x, truth, strict=True))


def _side_by_side(members: list[Rows], count: int, rng: np.random.Generator) -> Tensor:
    """(count, members) rows: each member's own, shuffled, and repeated or cut to that count."""
    columns = [np.resize(rng.permutation(rows), count) for rows in members]
    return torch.from_numpy(np.column_stack(columns))
