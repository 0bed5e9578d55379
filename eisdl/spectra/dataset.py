"""Spectra for a training loop of the user's own."""

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch.utils.data import TensorDataset


class SpectraDataset(TensorDataset):
    """Pairs of Z′ and Z″ in ohms, as (2, points) on `grid_hz`, and a label.

    A number is a float32. Text is an int64, its position in `classes`: the sorted values, or all
    the categories of a categorical label, so that subsets agree.
    """

    def __init__(
        self, grid_hz: NDArray[np.float64], z_ohm: NDArray[np.complex128], label: pd.Series
    ) -> None:
        self.grid_hz = grid_hz
        self.classes: list[str] = []
        if label.dtype.kind in "biuf":
            values = torch.tensor(label.to_numpy(dtype=np.float32))
        else:
            if not isinstance(label.dtype, pd.CategoricalDtype):
                label = label.astype(str).astype("category")
            values = torch.tensor(label.cat.codes.to_numpy(dtype=np.int64))
            self.classes = list(map(str, label.cat.categories))
        parts = np.stack([z_ohm.real, z_ohm.imag], axis=1)
        super().__init__(torch.tensor(parts, dtype=torch.float32), values)
