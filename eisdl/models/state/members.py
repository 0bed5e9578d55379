"""The regressions in the blend, as torch modules: features (N, D) to standardised labels."""

import torch
from torch import Tensor

from eisdl.supervised.head import Fitted

DEPTH = 24


class Forests(Fitted):
    """Forests of regression trees, with an answer for each: (N, D) to (N, forests).

    All the trees' nodes are in one list, and `roots` (forests, trees) says where each tree starts.
    A row goes on to the next node if its `feature` is at most `number`, and otherwise to `right`.
    At a leaf, `number` is the answer, `right` is the leaf itself, and `feature` names an added
    column of infinities, so the row stays there. Every walk is then `DEPTH` steps without a
    branch, which an exported graph can hold.
    """

    roots: Tensor
    feature: Tensor
    number: Tensor
    right: Tensor

    def forward(self, x: Tensor) -> Tensor:
        x = torch.cat([x, torch.full_like(x[:, :1], torch.inf)], dim=1).float()
        # A walk for each row and tree, all in one flat list, as a lookup in that is a single
        # operation in a graph. `row_start` is where each walk's row begins in the flattened x.
        rows = torch.arange(x.shape[0], dtype=torch.int32)[:, None]
        row_start = (rows * x.shape[1]).expand(-1, self.roots.numel()).flatten()
        node = self.roots.flatten().repeat(x.shape[0])
        flat_x = x.flatten()
        for _ in range(DEPTH):
            value = flat_x.index_select(0, row_start + self.feature.index_select(0, node))
            goes_left = value <= self.number.index_select(0, node)
            node = torch.where(goes_left, node + 1, self.right.index_select(0, node))
        answers = self.number.index_select(0, node).double()
        return answers.view(-1, *self.roots.shape).mean(dim=2)


class Kernel(Fitted):
    """Kernel ridge regression, which is the mean of a Gaussian process: (N, D) to (N, 1).

    It reads the features in `columns`, times `gain`, the inverse of the length scale. The answer
    is the sum of their covariances with the training `points`, weighted by `dual`.
    """

    columns: Tensor
    gain: Tensor
    points: Tensor
    dual: Tensor

    def forward(self, x: Tensor) -> Tensor:
        points = self.points.double() * self.gain
        return self.covariance(x[:, self.columns] * self.gain, points) @ self.dual

    @staticmethod
    def covariance(a: Tensor, b: Tensor) -> Tensor:
        """The Matérn 3/2 function (1 + r) exp(−r)."""
        r = distances(a, b)
        return (1 + r) * (-r).exp()


def distances(a: Tensor, b: Tensor) -> Tensor:
    """(len(a), len(b)) Euclidean distances between rows."""
    squares = (a * a).sum(dim=1, keepdim=True) + (b * b).sum(dim=1) - 2 * a @ b.T
    # Rounding can take a square of zero below it.
    return squares.abs().sqrt()
