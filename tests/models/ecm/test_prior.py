"""A batch's prior in the network's loss, in refinement and in the saved model."""

import json

import numpy as np
import pytest
import torch

import eisdl
from eisdl import Circuit, EisdlError, Spectra
from eisdl.augment.noise import add_noise
from eisdl.circuits.physics_loss import PhysicsLoss, Prior
from eisdl.fitting.problem import Limits, Problem, to_coordinates
from eisdl.fitting.selection import learn_prior
from eisdl.models.ecm.choice import pooled_prior
from eisdl.saving.store import save_model
from tests.shared_runs import no_pixels

# The arcs lie a factor of eight apart, so one noisy spectrum can hardly divide their resistance.
ARCS = Circuit("R0-p(R1,CPE1)-p(R2,CPE2)")
LIMITS = Limits.of(ARCS, None, None)
USUAL = np.array([0.05, 0.02, 0.5, 0.8, 0.03, 1.76, 0.8])
FREQUENCY_HZ = np.geomspace(0.03, 1e4, 28)


def cells(seed=0, count=80):
    """Simulated: four like cells with 0.5% noise, and their true parameters."""
    rng = np.random.default_rng(seed)
    truth = USUAL * np.exp(rng.normal(size=(count, 7)) * np.where(ARCS.is_exponent, 0.005, 0.04))
    z = add_noise(ARCS.impedance(truth, FREQUENCY_HZ), rng, relative=0.005)
    labels = {"cell": np.repeat(list("abcd"), count // 4)}
    return Spectra.from_arrays(FREQUENCY_HZ, z, labels), truth


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pooled")
    eisdl.write_spectra(cells()[0], folder / "cells.csv")
    data = ["data=files", f"data.path={folder / 'cells.csv'}", f"circuit='{ARCS}'"]
    small = ["augment.train=4000", "trainer.max_epochs=6", "logger=csv"]
    with no_pixels():
        eisdl.train([*data, *small, "task.pool=true", f"hydra.run.dir={folder / 'run'}"])
    return folder / "run"


def test_the_loss_has_the_solvers_factor():
    spectra, truth = cells(count=16)
    prior = learn_prior(spectra, ARCS, LIMITS, "modulus")
    # Far enough off that some lie past the walls.
    parameters = truth * np.random.default_rng(0).uniform(0.4, 1, truth.shape)
    penalty = prior.on(Problem.of(ARCS, spectra, LIMITS, "modulus")).penalty
    expected = penalty.linearised(np.arange(16), to_coordinates(ARCS, parameters))[0]
    parts = penalty.slopes[0], penalty.targets, penalty.power
    given = Prior(*(torch.tensor(part).float() for part in parts))
    found = PhysicsLoss(ARCS)._factor(torch.tensor(parameters).float(), given)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_resumed_run_keeps_its_prior_or_names_the_damage(tmp_path):
    first = pooled_prior(tmp_path, cells(count=16)[0], ARCS, LIMITS)
    assert pooled_prior(tmp_path, cells(seed=1)[0], ARCS, LIMITS).state() == first.state()
    (tmp_path / "prior.json").write_text("[1]")
    with pytest.raises(EisdlError, match=r"prior\.json is damaged"):
        pooled_prior(tmp_path, cells()[0], ARCS, LIMITS)


@pytest.mark.slow
@pytest.mark.parametrize("refine", [False, True])
def test_weak_resistances_scatter_less_than_in_lone_fits(run, refine):
    spectra, truth = cells(seed=1)
    pooled, lone = eisdl.load_model(run).predict(spectra, refine=refine), eisdl.fit(spectra, ARCS)
    pooled_sd, lone_sd = (np.log(table["R1"] / truth[:, 1]).std() for table in (pooled, lone))
    assert pooled_sd < 0.5 * lone_sd
    assert pooled["residual_pct"].median() < 1.15 * lone["residual_pct"].median()


@pytest.mark.slow
def test_an_odd_cell_survives_refinement(run):
    odd = USUAL * [3, 1, 1, 1, 1, 1, 1]
    spectra = Spectra.from_arrays(FREQUENCY_HZ, ARCS.impedance(odd, FREQUENCY_HZ))
    assert eisdl.load_model(run).predict(spectra)["R0"][0] == pytest.approx(odd[0], rel=0.02)


@pytest.mark.slow
def test_the_prior_is_that_of_the_training_cells(run):
    training = eisdl.read(run.parent / "cells.csv")[:60]
    expected = learn_prior(training, ARCS, LIMITS, "modulus")
    np.testing.assert_allclose(eisdl.load_model(run).prior.centre, expected.centre, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [{"centre": [0.0]}, {"covariance": [[0.0] * 7] * 7}, {"independent_share": -1}, {"walls": 3}],
)
def test_a_damaged_prior_is_refused(run, tmp_path, damage):
    model = eisdl.load_model(run)
    settings, tensors = model.state()
    assert settings["prior"] == json.loads((run / "prior.json").read_text())
    settings["prior"] |= damage
    model.state = lambda: (settings, tensors)
    save_model(model, tmp_path / "model")
    with pytest.raises(EisdlError, match="is damaged"):
        eisdl.load_model(tmp_path / "model")
