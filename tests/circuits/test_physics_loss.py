"""The physics loss, against closed forms and in a plain torch loop."""

import numpy as np
import pytest
import torch

from eisdl import EisdlError, PhysicsLoss

ARC = "R0-p(R1,C1)"
TRUTH = torch.tensor([[0.05, 0.03, 1.0]])
GRID_HZ = torch.logspace(-1, 4, 16)
KINDS = ["log_residual", "residual", "mse"]


def measured(parameters):
    r0, r1, c1 = parameters.T[:, :, None]
    z = r0 + r1 / (1 + 2j * np.pi * GRID_HZ * r1 * c1)
    return z.real, z.imag, GRID_HZ


def test_each_kind_has_its_closed_form():
    # Z is then 2% too large at every frequency.
    larger, (real, imag, _) = TRUTH * torch.tensor([1.02, 1.02, 1 / 1.02]), measured(TRUTH)
    squares = sum((0.02 * part / (part.max() - part.min())) ** 2 for part in (real, imag))
    for kind, wanted in zip(
        KINDS, (0.05 * np.log(1 + 2 / 0.05), 2, float(squares.mean())), strict=True
    ):
        loss = PhysicsLoss(ARC, kind)
        assert loss(larger, *measured(TRUTH)) == pytest.approx(wanted, rel=1e-3)
        assert loss(larger, real, imag, GRID_HZ[None]) == pytest.approx(wanted, rel=1e-3)
        assert loss(TRUTH, *measured(TRUTH)) < 1e-3 * wanted


def test_a_plain_loop_finds_the_parameters():
    logs, loss = (1.5 * TRUTH).log().requires_grad_(), PhysicsLoss(ARC)
    optimizer = torch.optim.Adam([logs], lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for _ in range(200):
        optimizer.zero_grad()
        loss(logs.exp(), *measured(TRUTH)).backward()
        optimizer.step()
        schedule.step()
    torch.testing.assert_close(logs.exp(), TRUTH, rtol=0.02, atol=0)


def test_a_wrong_shape_or_kind_is_named():
    with pytest.raises(EisdlError, match=r"must each be \(2, 16\)"):
        PhysicsLoss(ARC)(TRUTH.repeat(2, 1), *measured(TRUTH))
    with pytest.raises(EisdlError, match="one of log_residual, residual, mse"):
        PhysicsLoss(ARC, "mae")


def slope(kind, l1, true_r1_ohm, r1_ohm):
    """Of the loss, as the arc grows from `r1_ohm`. An exact spectrum has the lowest floor."""
    parameters = torch.tensor([[0.05, r1_ohm, 1.0]], requires_grad=True)
    spectrum = measured(torch.tensor([[0.05, true_r1_ohm, 1.0]]))
    PhysicsLoss(ARC, kind, l1=l1)(parameters, *spectrum).backward()
    return float(parameters.grad[0, 1])


@pytest.mark.parametrize("kind", KINDS)
def test_an_arc_that_the_spectrum_needs_grows_from_a_poor_start(kind):
    for r1_ohm in (0.001, 0.003, 0.02):
        assert slope(kind, 0.1, 0.03, r1_ohm) < 0


@pytest.mark.parametrize("kind", KINDS)
def test_an_arc_that_gains_less_than_l1_shrinks(kind):
    # The whole arc is 0.2% of |Z|.
    assert slope(kind, 0.0, 1e-4, 0.9e-4) < 0 < slope(kind, 1.0, 1e-4, 0.9e-4)
