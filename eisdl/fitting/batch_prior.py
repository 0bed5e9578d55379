"""What a batch says of each of its spectra's parameters: a prior that can be saved and reused."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from eisdl.fitting.physical_prior import CONSTANT, SLOPES, anchors
from eisdl.fitting.problem import Penalty, Problem
from eisdl.spectra import Floats

# A sweep is short if it ends below the usual top frequency by this factor.
_SHORT = 3


@dataclass(frozen=True, eq=False)
class BatchPrior:
    """A Student's t over the coordinates less their `anchors`, within the physical prior's walls.

    `centre` is (P,), and `covariance` (P, P) is the spread of the spectra about it. The centre's
    own uncertainty is `centre_covariance`. `walls` is (W, P + 1), as in `PhysicalPrior`. A
    residual's real numbers count as `independent_share` of as many independent ones. The
    median spectrum's band ends at `top_omega`, and it has the `usual_anchors` (P,).
    Saved models hold these fields by name.
    """

    centre: Floats
    covariance: Floats
    centre_covariance: Floats
    walls: Floats
    independent_share: float
    top_omega: float
    usual_anchors: Floats

    def state(self) -> dict[str, Any]:
        """Plain lists and numbers, for JSON."""
        return {x.name: np.asarray(getattr(self, x.name)).tolist() for x in fields(self)}

    @classmethod
    def restore(cls, state: Mapping[str, Any], size: int) -> Self:
        """For a circuit of `size` parameters. Damage raises ValueError, TypeError or KeyError."""
        shapes = {
            "centre": (size,),
            "usual_anchors": (size,),
            "covariance": (size, size),
            "centre_covariance": (size, size),
            "walls": (len(state["walls"]), size + 1),
        }
        arrays = {name: np.array(state[name], float).reshape(to) for name, to in shapes.items()}
        share, top = float(state["independent_share"]), float(state["top_omega"])
        if not (0 < share < np.inf and all(np.isfinite(x).all() for x in arrays.values())):
            raise ValueError("the prior has a value out of range")
        if np.linalg.eigvalsh(arrays["covariance"]).min() <= 0:
            raise ValueError("the prior's covariance is not positive definite")
        return cls(**arrays, independent_share=share, top_omega=top)

    @cached_property
    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.covariance)

    @cached_property
    def deviations(self) -> Floats:
        """(P + W, P + 1): linear forms in standard deviations, with their constants last."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariance))
        return np.vstack([np.column_stack([whitening, -whitening @ self.centre]), self.walls])

    def anchors(self, problem: Problem) -> Floats:
        """(N, P). A sweep that stops short has not reached R0, so its anchor is at most usual."""
        measured = anchors(problem)
        short = problem.omega.max(axis=1, keepdims=True) < self.top_omega / _SHORT
        return np.where(short, np.minimum(measured, self.usual_anchors), measured)

    def on(self, problem: Problem) -> Problem:
        """The problem, with this prior as its penalty."""
        slopes, constants = self.deviations[:, SLOPES], self.deviations[:, CONSTANT]
        targets = self.anchors(problem) @ slopes.T - constants
        numbers = self.independent_share * 2 * np.maximum(problem.n_points, 1)
        return replace(problem, penalty=Penalty.of(slopes[None], targets, numbers))

    def sensitivity(self, weight: Floats, covariance: Floats) -> Floats:
        """(N, P, P) the derivative of each fit with respect to the centre.

        `weight` (N,) is the penalty's at the fits, and `covariance` (N, P, P) their own.
        """
        return covariance @ self.precision * weight[:, None, None]
