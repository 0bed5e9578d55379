"""How far to trust the change since the first check-up, from held-out training cells."""

from itertools import product

import numpy as np
import torch
from torch import Tensor

from eisdl.supervised.head import Fitted
from eisdl.supervised.intervals import HeldOut

WEIGHTS = np.linspace(0, 1, 11).tolist()
# In units of 1 / the mean change. At 0, the weight does not fall as the label moves.
FALLS = (0.0, 0.25, 0.5, 1.0, 2.0)
# A few cells choose almost at random, so the usual weight counts as much as this many.
USUAL_CELLS = 5


class Trust(Fitted):
    """The answers (N, 3) of `alone` and of `change`, and its `starts` (N,), to the model's.

    Each is an interval's low end, the estimate and the high end. The change has the weight
    Σ `weights` / (1 + (`falls` × its estimate)²): the first label says much of a cell that has
    hardly changed, and less of one that has gone far. Each side is the two sides' mean, so
    weighted, times `conformal_quantile`.
    """

    weights: Tensor
    falls: Tensor
    conformal_quantile: Tensor

    @classmethod
    def learn(
        cls, alone: Tensor, change: Tensor, starts: Tensor, truth: Tensor, held_out: HeldOut
    ) -> tuple["Trust", Tensor]:
        """From held-out answers. It also gives its own for them, to be validated on."""

        def of(weights: list[float], falls: list[float]) -> "Trust":
            numbers = {"weights": weights, "falls": falls, "conformal_quantile": 1.0}
            return cls(**{key: torch.tensor(x, dtype=torch.float64) for key, x in numbers.items()})

        def errors(trust: "Trust") -> Tensor:
            return (trust(alone, change, starts)[:, 1] - truth).abs()

        # With no first label, the estimate is no distance from the start.
        unit = 1 / max(float(change[:, 1].abs().mean()), 1e-300) if starts.any() else 0.0
        trials = product(WEIGHTS, FALLS if unit else [0.0])
        weight, fall = min(trials, key=lambda one: errors(of([one[0]], [one[1] * unit])).mean())
        # The usual weight starts at 1 beside a first label, and is less if the change errs more.
        own, other = (float(errors(of([one], [0.0])).mean()) for one in (1.0, 0.0))
        odds = (other / max(own, 1e-300)) ** 4
        usual = min(2 * odds / (1 + odds), 1.0) if unit else odds / (1 + odds)
        share = held_out.count / (held_out.count + USUAL_CELLS)
        trust = of([share * weight, (1 - share) * usual], [fall * unit, unit])

        low, value, high = trust(alone, change, starts).T
        sides = torch.where(truth < value, value - low, high - value).clamp(min=1e-300)
        quantile = held_out.conformal_quantile(((truth - value).abs() / sides).numpy())
        trust.conformal_quantile.fill_(quantile.saved)
        factor = torch.from_numpy(quantile.validation)
        ends = value + factor * (low - value), value, value + factor * (high - value)
        return trust, torch.stack(ends, dim=1)

    def forward(self, alone: Tensor, change: Tensor, starts: Tensor) -> Tensor:
        weight = (self.weights / (1 + (self.falls * change[:, 1:2]) ** 2)).sum(dim=1, keepdim=True)
        both = alone + weight * (change + starts[:, None] - alone)
        return both[:, 1:2] + self.conformal_quantile * (both - both[:, 1:2])
