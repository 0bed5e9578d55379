"""Any loss on a label. Losses of classes differ in what they take, so each is tried out first."""

import warnings

import torch
from torch import Tensor, nn

from eisdl.errors import EisdlError
from eisdl.networks.calling import Loss
from eisdl.networks.probe import probe_input

FORMS = {
    "values": "the output and the label, both standardised",
    "classes": "the classes' log-probabilities and the true class's number",
    "probabilities": "the classes' probabilities and the one-hot truth",
    "logarithms": "the classes' log-probabilities and the one-hot truth",
    "logits": "the logits and the one-hot truth",
}


class OwnLoss(nn.Module):
    """(N, outputs) each of `outputs` and `truth` to one number. `form` is a key of `FORMS`."""

    def __init__(self, loss: Loss, outputs: int, label: str = "a label") -> None:
        super().__init__()
        self.loss = loss
        # More rows than outputs, so that a class's number cannot broadcast against a row.
        trial = probe_input(outputs, rows=outputs + 3).requires_grad_()
        truth = torch.eye(outputs)[torch.arange(len(trial)) % outputs]
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            self.form = "values" if outputs == 1 else self._form_for_classes(trial, truth)
            truth = trial.detach().flip(0) if outputs == 1 else truth
            [gradient] = torch.autograd.grad(self(trial, truth), trial, materialize_grads=True)
        if not gradient.any() or not gradient.isfinite().all():
            raise EisdlError(
                f"{loss.part.expected}, here with {FORMS[self.form]}, but its gradient is "
                f"{'not finite' if gradient.any() else 'zero'}, so nothing would be learned. "
                f"It must suit {label}, and a continuous label needs a loss of regression."
            )

    def forward(self, outputs: Tensor, truth: Tensor) -> Tensor:
        if not len(outputs):
            return outputs.sum()
        if self.form == "classes":
            return self.loss(outputs.log_softmax(dim=1), truth.argmax(dim=1))
        if self.form == "logarithms":
            return self.loss(outputs.log_softmax(dim=1), truth)
        return self.loss(outputs.softmax(dim=1) if self.form == "probabilities" else outputs, truth)

    @property
    def note(self) -> str:
        return f"The loss is {self.loss.part}, on {FORMS[self.form]}."

    def _form_for_classes(self, logits: Tensor, one_hot: Tensor) -> str:
        if self._tried(logits.log_softmax(dim=1), one_hot.argmax(dim=1)) is not None:
            return "classes"
        # One that falls for ever as all the logits rise, as a divergence does, takes them for logs.
        near, far = (self._tried(logits + rise, one_hot) for rise in (100, 1000))
        if near is not None and far is not None and far < near - 1:
            return "logarithms"
        # A distance, such as the squared error, is zero where the two are the same.
        same = self._tried(one_hot, one_hot)
        return "probabilities" if same is not None and abs(same) < 1e-2 else "logits"

    def _tried(self, outputs: Tensor, truth: Tensor) -> float | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self.loss(outputs, truth).item()
        except EisdlError:
            return None
