"""The regressions in the blend, as torch modules: features (N, D) to standardised labels."""

import torch
from torch import Tensor, nn

from eisdl.models.state.features import Fitted

# The view that each forest reads, and each kernel's kind and view.
FORESTS = ("all", "steps", "raw")
KERNELS = (
    ("laplace", "all"),
    ("matern", "all"),
    ("matern", "polar"),
    ("matern", "slope"),
    ("linear", "polar"),
)
DEPTH = 24


class Forests(Fitted):
    """All trees' nodes in one list, from `roots` (forests, trees). The answer is (N, forests).

    A row goes on to the next node if its `feature` is at most `number`, and otherwise to `right`.
    A leaf's `feature` is D, which is infinite, its `right` is itself and its `number` its answer.
    So every walk is `DEPTH` steps without a branch, which a graph can hold.
    """

    roots: Tensor
    feature: Tensor
    number: Tensor
    right: Tensor

    def forward(self, x: Tensor) -> Tensor:
        x = torch.cat([x, torch.full_like(x[:, :1], torch.inf)], dim=1).float()
        # One flat list of walks, as a lookup in it is a single operation in a graph.
        rows = torch.arange(x.shape[0], dtype=torch.int32)[:, None]
        start = (rows * x.shape[1]).expand(-1, self.roots.numel()).flatten()
        node, x = self.roots.flatten().repeat(x.shape[0]), x.flatten()
        for _ in range(DEPTH):
            value = x.index_select(0, start + self.feature.index_select(0, node))
            goes_left = value <= self.number.index_select(0, node)
            node = torch.where(goes_left, node + 1, self.right.index_select(0, node))
        return self.number.index_select(0, node).double().view(-1, *self.roots.shape).mean(dim=2)


class Kernel(Fitted):
    """The mean of a Gaussian process, (N, 1): `dual` weighs the covariances with `points`."""

    columns: Tensor
    gain: Tensor
    points: Tensor
    dual: Tensor

    def __init__(self, kind: str, **tensors: Tensor) -> None:
        super().__init__(**tensors)
        self.kind = kind

    def forward(self, x: Tensor) -> Tensor:
        points = self.points.double() * self.gain
        return covariance(self.kind, x[:, self.columns] * self.gain, points) @ self.dual


def distance(kind: str, a: Tensor, b: Tensor) -> Tensor:
    """(len(a), len(b)): the sum of absolute differences for `laplace`, and else Euclidean."""
    if kind != "laplace":
        squares = (a * a).sum(dim=1, keepdim=True) + (b * b).sum(dim=1) - 2 * a @ b.T
        return squares.abs().sqrt()
    if torch.compiler.is_compiling():
        return (a[:, None] - b).abs().sum(dim=2)
    return torch.cdist(a, b, p=1)


def covariance(kind: str, a: Tensor, b: Tensor) -> Tensor:
    """1 + a·b, exp(−r) or the Matérn 3/2 function (1 + r) exp(−r)."""
    if kind == "linear":
        return 1 + a @ b.T
    r = distance(kind, a, b)
    return (-r).exp() if kind == "laplace" else (1 + r) * (-r).exp()


class Perceptrons(nn.Module):
    """M networks of two hidden layers and a linear path, which extrapolates: (N, D) to (M, N)."""

    columns: Tensor

    def __init__(self, columns: Tensor, members: int, hidden: int) -> None:
        super().__init__()
        self.register_buffer("columns", columns)
        shapes = [(len(columns), hidden), (hidden, hidden), (hidden, 1)]
        self.weights = nn.ParameterList(torch.zeros(members, *shape) for shape in shapes)
        self.biases = nn.ParameterList(torch.zeros(members, 1, shape[1]) for shape in shapes)
        self.linear = nn.Parameter(torch.zeros(members, len(columns), 1))

    def forward(self, x: Tensor) -> Tensor:
        hidden = x = x[:, self.columns][None]
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            hidden = (hidden * hidden.sigmoid() if index else hidden) @ weight + bias
        return (hidden + x @ self.linear * len(self.columns) ** -0.5)[:, :, 0]
