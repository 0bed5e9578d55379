"""Seeding the global random generators."""

import random

import numpy as np
import torch


def seed_everything(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (other libraries draw from NumPy's global generator)
    # To seed a GPU that is not there, `torch.manual_seed` takes as long as a small network's step.
    (torch if torch.accelerator.is_available() else torch.default_generator).manual_seed(seed)
