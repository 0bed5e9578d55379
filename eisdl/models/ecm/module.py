"""Lightning modules that train an ECM network, on the spectrum or on the parameters."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from eisdl.augment.references import References
from eisdl.augment.synthetic import Samples
from eisdl.errors import EisdlError, require_choice
from eisdl.models.ecm.architectures import build_network
from eisdl.models.ecm.data import sweeps_of
from eisdl.models.ecm.network import Attempt
from eisdl.models.ecm.prior_factor import PriorFactor
from eisdl.models.ecm.sparsity import ArcShares
from eisdl.models.ecm.sweeps import Sweeps
from eisdl.networks.architecture import Architecture
from eisdl.training.data import Batch, TensorBatches
from eisdl.training.soap import Soap

_OPTIMIZERS: dict[str, Any] = {"soap": Soap, "adam": torch.optim.Adam}
_WARM_UP = 0.05
_COOLDOWN_EPOCHS = 2
# The weights of a network's earlier answers and of its choice of family, beside its last answer.
_DRAFTS = 0.2
_ROUTING = 0.1
# Residuals well under this many percent count alike.
_NEGLIGIBLE_PCT = 0.05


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
        plain: Architecture | None = None,
        enough_pct: float | None = None,
    ) -> None:
        super().__init__()
        require_choice("model.optimizer", optimizer, _OPTIMIZERS)
        require_choice("model.schedule", schedule, ("triangle", "constant"))
        if not lr > 0:
            raise EisdlError(f"model.lr is {lr}, but must be positive.")
        if enough_pct is not None and not enough_pct >= 0:
            raise EisdlError(f"model.enough_pct is {enough_pct}, but cannot be negative.")
        self.optimizer, self.lr, self.schedule = optimizer, lr, schedule
        # A constant rate has no fall to bring forward.
        self.enough_pct = enough_pct if schedule == "triangle" else None
        # The step at which the residual was small enough. The rate then falls to zero.
        self.cooldown_from: int | None = None
        self._validation_pct: list[Tensor] = []
        circuit, grid_hz = references.circuit, references.grid_hz
        shape = circuit, references.limits, len(grid_hz)
        self.network = build_network(architecture, *shape, hidden, plain)
        self.network.adapt(references, samples)
        self.prior_factor = PriorFactor(references)
        self.has_families = references.prior is None
        self.usual_pct = float(np.median(samples.floors_pct(references, 1000))) + _NEGLIGIBLE_PCT
        self.grid_hz: Tensor
        self.register_buffer("grid_hz", torch.tensor(grid_hz, dtype=torch.float32))

    @abstractmethod
    def loss(self, parameters: Tensor, batch: Batch) -> Tensor:
        """`parameters` are not yet ordered, so that a penalty on an arc stays with its outputs."""

    def relative_loss(
        self, parameters: Tensor, errors: Tensor, batch: Batch, penalty_pct: Tensor | float = 0.0
    ) -> Tensor:
        """The mean log residual, scaled to move point for point with a usual spectrum's.

        A penalty joins the residual inside the logarithm. Outside it, it would outweigh the fit
        while that is still poor, and could switch off every arc.
        """
        residual_pct = self.sweeps(batch).residual_pct(errors)
        residual_pct = residual_pct * self.prior_factor(parameters, batch).sqrt() + penalty_pct
        return self.usual_pct * (residual_pct / _NEGLIGIBLE_PCT).log1p().mean()

    def sweeps(self, batch: Batch) -> Sweeps:
        return sweeps_of(batch) or Sweeps.on_grid(self.grid_hz, batch["real"], batch["imag"])

    def on_train_epoch_start(self) -> None:
        under_way = self.current_epoch >= (self.trainer.max_epochs or 0) / 4
        self.network.may_change_family = self.has_families and under_way

    def training_step(self, batch: Batch) -> Tensor:
        attempt = self._attempt(batch, batch["reference"])
        loss = self._logged("train_loss", attempt, batch)
        for parameters, errors in attempt.drafts:
            loss = loss + _DRAFTS * self.relative_loss(parameters, errors, batch)
        if attempt.routing is not None:
            loss = loss + _ROUTING * self.usual_pct * attempt.routing
        return loss

    def validation_step(self, batch: Batch) -> Tensor:
        attempt, sweeps = self._attempt(batch), self.sweeps(batch)
        errors = self.network.errors(attempt.parameters, sweeps)
        self._validation_pct.append(sweeps.residual_pct(errors))
        return self._logged("val_loss", attempt, batch)

    def on_validation_epoch_end(self) -> None:
        median_pct = float(torch.cat(self._validation_pct).median())
        self._validation_pct.clear()
        if self.cooldown_from is not None or not self.enough_pct or self.global_step == 0:
            return
        last_epoch = self.current_epoch + 1 + _COOLDOWN_EPOCHS
        may_end = (self.trainer.min_epochs or 0) <= last_epoch
        may_end &= (self.trainer.min_steps or 0) <= self.global_step
        if median_pct < self.enough_pct and may_end:
            self.cooldown_from = self.global_step

    def on_train_epoch_end(self) -> None:
        self.trainer.should_stop |= self._cooled(self.global_step) >= 1

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["cooldown_from"] = self.cooldown_from

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.cooldown_from = checkpoint.get("cooldown_from")

    @torch.no_grad()
    def validation_loss(self, data: TensorBatches) -> float:
        """On one batch, outside the training loop."""
        batch = next(iter(data.val_dataloader()))
        return float(self.loss(self._attempt(batch).parameters, batch))

    def configure_optimizers(self) -> Any:
        optimizer = _OPTIMIZERS[self.optimizer](self.parameters(), lr=self.lr)
        if self.schedule == "constant":
            return optimizer
        steps = self.trainer.estimated_stepping_batches

        def triangle(step: int) -> float:
            share = min((step + 1) / (_WARM_UP * steps), (1 - step / steps) / (1 - _WARM_UP))
            share *= 1 - self._cooled(step)
            return max(0.0, share)

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, triangle)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    def _cooled(self, step: int) -> float:
        """The share of the cooldown that has passed."""
        if self.cooldown_from is None:
            return 0.0
        steps = math.ceil(self.trainer.num_training_batches / self.trainer.accumulate_grad_batches)
        return (step - self.cooldown_from) / (_COOLDOWN_EPOCHS * steps)

    def _attempt(self, batch: Batch, reference: Tensor | None = None) -> Attempt:
        return self.network.attempt(batch["real"], batch["imag"], sweeps_of(batch), reference)

    def _logged(self, name: str, attempt: Attempt, batch: Batch) -> Tensor:
        loss = self.loss(attempt.parameters, batch)
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=len(batch["real"]))
        return loss


class UnsupervisedEcm(EcmModule):
    """Compares the input with the spectrum of the predicted circuit, so it needs no labels.

    The loss `residual` is the mean `residual_pct`. `log_residual` is the mean of its logarithm, so
    that each spectrum counts against its own floor. `mse` is the paper's squared error of min-max
    scaled parts. `l1` and `l2` weigh the penalties of `ArcShares`. A prior multiplies each
    spectrum's squared error by its `PriorFactor`, as it does in the solver.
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
        # A penalty switches an arc off for the whole batch, so each must keep one meaning.
        super().__init__(replace(references, one_family=bool(l1)), samples, **training)
        require_choice("model.loss", loss, ("log_residual", "residual", "mse"))
        if min(l1, l2) < 0:
            raise EisdlError("model.l1 and model.l2 cannot be negative.")
        self.kind, self.l1, self.l2 = loss, l1, l2
        if l1 or l2:
            # A small residual does not say that the spare arcs are off yet.
            self.enough_pct = None
        self.shares = ArcShares(references.circuit)
        z = samples.z_ohm
        least = 1e-6 * float(abs(z).max())
        self.spans = [max(float(part.max() - part.min()), least) for part in (z.real, z.imag)]

    def loss(self, parameters: Tensor, batch: Batch) -> Tensor:
        squares = batch["real"] ** 2 + batch["imag"] ** 2
        penalty: Tensor | float = 0.0
        if (self.l1 or self.l2) and self.shares.names:
            shares = self.shares(parameters, self.grid_hz, squares)
            penalty = self.shares.penalty(shares, self.l1, self.l2)
        if self.kind == "log_residual":
            errors = self.network.errors(parameters, self.sweeps(batch))
            return self.relative_loss(parameters, errors, batch, penalty)
        real, imag = self.network.layer(parameters, self.grid_hz)
        real_gap, imag_gap = real - batch["real"], imag - batch["imag"]
        factor = self.prior_factor(parameters, batch)
        mean_square = ((real_gap**2 + imag_gap**2) / squares).mean(dim=1)
        residual_pct = 100 * (factor * mean_square + 1e-14).sqrt().mean()
        if self.kind == "residual":
            return residual_pct + penalty
        scaled = (real_gap / self.spans[0]) ** 2 + (imag_gap / self.spans[1]) ** 2
        mse = (factor[:, None] * scaled).mean()
        # The penalty is in points of the residual. The MSE goes as its square, so has this slope.
        return mse + (2 * mse / residual_pct).detach() * penalty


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
