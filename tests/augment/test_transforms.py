"""The public transforms, in a plain torch loop, against their closed forms."""

import numpy as np
import pytest
import torch

import eisdl

HZ = torch.logspace(-2, 4, 13)
CIRCUIT, PARAMETERS = "R0-p(R1,C1)", torch.tensor([[0.05, 0.02, 1.0]])
REAL, IMAG = (x.expand(4000, -1) for x in eisdl.ImpedanceLayer(CIRCUIT)(PARAMETERS, HZ))
MODULUS = torch.hypot(REAL, IMAG)[0]


def changes(transform, rows=slice(None)):
    torch.manual_seed(0)
    real, imag = transform(REAL[rows], IMAG[rows], HZ)
    return real - REAL[rows], imag - IMAG[rows]


def test_noise_has_its_standard_deviation_at_each_point():
    for change in changes(eisdl.MeasurementNoise(relative=0.01, ohm=5e-4)):
        np.testing.assert_allclose(change.std(dim=0), np.hypot(0.01 * MODULUS, 5e-4), rtol=0.06)


def test_a_fixture_is_a_resistance_and_an_inductance_in_series():
    real, imag = changes(eisdl.FixtureVariation(contacts=0.02, leads=0.05))
    np.testing.assert_allclose(real, real[:, :1].expand_as(real), atol=1e-7)
    np.testing.assert_allclose(imag, imag[:, -1:] * HZ / HZ[-1], atol=1e-7)
    assert real[:, 0].std().item() == pytest.approx(0.02 * MODULUS.min().item(), rel=0.06)
    assert imag[:, -1].std().item() == pytest.approx(0.05 * MODULUS[-1].item(), rel=0.06)


@pytest.mark.parametrize("fitted", [True, False])
def test_a_varied_circuit_is_that_circuit_with_scaled_parameters(fitted):
    transform = eisdl.CircuitVariation(CIRCUIT, spread=0.1)
    if fitted:
        transform.fit(REAL[:2], IMAG[:2], HZ)
    real, imag = changes(transform, slice(400))
    z = (real + REAL[0]).double().numpy() + 1j * (imag + IMAG[0]).double().numpy()
    fits = eisdl.fit(eisdl.Spectra.from_arrays(HZ.double().numpy(), z), CIRCUIT)
    assert fits["residual_pct"].max() < 0.01
    np.testing.assert_allclose(np.log(fits[["R0", "R1", "C1"]]).std(), 0.1, rtol=0.2)


def test_observed_variation_follows_the_differences_within_a_label_and_not_between():
    label = torch.arange(40) % 2
    gain = (0.05 * (torch.arange(40) // 2 % 2 * 2 - 1)).exp()[:, None]
    real, imag = gain * REAL[:40] * (1 + label[:, None]), gain * IMAG[:40]
    transform = eisdl.ObservedVariation(spread=1.0)
    with pytest.raises(eisdl.EisdlError, match="must first see the training spectra"):
        changes(transform)
    real, imag = changes(eisdl.Compose(transform).fit(real, imag, HZ, label))
    np.testing.assert_allclose(real / REAL, imag / IMAG, atol=0.01)
    assert (1 + real / REAL).log().std() == pytest.approx(0.05, rel=0.1)


def test_transforms_compose_in_order_with_any_function():
    both = eisdl.Compose(lambda r, i, f: (r + 1, i), lambda r, i, f: (2 * r, i))
    np.testing.assert_allclose(changes(both)[0], REAL + 2, rtol=1e-6)
    with pytest.raises(eisdl.EisdlError, match="MeasurementNoise's ohm is -1"):
        eisdl.MeasurementNoise(ohm=-1)
