"""A data module that indexes whole batches from tensors.

For networks this small, a DataLoader that collates single samples costs more than the model.
"""

import math
from collections.abc import Iterator, Mapping

import torch
from lightning import LightningDataModule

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

    def train_dataloader(self) -> "_Shuffled":
        return _Shuffled(self)

    def val_dataloader(self) -> "_InOrder | list[Batch]":
        return [] if self.valid is None else _InOrder(self.valid, self.batch_size)


class _Shuffled:
    def __init__(self, data: TensorBatches) -> None:
        self.data = data

    def __len__(self) -> int:
        rows = _length(self.data.train)
        return math.ceil(min(self.data.epoch_size or rows, rows) / self.data.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        data, trainer = self.data, self.data.trainer
        epoch = trainer.current_epoch if trainer else 0
        rank, world = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        generator = torch.Generator().manual_seed(data.seed * 1_000_003 + epoch)
        order = torch.randperm(_length(data.train), generator=generator)[: data.epoch_size or None]
        for rows in order.tensor_split(len(self)):
            # A batch too small to give each process two rows, as batch norm needs, goes to all.
            own = rows[rank::world] if len(rows) >= 2 * world else rows
            yield {key: tensor[own] for key, tensor in data.train.items()}


class _InOrder:
    def __init__(self, tensors: Batch, batch_size: int) -> None:
        self.tensors = tensors
        self.starts = range(0, _length(tensors), batch_size)

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[Batch]:
        for start in self.starts:
            rows = slice(start, start + self.starts.step)
            yield {key: tensor[rows] for key, tensor in self.tensors.items()}


def _length(tensors: Mapping[str, torch.Tensor]) -> int:
    return len(next(iter(tensors.values())))
