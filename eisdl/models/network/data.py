"""The networks' batches. Every training batch is varied afresh."""

from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from eisdl.models.network.channels import Channels
from eisdl.training.data import Batch, Loader, TensorBatches
from eisdl.training.splits import Rows, Split

# Each network is validated on at most this many spectra after an epoch, and on all in the end.
VALIDATION_ROWS = 256
# More would leave the processor's cache.
BATCHES_AT_ONCE = 8


class Examples:
    """Z′ and Z″ (N, F), the inputs (N, L), and `truth`, which `NetworkLoss` describes.

    In training `augment` varies the spectra, and each channel gets `noise`, in standard deviations.
    """

    def __init__(
        self,
        channels: Channels,
        *tensors: Tensor,
        augment: Callable[..., tuple[Tensor, Tensor]],
        noise: float,
    ) -> None:
        self.channels, self.augment, self.noise = channels.in_float32(), augment, noise
        self.real, self.imag, self.labels, self.truth = (tensor.float() for tensor in tensors)

    @torch.no_grad()
    def batches(self, rows: list[Tensor], *, varied: bool) -> list[Batch]:
        """For each (batch, members) of rows: `x` (batch, members, channels, …), and the `truth`,
        `real` and `imag` that go with it. One call for several costs less.
        """
        pairs = [(self.real[own.flatten()], self.imag[own.flatten()]) for own in rows]
        if varied:
            pairs = [self.augment(*pair, self.channels.frequency_hz) for pair in pairs]
        every, (real, imag) = torch.cat(rows), map(torch.cat, zip(*pairs, strict=True))
        x = self.channels(real, imag, self.labels[every.flatten()])
        self.channels.input.require_finite(x.sum())
        if varied and self.noise:
            x = x.add(torch.randn_like(x), alpha=self.noise)
        made = {"x": x, "truth": self.truth[every.flatten()], "real": real, "imag": imag}
        sizes = [len(own) for own in rows]
        parts = (tensor.unflatten(0, every.shape).split(sizes) for tensor in made.values())
        return [dict(zip(made, one, strict=True)) for one in zip(*parts, strict=True)]


class MemberBatches(TensorBatches):
    """Each member trains on the kept rows of its split, and is validated on the held ones.

    With no `epoch_size`, an epoch is one pass over the largest of the kept sets.
    """

    def __init__(
        self,
        examples: Examples,
        splits: list[Split],
        batch_size: int,
        epoch_size: int | None,
        seed: int,
    ) -> None:
        rng = np.random.default_rng(seed)
        kept, held = [split.kept for split in splits], [split.held for split in splits]
        train = _side_by_side(kept, max(epoch_size or 0, *map(len, kept)), rng)
        valid = _side_by_side(held, min(VALIDATION_ROWS, max(map(len, held))), rng)
        super().__init__({"rows": train}, None, batch_size, seed, epoch_size)
        self.examples, self.rows_at_once = examples, examples.channels.rows_at_once // len(splits)
        parts = valid.split(max(self.rows_at_once, 1))
        self.validation = [examples.batches([rows], varied=False)[0] for rows in parts]

    def val_dataloader(self) -> Loader:
        return Loader(self.validation.__iter__, len(self.validation))

    def _epoch(self) -> Iterator[Batch]:
        rows = [batch["rows"] for batch in super()._epoch()]
        count = min(max(self.rows_at_once // self.batch_size, 1), BATCHES_AT_ONCE)
        for first in range(0, len(rows), count):
            yield from self.examples.batches(rows[first : first + count], varied=True)


def _side_by_side(members: list[Rows], count: int, rng: np.random.Generator) -> Tensor:
    """(count, members) rows: each member's own, shuffled, and repeated or cut to that count."""
    columns = [np.resize(rng.permutation(rows), count) for rows in members]
    return torch.from_numpy(np.column_stack(columns))
