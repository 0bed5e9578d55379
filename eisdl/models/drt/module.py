"""The Lightning module that trains the DRT network, through the conditioning on each spectrum."""

from functools import partial
from typing import Annotated, Any

import torch
from torch import Tensor, nn

from eisdl.analysis.drt.grid import Basis, basis_of
from eisdl.analysis.drt.problem import Problem, condition, signal_covariance, times
from eisdl.errors import EisdlError
from eisdl.models.drt.model import MOST_ROUNDS, DrtModel, drt_model
from eisdl.models.drt.network import Answer, Backend, forward, layer_shapes
from eisdl.options import Between, Size
from eisdl.training.data import Batch
from eisdl.training.module import TrainingModule

# The weights of the earlier rounds' error, the band and the misfit, beside the last round's error.
_DRAFTS, _BAND, _MISFIT = 0.1, 1.5, 0.05


class _Residual(torch.autograd.Function):
    """(I + signal covariance)⁻¹ gap. Its gradient has rank one, and costs one more solve."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, basis: Basis, gap: Tensor, variance: Tensor) -> Tensor:
        covariance = signal_covariance(problem, basis, variance)
        covariance.diagonal(dim1=1, dim2=2).add_(1)
        ctx.lower = torch.linalg.cholesky_ex(covariance).L
        ctx.factor, ctx.bump_poles = problem.factor, basis.bump_poles
        left = _solve(ctx.lower, gap)
        ctx.save_for_backward(left)
        return left

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[None, None, Tensor, Tensor]:
        back = _solve(ctx.lower, gradients[0])
        pulls = torch.stack([back, *ctx.saved_tensors], dim=1) @ ctx.factor @ ctx.bump_poles.T
        return None, None, back, -pulls[:, 0] * pulls[:, 1]


def _solve(lower: Tensor, vectors: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(lower, vectors[..., None], upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)[..., 0]


TORCH = Backend(
    torch,
    Tensor.float,
    Tensor.double,
    nn.functional.linear,
    nn.functional.glu,
    partial(condition, residual=_Residual.apply),
)


class DrtModule(TrainingModule):
    """Simulated spectra are scored on γ, and measured ones on the points that were hidden.

    `start` is `shipped`, a run folder, or None for random weights of this `width` and `rounds`.
    """

    # The systems that it solves are too badly conditioned for float32.
    needs_float64 = True

    def __init__(
        self,
        start: str | int | None,
        width: Annotated[int, Between(2)],
        rounds: Annotated[int, Between(1, MOST_ROUNDS)],
        physics: Size,
    ) -> None:
        super().__init__()
        if width % 2:
            raise EisdlError(f"model.width is {width}, but must be even.")
        self.width, self.rounds, self.physics = width, rounds, physics
        self.weights = nn.ParameterDict()
        for name, (outputs, inputs) in layer_shapes(width, rounds).items():
            gain = 0.05 if name.startswith(("prior", "band")) else 1.0
            self.weights[f"{name}_weight"] = gain * torch.randn(outputs, inputs) / inputs**0.5
            self.weights[f"{name}_bias"] = torch.zeros(outputs)
        if start is not None:
            known = drt_model(None if start == "shipped" else str(start))
            if (known.width, known.rounds) != (width, rounds):
                raise EisdlError(
                    f"model.start has width {known.width} and {known.rounds} rounds. "
                    "Set model.width and model.rounds to those, or model.start=null."
                )
            self.weights.load_state_dict({k: torch.tensor(x) for k, x in known.weights.items()})
        self._bases: dict[tuple[int, torch.device], Basis] = {}

    def frozen(self) -> DrtModel:
        weights = {k: x.detach().cpu().float().numpy().copy() for k, x in self.weights.items()}
        return DrtModel(self.width, self.rounds, weights)

    def answer(self, batch: Batch) -> Answer:
        weights = {name: x.float() for name, x in self.weights.items()}
        return forward(TORCH, weights, self.rounds, self._basis(batch), batch)

    def validation_scores(self, batch: Batch) -> dict[str, Tensor]:
        return {"loss": self.training_loss(batch)}

    def hidden_misfit(self, batch: Batch, gamma: Tensor) -> Tensor:
        """The physics loss: ln(1 + χ² a value) of the rebuilt spectrum at the hidden points."""
        fitted = times(batch["hidden_factor"], gamma @ self._basis(batch).to_poles)
        squares = (batch["hidden_data"] - fitted).square().sum(dim=1) + batch["rest"]
        return (squares / batch["values"]).log1p()

    def _basis(self, batch: Batch) -> Basis:
        key = batch["gamma"].shape[1], batch["gamma"].device
        if key not in self._bases:
            with torch.inference_mode(False):
                tensors = (torch.tensor(x, device=key[1]) for x in basis_of(key[0]))
                self._bases[key] = Basis(*tensors)
        return self._bases[key]

    def training_loss(self, batch: Batch) -> Tensor:
        batch = {name: x.double() for name, x in batch.items()}
        answer = self.answer(batch)
        *drafts, (gamma, _, misfit) = answer.rounds
        if "truth" in batch:
            loss = _error(gamma, batch) + _DRAFTS * sum(_error(x.gamma, batch) for x in drafts)
            excess = (misfit / batch["data"].shape[1] - 1.3).relu()
            loss = loss + _MISFIT * excess.log1p() + _BAND * _pinball(answer, batch)
        else:
            # DDP wants a gradient for every weight, and the band has no part in this loss.
            loss = self.physics * self.hidden_misfit(batch, gamma) + 0 * answer.below[:, 0]
        return loss.mean()


def _error(gamma: Tensor, batch: Batch) -> Tensor:
    """The root of the relative error, so that spectra which hide their γ do not take over.

    Values far above the peaks count by their log. Slopes and areas count too, against ripples.
    """
    found, true = (
        batch["importance"] * (x / (2 * batch["height"])).asinh() for x in (gamma, batch["truth"])
    )
    gap = found - true
    squares = (gap.square().sum(dim=1) + gap.diff().square().sum(dim=1)) / true.square().sum(dim=1)
    area = gap.abs().sum(dim=1) / true.abs().sum(dim=1)
    return (0.7 * squares.sqrt() + 0.3 * area + 0.003).sqrt()


def _pinball(answer: Answer, batch: Batch) -> Tensor:
    """It is least when 5% of the true values lie past each end of the band."""
    gap = batch["truth"] - answer.rounds[-1].gamma.detach()
    misses = (gap - answer.above).relu() + (-gap - answer.below).relu()
    loss = (misses + 0.05 * (answer.above + answer.below)) / batch["scale"]
    return (batch["importance"] * loss).mean(dim=1).mul(5).log1p() / 5
