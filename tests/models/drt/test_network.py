import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import eisdl
from eisdl import EisdlError, Spectra
from eisdl.analysis.drt.grid import Basis, basis_of
from eisdl.analysis.drt.problem import Problem
from eisdl.analysis.drt.solver import solver_estimate
from eisdl.cli import main
from eisdl.models.drt.data import labelled, simulated_sets, thinned
from eisdl.models.drt.family import havriliak_negami
from eisdl.models.drt.model import SHIPPED, drt_model, is_lone_arc
from eisdl.models.drt.module import TORCH, DrtModule
from eisdl.models.drt.network import NUMPY, forward
from eisdl.models.drt.scores import simulated_scores

HZ = np.geomspace(1e4, 0.1, 50)


def arcs(count):
    rng = np.random.default_rng(0)
    z = 1 + 1 / (1 + (2j * np.pi * HZ * rng.uniform(1e-3, 1e-2, (count, 1))) ** 0.7)
    real, imag = rng.normal(0, 0.002, (2, *z.shape))
    return Spectra.from_arrays(HZ, z * (1 + real + 1j * imag), {"cell": np.arange(count) % 3})


@pytest.mark.parametrize(("alpha", "beta"), [(0.7, 1), (0.9, 0.5)])
def test_a_peak_integrates_to_its_closed_form(alpha, beta):
    x, s = np.linspace(-50, 50, 5001), 1j * np.geomspace(0.01, 100, 9)
    z = np.trapezoid(havriliak_negami(x, alpha, beta) / (1 + s[:, None] * np.exp(x)), x)
    np.testing.assert_allclose(z, (1 + s**alpha) ** -beta, rtol=1e-6)


def test_the_shipped_network_is_small_calibrated_and_beats_the_solver():
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 2e6
    sets = list(simulated_sets(360, np.random.default_rng(123)))
    network, solver = (simulated_scores(x, sets) for x in (drt_model().estimate, solver_estimate))
    assert network["median_error_pct"] < 0.6 * solver["median_error_pct"]
    assert 85 < network["coverage_pct"] < 95


def test_a_sweep_far_denser_than_any_in_training_gains_no_peaks():
    hz = np.geomspace(1e5, 0.01, 5000)
    real, imag = np.random.default_rng(0).normal(0, 0.02, (2, 10, len(hz)))
    z = 1 + 1 / (1 + (2j * np.pi * hz * 3e-3) ** 0.75) + real + 1j * imag
    peaks = eisdl.drt_peaks(eisdl.drt(Spectra.from_arrays(hz, z)))
    assert 10 <= (peaks["resistance_ohm"].abs() > 0.05).sum() <= 11


def test_only_a_zarc_is_a_lone_arc():
    x = np.log(10) * np.arange(-4, 4, 0.1) + 0.05
    arc = havriliak_negami(x, 0.75)
    shapes = [3 * arc, arc + havriliak_negami(x - 3, 0.75), np.abs(x) < 2, -arc, 0 * arc]
    assert list(is_lone_arc(np.array(shapes))) == [True, False, False, False, False]


def test_numpy_and_torch_agree():
    inputs = labelled(next(simulated_sets(4, np.random.default_rng(0))))
    model = drt_model()
    module = DrtModule("shipped", model.width, model.rounds, physics=0)
    expected = forward(
        NUMPY, model.weights, model.rounds, basis_of(inputs["gamma"].shape[1]), inputs
    )
    with torch.no_grad():
        found = module.answer({name: torch.tensor(x) for name, x in inputs.items()})
    np.testing.assert_allclose(found.rounds[-1].gamma, expected.rounds[-1].gamma, 1e-3, 1e-4)
    np.testing.assert_allclose(found.above, expected.above, 1e-2)


def test_the_gradient_through_the_conditioning():
    torch.manual_seed(0)
    basis = Basis(*map(torch.tensor, basis_of(32)))
    bumps, poles = basis.bump_poles.shape
    problem = Problem(torch.randn(1, poles, poles).double(), torch.randn(1, poles).double())
    mean, variance = (torch.rand(1, n).double().requires_grad_() for n in (32, bumps))
    assert torch.autograd.gradcheck(
        lambda *prior: TORCH.condition(problem, basis, *prior), (mean, variance), fast_mode=True
    )


def test_a_wrong_and_certain_prior_is_overruled():
    model, spectra = drt_model(), arcs(6)
    name = f"prior{model.rounds - 1}_bias"
    bias = np.float32([0] * 4 + [5] * 4 + [-50] * 7)
    table = eisdl.drt(spectra, model=replace(model, weights=model.weights | {name: bias}))
    assert table["residual_pct"].max() < 0.4  # the noise is 0.28


def test_the_physics_loss_is_the_noise_for_a_right_answer_and_more_for_a_wrong_one():
    [inputs] = thinned(arcs(30), np.random.default_rng(0))
    batch = {name: torch.tensor(x) for name, x in inputs.items()}
    module = DrtModule(None, 8, 1, physics=1)
    right, wrong = (module.hidden_misfit(batch, k * batch["gamma"]).expm1() for k in (1, 1.05))
    assert 0.8 < right.median() < 2
    assert wrong.median() > 10


@pytest.mark.slow
def test_a_run_learns_from_unlabelled_files_and_the_commands_use_it():
    spectra = arcs(9)
    eisdl.write_spectra(spectra, "in.csv")
    run = eisdl.train(
        "model=drt data=files data.path=in.csv logger=csv model.start=null model.width=8 "
        "model.rounds=1 model.lr=0.003 task.simulated=0 task.measured=96 task.validation=24 "
        "task.batch_size=24"
    )
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["test_hidden_misfit"] < metrics["test_hidden_misfit_before"]
    assert main(["predict", str(run), "in.csv", "-o", "rows.csv"]) == 0
    assert main(["drt", "in.csv", "--model", str(run), "-o", "own.csv"]) == 0
    rows, own = pd.read_csv("rows.csv"), pd.read_csv("own.csv")
    np.testing.assert_allclose(rows["r_inf_ohm"], own.groupby("spectrum")["r_inf_ohm"].first())
    assert not np.allclose(own["gamma_ohm"], eisdl.drt(spectra)["gamma_ohm"])


def test_predict_gives_a_row_a_spectrum_with_its_peaks():
    table = drt_model().predict(Spectra.concat([arcs(1).window(7e3), arcs(2)]))
    assert list(table["status"]) == ["too_few_points", "ok", "ok"]
    np.testing.assert_allclose(table["peak1_resistance_ohm"], [np.nan, 1, 1], rtol=0.05)
    assert table["peak1_tau_s"][1:].between(9e-4, 1.1e-2).all()


def test_another_kind_of_model_is_refused():
    folder = Path(__file__).parents[2] / "release_1" / "saved_models" / "ecm"
    with pytest.raises(EisdlError, match="of kind ecm"):
        eisdl.drt(arcs(1), model=folder)
