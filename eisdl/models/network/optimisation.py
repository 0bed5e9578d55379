"""The optimiser and the scheduler, from Hydra configs or from functions."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from hydra.utils import instantiate
from torch import nn
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import CosineAnnealingLR, LRScheduler

from eisdl.errors import EisdlError

# A config with a `_target_`, or a function such as `partial(torch.optim.SGD, lr=0.1)`.
Factory = Mapping[str, Any] | Callable[..., Any]
# As in configs/optimizer/adamw.yaml.
ADAMW: dict[str, Any] = {"lr": 1e-2, "weight_decay": 0.05, "foreach": True}


@dataclass(frozen=True)
class Optimisation:
    """None stands for the default: AdamW, and a cosine that ends with the last epoch."""

    optimizer: Factory | None = None
    scheduler: Factory | None = None

    def configure(self, weights: Iterable[nn.Parameter], epochs: int) -> dict[str, Any]:
        """What Lightning's `configure_optimizers` returns."""
        if self.optimizer is None:
            optimizer = AdamW(weights, **ADAMW)
        else:
            optimizer = _build("optimizer", self.optimizer, weights, Optimizer)
        if self.scheduler is None:
            scheduler = CosineAnnealingLR(optimizer, epochs)
        else:
            scheduler = _build("scheduler", self.scheduler, optimizer, LRScheduler)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "monitor": "val_loss"},
        }


def _build(name: str, factory: Factory, argument: Any, kind: type) -> Any:
    try:
        if isinstance(factory, Mapping):
            built = instantiate(factory, _partial_=True, _convert_="all")(argument)
        else:
            built = factory(argument)
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        raise EisdlError(
            f"The {name} cannot be built: {cause}. Its config must name a torch {kind.__name__} "
            "in _target_, and list that class's options."
        ) from error
    if not isinstance(built, kind):
        raise EisdlError(
            f"The {name} is a {type(built).__name__}, but must be a torch {kind.__name__}."
        )
    return built
