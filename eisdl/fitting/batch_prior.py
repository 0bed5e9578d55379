"""What a batch says of each of its spectra's parameters: a prior that can be saved and reused."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from eisdl.fitting.physical_prior import anchors
from eisdl.fitting.problem import Penalty, Problem
from eisdl.spectra import Floats


@dataclass(frozen=True, eq=False)
class BatchPrior:
    """A Student's t over the coordinates less their `anchors`, within the physical prior's walls.

    `centre` is (P,), and `covariance` (P, P) is the spread of the spectra about it. The centre's
    own uncertainty is `centre_covariance`. `walls` is (W, P + 1), as in `PhysicalPrior`. A
    residual's real numbers count as `independent_share` of as many independent ones.
    """

    centre: Floats
    covariance: Floats
    centre_covariance: Floats
    walls: Floats
    independent_share: float

    @cached_property
    def precision(self) -> np.ndarray:
        return np.linalg.inv(self.covariance)

    @cached_property
    def deviations(self) -> Floats:
        """(P + W, P + 1): linear forms in standard deviations, with their constants last."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariance))
        return np.vstack([np.column_stack([whitening, -whitening @ self.centre]), self.walls])

    def on(self, problem: Problem) -> Problem:
        """The problem, with this prior as its penalty."""
        slopes, constants = self.deviations[:, :-1], self.deviations[:, -1]
        targets = anchors(problem) @ slopes.T - constants
        numbers = self.independent_share * 2 * np.maximum(problem.n_points, 1)
        return replace(problem, penalty=Penalty.of(slopes[None], targets, numbers))

    def follows(self, weight: Floats, covariance: Floats) -> Floats:
        """(N, P, P) the derivative of each fit with respect to the centre.

        `weight` (N,) is the penalty's at the fits, and `covariance` (N, P, P) their own.
        """
        return covariance @ self.precision * weight[:, None, None]
