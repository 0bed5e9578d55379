"""The optimiser and the scheduler that `optimizer=` and `scheduler=` name."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal, Self

from lightning import Trainer
from omegaconf import DictConfig
from torch.optim import Adam, AdamW, Optimizer
from torch.optim.lr_scheduler import ConstantLR, LRScheduler, ReduceLROnPlateau

from eisdl.errors import EisdlError
from eisdl.options import Size, check
from eisdl.training.settings import build, called

# A scheduler's option of one of these names, if it is null, gets the length of the fit.
_LENGTHS = ("total_steps", "T_max", "total_iters")


@dataclass(frozen=True)
class Optimisation:
    """The scheduler steps once an `interval`. One that waits for a plateau watches `monitor`."""

    optimizer: "partial[Any]" = field(default_factory=lambda: partial(AdamW))
    scheduler: "partial[Any]" = field(default_factory=lambda: partial(ConstantLR, factor=1.0))
    interval: str = "epoch"
    monitor: str = "val_loss"

    @classmethod
    def from_config(cls, cfg: DictConfig) -> Self:
        own: dict[str, Any] = {}
        if cfg.get("optimizer"):
            own["optimizer"] = build(cfg, "optimizer")
            check("optimizer.lr", cfg.optimizer.get("lr", 0), Size)
        if cfg.get("scheduler"):
            own |= {k: cfg.scheduler[k] for k in ("interval", "monitor") if k in cfg.scheduler}
            check("scheduler.interval", own.get("interval", "epoch"), Literal["epoch", "step"])
            own["scheduler"] = build(cfg, "scheduler", without=list(own))
        return cls(**own)

    def optimizer_for(self, weights: Iterable[Any], *, may_fuse: bool) -> Optimizer:
        given = self.optimizer.keywords
        unchosen = given.get("fused") is None and given.get("foreach") is None
        # One kernel for all the weights is several times faster on networks this small.
        fuses = may_fuse and unchosen and self.optimizer.func in (Adam, AdamW)
        options = {"fused": True} if fuses else {}
        return called("optimizer", Optimizer, self.optimizer, weights, **options)

    def schedule(self, optimizer: Optimizer, trainer: Trainer) -> dict[str, Any]:
        """The scheduler, as Lightning's `lr_scheduler`."""
        given, by_step = self.scheduler.keywords, self.interval == "step"
        length = trainer.estimated_stepping_batches if by_step else trainer.max_epochs
        lengths = {key: max(length or 1, 1) for key in _LENGTHS if given.get(key, 0) is None}
        scheduler = called("scheduler", LRScheduler, self.scheduler, optimizer, **lengths)
        schedule = {"scheduler": scheduler, "interval": self.interval}
        if not isinstance(scheduler, ReduceLROnPlateau):
            return schedule
        if by_step:
            raise EisdlError("A plateau shows only between epochs. Set scheduler.interval=epoch.")
        if not self.monitor.startswith("val_"):
            return schedule | {"monitor": self.monitor}
        data: Any = getattr(trainer, "datamodule", None)
        if not trainer.limit_val_batches or (data and not len(data.val_dataloader())):
            return schedule | {"monitor": "train_loss"}
        every = trainer.check_val_every_n_epoch or 1
        return schedule | {"monitor": self.monitor, "frequency": every}
