"""The closed-form parts of soc_physics, against formulas and peer libraries."""

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t, norm

from eisdl.circuits.relaxation import PROBES, RelaxationCircuit
from eisdl.models.discriminant.expert_weights import PRIOR, fit_expert_weights
from eisdl.models.discriminant.model import soft_labels
from eisdl.models.discriminant.network import DEGREES_OF_FREEDOM, EXPERTS, WIDTH, Discriminant
from eisdl.models.discriminant.smoother import Smoother
from eisdl.supervised.head import quantiles

GRID_HZ = np.geomspace(0.01, 1000, 31)


def cell(frequency_hz, series_ohm=0.03, inductance_h=3e-7):
    s = 2j * np.pi * frequency_hz
    return series_ohm + inductance_h * s + 0.02 / (1 + (0.01 * s) ** 0.8) + 0.003 / np.sqrt(s)


def fitted(z):
    circuit = RelaxationCircuit(torch.tensor(GRID_HZ))
    circuit.adapt(torch.tensor(np.abs(cell(GRID_HZ))))
    z = np.atleast_2d(z)
    return circuit, circuit.amplitudes(torch.tensor(z.real), torch.tensor(z.imag))


def test_the_circuit_recovers_a_cell_between_the_measured_frequencies():
    circuit, amplitudes = fitted(cell(GRID_HZ))
    between = np.sqrt(GRID_HZ[1:] * GRID_HZ[:-1])
    real, imag = circuit.impedance(amplitudes, circuit.tau_s, torch.tensor(between))
    z = (real + 1j * imag)[0].numpy() * np.median(np.abs(cell(GRID_HZ)))
    assert z == pytest.approx(cell(between), rel=1e-3)


def test_the_slope_is_the_cells_own_whatever_its_leads():
    circuit, amplitudes = fitted([cell(GRID_HZ), cell(GRID_HZ, 0.05, 1e-6)])
    probes = np.geomspace(0.01, 1000, PROBES)
    slope = (cell(probes / 1.5, 0, 0) - cell(probes * 1.5, 0, 0)) / np.median(np.abs(cell(GRID_HZ)))
    truth = np.stack([np.log(np.abs(slope)), np.sin(np.angle(slope))], axis=1)
    for features in circuit(amplitudes)[:, 1].reshape(2, PROBES, 2).numpy():
        assert features[1:-4] == pytest.approx(truth[1:-4], abs=0.02)


def test_simulated_cells_scatter_about_the_measured_one():
    circuit, amplitudes = fitted(cell(GRID_HZ))
    measured = circuit(amplitudes)
    assert torch.allclose(circuit.varied(amplitudes, 0.0), measured)
    others = circuit.varied(amplitudes.expand(2000, -1), 1.0, torch.Generator().manual_seed(0))
    slowest = (others - measured)[:, 1, 0]
    assert float(slowest.std()) == pytest.approx(0.015, rel=0.1)
    assert float(slowest.mean()) == pytest.approx(0, abs=0.002)


def test_the_discriminant_is_students_t_with_and_without_a_temperature():
    rng = np.random.default_rng(0)
    discriminant = Discriminant(levels=3, terms=2)
    discriminant.templates = torch.tensor(rng.normal(size=(2, 2, 3, WIDTH)))
    discriminant.candidates = torch.linspace(-1, 1, len(discriminant.candidates)).double()
    view, probes = EXPERTS[0]
    width = 2 * probes
    roots = np.tril(rng.normal(size=(3, width, width)), -1) / 4 + np.diag(rng.uniform(1, 2, width))
    roots *= np.array([1, 1.5, 2])[:, None, None]
    discriminant.whiteners[0, :, :width, :width] = torch.tensor(np.linalg.inv(roots).mT)
    discriminant.log_determinants[0] = torch.tensor(np.linalg.slogdet(roots)[1])
    x = rng.normal(size=(2, 2, WIDTH))

    def density(row, level, temperature):
        constant, slope = discriminant.templates[view, :, level, :width].numpy()
        shape = roots[level] @ roots[level].T
        law = multivariate_t(constant + slope * temperature, shape, df=DEGREES_OF_FREEDOM)
        return law.logpdf(x[row, view, :width])

    known = [density(0, level, 0.3) for level in range(3)]
    unknown = [
        logsumexp([density(1, k, t) for t in discriminant.candidates.tolist()]) for k in range(3)
    ]
    answer = discriminant(*map(torch.tensor, (x, np.array([0.3, 0.0]), np.array([1.0, 0.0]))))[:, 0]
    assert answer.softmax(dim=1).numpy() == pytest.approx(softmax([known, unknown], axis=1))


def test_quantiles_match_a_normal_law_and_stay_in_range():
    levels = np.linspace(0, 100, 201)
    density = softmax(norm(42.2, 5).logpdf(levels))[None]
    shares = np.array([[0.05, 0.5, 0.95]])
    answer = quantiles(*map(torch.tensor, (density, levels, shares)))
    assert answer.numpy() == pytest.approx(norm(42.2, 5).ppf(shares), abs=0.02)
    levels, shares = np.array([0.0, 10, 50]), np.array([[0, 0.25, 0.5, 0.75, 1]] * 3)
    certain = quantiles(*map(torch.tensor, (np.eye(3), levels, shares))).numpy()
    expected = [[0, 0, 0, 2.5, 50], [0, 7.5, 10, 20, 50], [0, 40, 50, 50, 50]]
    assert certain == pytest.approx(np.array(expected), abs=1e-3)


def test_the_smoother_finds_a_surface_and_its_noise():
    rng, draws = np.random.default_rng(0), 41
    levels, label, temperature = np.linspace(0, 1, 101), rng.random(300), rng.uniform(-1, 1, 300)
    signal = np.sin(6 * label) + temperature * label
    smoother = Smoother(soft_labels(label, levels), temperature[:, None] ** np.arange(2), levels)
    templates, residuals = smoother.fit(signal[:, None] + 0.05 * rng.normal(size=(300, draws)))
    errors = templates - np.stack([np.sin(6 * levels), levels])[..., None]
    assert np.median(np.abs(errors).max(axis=(0, 1))) < 0.07
    assert residuals.std() == pytest.approx(0.05, rel=0.08)
    # Pure noise shows a trend now and then, but is usually flattened.
    templates, residuals = smoother.fit(rng.normal(size=(300, draws)))
    assert np.median(np.ptp(templates[0], axis=0)) < 0.2
    assert residuals.std() == pytest.approx(1, rel=0.05)


def test_the_blend_restores_the_true_odds():
    rng = np.random.default_rng(0)
    levels, centres = np.arange(101.0), rng.uniform(30, 70, 8000)
    logits = -0.5 * ((levels - centres[:, None]) / 4) ** 2
    truth = soft_labels(rng.normal(centres, 4), levels)
    expert_logits = np.repeat(5 * logits[:, None], len(PRIOR), axis=1)
    expert_logits[:, -1] = 30 * rng.normal(size=logits.shape)
    blend = fit_expert_weights(expert_logits[:4000], truth[:4000], groups=1000)
    assert blend[:-1].sum() == pytest.approx(1 / 5, rel=0.1)
    assert blend[-1] < 0.005
