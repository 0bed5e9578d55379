"""Whitening: the linear map after which features are uncorrelated, and of one size."""

from typing import Any

import numpy as np


def whitener(covariance: Any, floor: float, xp: Any = np, *, symmetric: bool = False) -> Any:
    """W ([M,] D, D) such that x @ W has unit covariance, once `floor` is added to each variance.

    Its columns are the principal axes, with the weakest first. A `symmetric` one (ZCA) turns back
    to the features' own axes. `xp` is NumPy or torch.
    """
    variances, axes = xp.linalg.eigh(covariance)
    scaled = axes / xp.sqrt(variances.clip(0) + floor)[..., None, :]
    return scaled @ axes.mT if symmetric else scaled
