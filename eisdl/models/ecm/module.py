"""Lightning modules that train an ECM network, on the spectrum or on the parameters."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from eisdl.augment.references import References
from eisdl.augment.synthetic import Samples
from eisdl.circuits.layer import ImpedanceLayer
from eisdl.errors import EisdlError, require_choice
from eisdl.models.ecm.network import EcmNetwork
from eisdl.models.ecm.sparsity import ArcShares
from eisdl.training.data import Batch, TensorBatches
from eisdl.training.soap import Soap

_OPTIMIZERS: dict[str, Any] = {"soap": Soap, "adam": torch.optim.Adam}
_WARM_UP = 0.05


class EcmModule(LightningModule):
    def __init__(
        self,
        references: References,
        samples: Samples,
        architecture: str,
        hidden: Sequence[int],
        optimizer: str,
        lr: float,
        schedule: str,
    ) -> None:
        super().__init__()
        require_choice("model.optimizer", optimizer, _OPTIMIZERS)
        require_choice("model.schedule", schedule, ("triangle", "constant"))
        if not lr > 0:
            raise EisdlError(f"model.lr is {lr}, but must be positive.")
        self.optimizer, self.lr, self.schedule = optimizer, lr, schedule
        circuit, grid_hz = references.circuit, references.grid_hz
        kind = EcmNetwork.named(architecture)
        self.network = kind(circuit, references.limits, len(grid_hz), hidden)
        self.network.adapt(references, samples)
        self.layer = ImpedanceLayer(circuit)
        self.grid_hz: Tensor
        self.register_buffer("grid_hz", torch.tensor(grid_hz, dtype=torch.float32))

    @abstractmethod
    def loss(self, parameters: Tensor, batch: Batch) -> Tensor:
        """`parameters` are not yet ordered, so that a penalty on an arc stays with its outputs."""

    def training_step(self, batch: Batch) -> Tensor:
        return self._step("train_loss", batch)

    def validation_step(self, batch: Batch) -> Tensor:
        return self._step("val_loss", batch)

    @torch.no_grad()
    def validation_loss(self, data: TensorBatches) -> float:
        """On one batch, outside the training loop."""
        batch = next(iter(data.val_dataloader()))
        return float(self.loss(self.network.unordered(batch["real"], batch["imag"]), batch))

    def configure_optimizers(self) -> Any:
        optimizer = _OPTIMIZERS[self.optimizer](self.parameters(), lr=self.lr)
        if self.schedule == "constant":
            return optimizer
        steps = self.trainer.estimated_stepping_batches

        def triangle(step: int) -> float:
            return max(
                0.0, min((step + 1) / (_WARM_UP * steps), (1 - step / steps) / (1 - _WARM_UP))
            )

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, triangle)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def _step(self, name: str, batch: Batch) -> Tensor:
        loss = self.loss(self.network.unordered(batch["real"], batch["imag"]), batch)
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=len(batch["real"]))
        return loss


class UnsupervisedEcm(EcmModule):
    """Compares the input with the spectrum of the predicted circuit, so it needs no labels.

    The loss `residual` is the mean `residual_pct`; `mse` is the paper's squared error of min-max
    scaled parts. `l1` and `l2` weigh the penalties of `ArcShares`.
    """

    def __init__(
        self,
        references: References,
        samples: Samples,
        loss: str,
        l1: float,
        l2: float,
        **training: Any,
    ) -> None:
        super().__init__(references, samples, **training)
        require_choice("model.loss", loss, ("residual", "mse"))
        if min(l1, l2) < 0:
            raise EisdlError("model.l1 and model.l2 cannot be negative.")
        self.relative, self.l1, self.l2 = loss == "residual", l1, l2
        self.shares = ArcShares(references.circuit)
        z = samples.z_ohm
        least = 1e-6 * float(abs(z).max())
        self.spans = [max(float(part.max() - part.min()), least) for part in (z.real, z.imag)]

    def loss(self, parameters: Tensor, batch: Batch) -> Tensor:
        real, imag = self.layer(parameters, self.grid_hz)
        errors = real - batch["real"], imag - batch["imag"]
        squares = batch["real"] ** 2 + batch["imag"] ** 2
        if self.relative:
            mean_square = ((errors[0] ** 2 + errors[1] ** 2) / squares).mean(dim=1)
            loss = 100 * (mean_square + 1e-14).sqrt().mean()
        else:
            loss = ((errors[0] / self.spans[0]) ** 2 + (errors[1] / self.spans[1]) ** 2).mean()
        if (self.l1 or self.l2) and self.shares.names:
            shares = self.shares(parameters, self.grid_hz, squares)
            loss = loss + self.shares.penalty(shares, self.l1, self.l2)
        return loss


class SupervisedEcm(EcmModule):
    """The paper's baseline: the squared error of the scaled synthetic parameters."""

    def __init__(
        self, references: References, samples: Samples, loss: str, **training: Any
    ) -> None:
        super().__init__(references, samples, **training)
        require_choice("model.loss", loss, ("mse",))

    def loss(self, parameters: Tensor, batch: Batch) -> Tensor:
        normalised = self.network.normalised
        return (
            (normalised(self.network.ordered(parameters)) - normalised(batch["parameters"]))
            .square()
            .mean()
        )
