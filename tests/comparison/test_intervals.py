"""Simulated errors, whose true means are known."""

import numpy as np
import pytest

from eisdl.comparison import intervals
from eisdl.comparison.intervals import behind_intervals, mae_interval


@pytest.fixture(autouse=True)
def _fewer_resamples(monkeypatch):
    monkeypatch.setattr(intervals, "_RESAMPLES", 200)


def share_called_behind(draw, trials):
    rng = np.random.default_rng(0)
    return np.mean([(behind_intervals(*draw(rng))[1] > 0).any() for _ in range(trials)])


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: (rng.normal(3, 0.5, (2, 5)), np.ones(5)),
        lambda rng: (rng.lognormal(0, 0.7, (2, 5)), np.ceil(rng.lognormal(3, 1, 5))),
        lambda rng: (rng.normal(3, 0.5, (5, 8)), np.ones(8)),
    ],
    ids=["five cells", "skewed errors in unequal cells", "the best of five models"],
)
def test_equal_models_are_seldom_called_behind(draw):
    assert share_called_behind(draw, 600) <= 0.07


def test_pairing_finds_a_lead_that_is_small_beside_the_spread_of_the_cells():
    def draw(rng):
        return rng.uniform(1, 9, 8) + rng.normal([[0], [0.5]], 0.15, (2, 8)), np.ones(8)

    assert share_called_behind(draw, 100) >= 0.9


def test_the_interval_of_the_mae_covers_the_truth():
    errors = np.random.default_rng(0).gamma(4, 0.5, (500, 6))
    low, high = np.array([mae_interval(row, np.ones(6)) for row in errors]).T
    assert 0.92 <= np.mean((low <= 2) & (high >= 2)) < 0.995


def test_identical_and_perfect_models_tie():
    assert not np.any(behind_intervals(np.zeros((2, 6)), np.ones(6)))
    assert mae_interval(np.zeros(6), np.ones(6)) == (0, 0)
