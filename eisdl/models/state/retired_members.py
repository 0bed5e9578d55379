"""Members that only models saved by earlier releases have. Nothing trains them any more.

Such a model has three forests, then the `KERNELS` in this order, then `Perceptrons`.
"""

import torch
from torch import Tensor

from eisdl.models.state.members import Kernel


class LaplaceKernel(Kernel):
    @staticmethod
    def covariance(a: Tensor, b: Tensor) -> Tensor:
        """exp(−r), where r is the sum of the absolute differences."""
        if torch.compiler.is_compiling():
            return (-(a[:, None] - b).abs().sum(dim=2)).exp()
        return (-torch.cdist(a, b, p=1)).exp()


class LinearKernel(Kernel):
    @staticmethod
    def covariance(a: Tensor, b: Tensor) -> Tensor:
        return 1 + a @ b.T


KERNELS = (LaplaceKernel, Kernel, Kernel, Kernel, LinearKernel)


class Perceptrons(torch.nn.Module):
    """The mean of several networks of two hidden layers and a linear path: (N, D) to (N, 1)."""

    columns: Tensor
    linear: Tensor

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        self.register_buffer("columns", tensors["columns"])
        self.register_buffer("linear", tensors["linear"])
        self.weights = torch.nn.ParameterList(tensors[f"weights.{i}"] for i in range(3))
        self.biases = torch.nn.ParameterList(tensors[f"biases.{i}"] for i in range(3))

    def forward(self, x: Tensor) -> Tensor:
        x = x[:, self.columns][None]
        hidden = x @ self.weights[0] + self.biases[0]
        for layer in (1, 2):
            hidden = (hidden * hidden.sigmoid()) @ self.weights[layer] + self.biases[layer]
        return (hidden + x @ self.linear * len(self.columns) ** -0.5).mean(dim=0)
