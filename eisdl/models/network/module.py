"""The Lightning module: a network for each inner fold, trained side by side."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from eisdl.circuits.layer import ImpedanceLayer, full_precision
from eisdl.models.network.channels import Channels
from eisdl.models.network.side_by_side import at_once, can_run_at_once, in_turn
from eisdl.supervised.head import Fitted, LabelLoss
from eisdl.training.data import Batch
from eisdl.training.module import TrainingModule

# At variation 1, another fixture differs by these shares: of the least |Z| in its resistance, and
# of |Z| at the top frequency in its leads' reactance.
CONTACTS, LEADS = 0.01, 0.01


def fixture_spread(grid_hz: Tensor, modulus_ohm: Tensor) -> Tensor:
    """(2,) the standard deviations of R0 and L0 between fixtures, from a usual |Z| (F,)."""
    inductance = LEADS * modulus_ohm[-1] / (2 * math.pi * grid_hz[-1])
    return torch.stack([CONTACTS * modulus_ohm.min(), inductance])


class TrainingSpectra(Fitted):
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


class NetworkModule(TrainingModule):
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
        examples: TrainingSpectra,
        loss: LabelLoss,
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
        self.loss, self.noise = loss, noise
        together = can_run_at_once(members, channels.count, channels.points)
        self._run_members = at_once if together else in_turn
        self.patience, self.tolerance = patience, tolerance

    def training_loss(self, batch: Batch) -> Tensor:
        rows = batch["rows"].T
        draws = torch.randn(rows.numel(), 2, device=rows.device) * self.fixture
        x = self._read(rows, *self.layer(draws, self.examples.grid_hz))
        outputs = self._run_members(self.members, x + self.noise * torch.randn_like(x))
        return self.loss(outputs, self.examples.truth[rows])

    def backward(self, loss: Tensor, *arguments: Any, **options: Any) -> None:
        """The loss is the members' mean. Each gets the gradient that it would have alone."""
        super().backward(loss * len(self.members), *arguments, **options)

    def validation_scores(self, batch: Batch) -> dict[str, Tensor]:
        rows = batch["rows"].T
        outputs = self._run_members(self.members, self._read(rows, 0.0, 0.0))
        return self.loss.scores(outputs, self.examples.truth[rows])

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
