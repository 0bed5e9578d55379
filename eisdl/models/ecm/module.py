"""Lightning modules that train an ECM network, on the spectrum or on the parameters."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from eisdl.augment.references import References
from eisdl.augment.synthetic import Samples
from eisdl.augment.transforms import Transform
from eisdl.circuits.physics_loss import Kind, PhysicsLoss, Prior, spans_of
from eisdl.circuits.points import Points
from eisdl.errors import EisdlError
from eisdl.models.ecm.architectures import build_network
from eisdl.models.ecm.data import prior_penalty, sweeps_of
from eisdl.models.ecm.network import Attempt
from eisdl.networks.architecture import Architecture
from eisdl.networks.calling import Loss
from eisdl.options import Size
from eisdl.spectra import Spectra
from eisdl.training.data import Batch, TensorBatches
from eisdl.training.module import TrainingModule

_COOLDOWN_EPOCHS = 2
# The weights of a network's earlier answers and of its choice of family, beside its last answer.
_DRAFTS = 0.2
_ROUTING = 0.1


class EcmModule(TrainingModule):
    """`physics` scores the network's drafts, and a subclass's `loss` its last answer.

    A task may set `augment`, which varies each training batch, and call `use_loss`.
    """

    grid_hz: Tensor
    prior_slopes: Tensor | None

    def __init__(
        self,
        references: References,
        samples: Samples,
        architecture: str = "whitened",
        hidden: list[int] | None = None,
        plain: Architecture | None = None,
        enough_pct: Size | None = None,
    ) -> None:
        super().__init__()
        self.enough_pct = enough_pct
        self.augment: Transform | None = None
        self.own_loss: Loss | None = None
        # The step at which the residual was small enough. The rate then falls to zero.
        self.cooldown_from: int | None = None
        self._validation_pct: list[Tensor] = []
        circuit, grid_hz = references.circuit, references.grid_hz
        shape = circuit, references.limits, len(grid_hz)
        self.network = build_network(architecture, *shape, hidden or [], plain)
        self.network.adapt(references, samples)
        self.has_families = references.prior is None
        self.usual_pct = float(np.median(samples.floors_pct(references, 1000)))
        self.physics = PhysicsLoss(circuit, usual_pct=self.usual_pct)
        self.register_buffer("grid_hz", torch.tensor(grid_hz, dtype=torch.float32))
        penalty = prior_penalty(references, Spectra.from_arrays(grid_hz, references.z_ohm))
        slopes = None if penalty is None else torch.tensor(penalty.slopes[0], dtype=torch.float32)
        self.register_buffer("prior_slopes", slopes, persistent=False)

    @abstractmethod
    def loss(self, parameters: Tensor, batch: Batch) -> Tensor:
        """`parameters` are not yet ordered, so that a penalty on an arc stays with its outputs."""

    def use_loss(self, loss: Loss, samples: Samples) -> None:
        """Take `loss=` in place of the built-in one."""
        self.own_loss = loss

    def draft_loss(self, parameters: Tensor, errors: Tensor, batch: Batch) -> Tensor:
        return self.physics.log_residual(parameters, errors, self.points(batch), self.prior(batch))

    def training_loss(self, batch: Batch) -> Tensor:
        if self.augment is not None:
            real, imag = self.augment(batch["real"], batch["imag"], self.grid_hz)
            batch = batch | {"real": real, "imag": imag}
        attempt = self._attempt(batch, batch["reference"])
        loss = self.loss(attempt.parameters, batch)
        for parameters, errors in attempt.drafts:
            loss = loss + _DRAFTS * self.draft_loss(parameters, errors, batch)
        if attempt.routing is not None:
            loss = loss + _ROUTING * self.physics.scale_pct * attempt.routing
        return loss

    def validation_scores(self, batch: Batch) -> dict[str, Tensor]:
        parameters, points = self._attempt(batch).parameters, self.points(batch)
        self._validation_pct.append(points.residual_pct(self.network.errors(parameters, points)))
        return {"loss": self.loss(parameters, batch)}

    def points(self, batch: Batch) -> Points:
        return sweeps_of(batch) or Points.on_grid(self.grid_hz, batch["real"], batch["imag"])

    def prior(self, batch: Batch) -> Prior | None:
        if self.prior_slopes is None:
            return None
        return Prior(self.prior_slopes, batch["prior_targets"], batch["prior_power"])

    def on_train_epoch_start(self) -> None:
        under_way = self.current_epoch >= (self.trainer.max_epochs or 0) / 4
        self.network.may_change_family = self.has_families and under_way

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
        configured = super().configure_optimizers()
        scheduler = configured["lr_scheduler"]["scheduler"]
        if isinstance(scheduler, LambdaLR) and self.optimisation.interval == "step":
            [share] = scheduler.lr_lambdas
            scheduler.lr_lambdas = [lambda step: share(step) * max(1 - self._cooled(step), 0)]
        else:
            # Only a rate that is a function of the step has a fall to bring forward.
            self.enough_pct = None
        return configured

    def _cooled(self, step: int) -> float:
        """The share of the cooldown that has passed."""
        if self.cooldown_from is None:
            return 0.0
        steps = math.ceil(self.trainer.num_training_batches / self.trainer.accumulate_grad_batches)
        return (step - self.cooldown_from) / (_COOLDOWN_EPOCHS * steps)

    def _attempt(self, batch: Batch, reference: Tensor | None = None) -> Attempt:
        return self.network.attempt(batch["real"], batch["imag"], sweeps_of(batch), reference)


class UnsupervisedEcm(EcmModule):
    """Its loss is `PhysicsLoss`, of the kind `loss` and with the penalties `l1` and `l2`."""

    # What a user's loss gives for an error of 1%. It is divided by that, since one in ohms may be
    # too small for an optimiser to notice.
    own_unit = 1.0

    def __init__(
        self,
        references: References,
        samples: Samples,
        loss: Kind,
        l1: Size,
        l2: Size,
        **training: Any,
    ) -> None:
        # A penalty switches an arc off for the whole batch, so each must keep one meaning.
        super().__init__(replace(references, one_family=bool(l1)), samples, **training)
        if l1 or l2:
            # A small residual does not say that the spare arcs are off yet.
            self.enough_pct = None
        spans_ohm = spans_of(samples.z_ohm.real, samples.z_ohm.imag)
        self.physics = PhysicsLoss(
            references.circuit, loss, l1=l1, l2=l2, usual_pct=self.usual_pct, spans_ohm=spans_ohm
        )

    def use_loss(self, loss: Loss, samples: Samples) -> None:
        if self.physics.l1 or self.physics.l2 or self.physics.kind != "log_residual":
            raise EisdlError("loss= takes the place of model.loss, l1 and l2. Give only one kind.")
        z = torch.tensor(np.stack([samples.z_ohm.real, samples.z_ohm.imag], axis=1)[:256]).float()
        off = z * (1 + 0.01 * torch.arange(z.numel()).sin().reshape(z.shape))
        self.own_loss, self.own_unit = loss, abs(loss(off.requires_grad_(), z).item()) or 1.0

    def draft_loss(self, parameters: Tensor, errors: Tensor, batch: Batch) -> Tensor:
        if self.own_loss is None:
            return super().draft_loss(parameters, errors, batch)
        return self.loss(parameters, batch)

    def loss(self, parameters: Tensor, batch: Batch) -> Tensor:
        if self.own_loss is not None:
            fitted = torch.stack(self.physics.layer(parameters, self.grid_hz), dim=1)
            measured = torch.stack([batch["real"], batch["imag"]], dim=1)
            return self.own_loss(fitted, measured) / self.own_unit
        return self.physics.at_points(parameters, self.points(batch), self.prior(batch))


class SupervisedEcm(EcmModule):
    """The paper's baseline: the squared error of the scaled synthetic parameters."""

    def __init__(
        self, references: References, samples: Samples, loss: Literal["mse"], **training: Any
    ) -> None:
        super().__init__(references, samples, **training)

    def loss(self, parameters: Tensor, batch: Batch) -> Tensor:
        network = self.network
        found, true = map(network.normalised, (network.ordered(parameters), batch["parameters"]))
        return self.own_loss(found, true) if self.own_loss else (found - true).square().mean()
