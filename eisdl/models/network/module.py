"""The Lightning module: a network for each inner fold, trained side by side."""

import copy
import math
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, smooth_l1_loss

from eisdl.circuits.layer import ImpedanceLayer, full_precision
from eisdl.models.network.channels import Channels
from eisdl.models.network.optimisation import Optimisation
from eisdl.models.state.features import Fitted
from eisdl.training.data import Batch

# At variation 1, another fixture differs by these shares: of the least |Z| in its resistance, and
# of |Z| at the top frequency in its leads' reactance.
CONTACTS, LEADS = 0.01, 0.01


def fixture_spread(grid_hz: Tensor, modulus_ohm: Tensor) -> Tensor:
    """(2,) the standard deviations of R0 and L0 between fixtures, from a usual |Z| (F,)."""
    inductance = LEADS * modulus_ohm[-1] / (2 * math.pi * grid_hz[-1])
    return torch.stack([CONTACTS * modulus_ohm.min(), inductance])


class Examples(Fitted):
    """Z′ and Z″ (N, F) on `grid_hz`, the inputs (N, L), and what to learn from them.

    `truth` is a standardised label (N, 1), or probabilities (N, levels).
    """

    grid_hz: Tensor
    real: Tensor
    imag: Tensor
    labels: Tensor
    truth: Tensor

    def __init__(self, **tensors: Tensor) -> None:
        super().__init__()
        for name, tensor in tensors.items():
            # They follow the module to its device, and stay out of its checkpoints.
            self.register_buffer(name, tensor.float(), persistent=False)


class NetworkModule(LightningModule):
    """`batch["rows"]` is (batch, members): each member's own rows of `examples`.

    Every batch is measured afresh in simulation: the impedance layer adds other contacts and leads
    to each spectrum, and each channel gets `noise`, in standard deviations. `best` holds the
    members of the last epoch whose `val_loss` was at most (1 + `tolerance`) × `best_loss`, the
    lowest so far. That was `stale` epochs ago.
    """

    fixture: Tensor
    best_loss: Tensor
    stale: Tensor

    def __init__(
        self,
        members: nn.ModuleList,
        channels: Channels,
        examples: Examples,
        optimisation: Optimisation,
        *,
        variation: float,
        noise: float,
        patience: int | None,
        tolerance: float,
    ) -> None:
        super().__init__()
        self.members, self.best = members, copy.deepcopy(members).requires_grad_(False)
        self.channels, self.examples = copy.deepcopy(channels).float(), examples
        self.layer = ImpedanceLayer("R0-L0")
        modulus_ohm = torch.hypot(examples.real, examples.imag).median(dim=0).values
        self.register_buffer("fixture", variation * fixture_spread(examples.grid_hz, modulus_ohm))
        self.register_buffer("best_loss", torch.tensor(math.inf))
        self.register_buffer("stale", torch.tensor(0))
        self.optimisation, self.noise = optimisation, noise
        self.patience, self.tolerance = patience, tolerance

    def training_step(self, batch: Batch, index: int) -> Tensor:
        rows = batch["rows"].T
        draws = torch.randn(rows.numel(), 2, device=rows.device) * self.fixture
        x = self._read(rows, *self.layer(draws, self.examples.grid_hz))
        loss = self._loss(x + self.noise * torch.randn_like(x), rows)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=rows.shape[1])
        # Each member then has the gradient that it would have alone.
        return loss * len(self.members)

    def validation_step(self, batch: Batch, index: int) -> None:
        rows = batch["rows"].T
        loss = self._loss(self._read(rows, 0.0, 0.0), rows)
        self.log("val_loss", loss, batch_size=rows.shape[1])

    def on_validation_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        loss = self.trainer.callback_metrics["val_loss"]
        good = float(loss) <= (1 + self.tolerance) * float(self.best_loss)
        if self.patience is None or self.trainer.strategy.broadcast(good):
            self.best.load_state_dict(self.members.state_dict())
            self.best_loss.clamp_(max=float(loss))
            self.stale.zero_()
        else:
            self.stale += 1
            self.trainer.should_stop |= int(self.stale) >= self.patience

    def configure_optimizers(self) -> Any:
        return self.optimisation.configure(self.members.parameters(), self.trainer.max_epochs or 1)

    def kept(self) -> nn.ModuleList:
        """The best members, or the last ones if the trainer never validated."""
        return self.best if self.best_loss.isfinite() else self.members

    def _read(self, rows: Tensor, real: Tensor | float, imag: Tensor | float) -> Tensor:
        """(members, batch, channels, points), with these impedances added."""
        examples, flat = self.examples, rows.flatten()
        real, imag = examples.real[flat] + real, examples.imag[flat] + imag
        # The steps are small differences of large terms, which half precision would lose.
        with full_precision(self.device):
            return self.channels(real, imag, examples.labels[flat]).unflatten(0, rows.shape)

    def _loss(self, x: Tensor, rows: Tensor) -> Tensor:
        pairs = zip(self.members, x, strict=True)
        outputs = torch.cat([member(own.clone()) for member, own in pairs]).float()
        truth = self.examples.truth[rows.flatten()]
        if truth.shape[1] == 1:
            return smooth_l1_loss(outputs, truth, beta=0.1)
        return cross_entropy(outputs, truth)
