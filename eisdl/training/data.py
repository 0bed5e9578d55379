"""A data module that indexes whole batches from tensors.

For networks this small, a DataLoader that collates single samples costs more than the model.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import torch
from lightning import LightningDataModule, Trainer

from eisdl.errors import EisdlError

Batch = dict[str, torch.Tensor]


class TensorBatches(LightningDataModule):
    """Batches as dicts with the keys of `train`, whose tensors share their first dimension.

    The order depends only on `seed` and the epoch, so a resumed run sees the same batches. Their
    sizes differ by at most one and never exceed `batch_size`. DDP processes share out each
    training batch, and each sees all of `valid`, so both match a single process. With
    `epoch_size`, each epoch draws at most that many of the rows.
    """

    def __init__(
        self,
        train: Mapping[str, torch.Tensor],
        valid: Mapping[str, torch.Tensor] | None,
        batch_size: int,
        seed: int,
        epoch_size: int | None = None,
    ) -> None:
        super().__init__()
        if type(batch_size) is not int or batch_size < 1:
            raise EisdlError(f"The batch size is {batch_size}, but must be at least 1.")
        if not _length(train):
            raise EisdlError("There is nothing to train on: the training set is empty.")
        self.train = dict(train)
        self.valid = dict(valid) if valid and _length(valid) else None
        self.batch_size = batch_size
        self.seed = seed
        self.epoch_size = epoch_size

    def train_dataloader(self) -> "Loader":
        rows = _length(self.train)
        return Loader(self._epoch, math.ceil(min(self.epoch_size or rows, rows) / self.batch_size))

    def val_dataloader(self) -> "Loader | list[Batch]":
        if self.valid is None:
            return []
        parts = (tensor.split(self.batch_size) for tensor in self.valid.values())
        batches = [dict(zip(self.valid, one, strict=True)) for one in zip(*parts, strict=True)]
        return Loader(batches.__iter__, len(batches))

    def _epoch(self) -> Iterator[Batch]:
        epoch = self.trainer.current_epoch if self.trainer else 0
        generator = torch.Generator().manual_seed(self.seed * 1_000_003 + epoch)
        order = torch.randperm(_length(self.train), generator=generator)[: self.epoch_size or None]
        for rows in order.tensor_split(len(self.train_dataloader())):
            yield own_share(self.train, rows, self.trainer)


@dataclass(frozen=True)
class Loader:
    """One epoch's batches. Lightning would take a plain list for several loaders."""

    batches: Callable[[], Iterator[Batch]]
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Batch]:
        return self.batches()


def own_share(tensors: Batch, rows: torch.Tensor, trainer: Trainer | None) -> Batch:
    """This DDP process's part of the batch of these rows."""
    # A batch too small to give each process two rows, as batch norm needs, goes to all.
    if trainer and len(rows) >= 2 * trainer.world_size:
        rows = rows[trainer.global_rank :: trainer.world_size]
    return {key: tensor[rows] for key, tensor in tensors.items()}


def _length(tensors: Mapping[str, torch.Tensor]) -> int:
    return len(next(iter(tensors.values())))
