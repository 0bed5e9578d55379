"""A network's outputs for one fixed input, which tell whether two networks are the same.

Saved models hold such outputs, so the input must never change.
"""

import math

import torch
from torch import Tensor, nn

_ROWS = 8
# As a share of the largest output, or of 1. Another CPU's rounding is some 100 times smaller.
_TOLERANCE = 1e-3


def probe_input(*shape: int, rows: int = _ROWS) -> Tensor:
    """(rows, *shape), scattered like standardised spectra but by no random generator."""
    index = torch.arange(rows * math.prod(shape), dtype=torch.float64)
    return (1.5 * index.square().sin()).float().reshape(rows, *shape)


def probe(network: nn.Module, *shape: int) -> Tensor:
    """(rows, outputs). It leaves the network in evaluation mode."""
    with torch.no_grad():
        return network.eval()(probe_input(*shape)).float()


def agree(found: Tensor, expected: Tensor) -> bool:
    size = max(1.0, float(expected.nan_to_num(0, 0, 0).abs().max()))
    return torch.allclose(found, expected, rtol=0, atol=_TOLERANCE * size, equal_nan=True)
