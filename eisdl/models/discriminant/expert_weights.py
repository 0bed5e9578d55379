"""Weights for the experts, from answers on held-out cells."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from eisdl.spectra import Floats

# The discriminant's experts, then the network. Weights chosen freely on a few cells overfit.
PRIOR = np.array([0.1, 0.1, 0.1, 0.05, 0.1])
PRIOR_STRENGTH = 0.5


def fit_expert_weights(expert_logits: Floats, weights: Floats, groups: int) -> Floats:
    """(experts,) positive weights that minimise the cross-entropy of the weighted sum of logits.

    `expert_logits` is (N, experts, K) and `weights` (N, K) is the truth. The overall size is almost
    free; the proportions leave `PRIOR` only as far as this many independent groups justify.
    """
    expert_logits = expert_logits - expert_logits.max(axis=2, keepdims=True)
    penalty = PRIOR_STRENGTH / groups

    def cost(logs: Floats) -> tuple[float, Floats]:
        size, shifts = logs[0], logs[1:]
        blend = PRIOR * np.exp(size + shifts)
        log_p = log_softmax(blend @ expert_logits, axis=1)
        slope = (
            blend * np.einsum("nek,nk->e", expert_logits, np.exp(log_p) - weights) / len(weights)
        )
        loss = -(weights * log_p).sum() / len(weights)
        loss += penalty * shifts @ shifts + size**2 / (2 * len(weights))
        return loss, np.r_[slope.sum() + size / len(weights), slope + 2 * penalty * shifts]

    start = np.zeros(len(PRIOR) + 1)
    logs = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=[(-9, 4)] * len(start)).x
    return PRIOR * np.exp(logs[0] + logs[1:])
