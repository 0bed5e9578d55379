"""What `model.l1` does to the loss, on exact spectra, whose floor is as low as any can be."""

import numpy as np
import pytest
import torch

from eisdl import Circuit
from eisdl.augment.references import References
from eisdl.augment.synthetic import ReferencesOnly
from eisdl.fitting.problem import Limits
from eisdl.models.ecm.module import UnsupervisedEcm

ARC = Circuit("R0-p(R1,C1)")
TRUTH = {"R0": 0.05, "R1": 0.03, "C1": 1.0}
GRID_HZ = np.geomspace(0.1, 1e4, 16)


def slope(loss, l1, true_r1_ohm, r1_ohm):
    """Of the loss, as the arc grows from `r1_ohm`."""
    truth = TRUTH | {"R1": true_r1_ohm}
    known = References.given(ARC, GRID_HZ, [truth], Limits.of(ARC, None, None))
    samples = ReferencesOnly().draw(known, 50, np.random.default_rng(0))
    training = {"hidden": [4], "optimizer": "adam", "lr": 0.01, "schedule": "constant"}
    module = UnsupervisedEcm(known, samples, loss, l1, 0, architecture="paper", **training)
    z = torch.tensor(known.z_ohm, dtype=torch.complex64)
    parameters = torch.tensor([[truth["R0"], r1_ohm, truth["C1"]]], requires_grad=True)
    module.loss(parameters, {"real": z.real, "imag": z.imag}).backward()
    return float(parameters.grad[0, 1])


@pytest.mark.parametrize("loss", ["log_residual", "residual", "mse"])
def test_an_arc_that_the_spectrum_needs_grows_from_a_poor_start(loss):
    for r1_ohm in (0.001, 0.003, 0.02):
        assert slope(loss, 0.1, TRUTH["R1"], r1_ohm) < 0


@pytest.mark.parametrize("loss", ["log_residual", "residual", "mse"])
def test_an_arc_that_gains_less_than_l1_shrinks(loss):
    # The whole arc is 0.2% of |Z|.
    assert slope(loss, 0.0, 1e-4, 0.9e-4) < 0 < slope(loss, 1.0, 1e-4, 0.9e-4)
