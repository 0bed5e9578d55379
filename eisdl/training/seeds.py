"""Seeding the global random generators."""

import random

import numpy as np
import torch


def seed_everything(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (other libraries draw from NumPy's global generator)
    torch.manual_seed(seed)
