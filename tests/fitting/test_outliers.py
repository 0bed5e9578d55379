import numpy as np
import pytest

import eisdl
from eisdl import Circuit, Spectra
from eisdl.augment.noise import add_noise
from eisdl.fitting.outliers import find_outliers

CIRCUIT = Circuit("R0-L0-p(R1,CPE1)-W0")
VALUES = [0.05, 2e-7, 0.02, 1.5, 0.8, 0.01]
FREQUENCY_HZ = 50 * 10 ** (np.arange(16, -25, -1) / 8)
MAINS = FREQUENCY_HZ == 50


def measured(count, noise=0.002):
    """Simulated."""
    z = np.tile(CIRCUIT.impedance(VALUES, FREQUENCY_HZ), (count, 1))
    return add_noise(z, np.random.default_rng(0), relative=noise)


@pytest.mark.parametrize("factor", [1.1, 1 - 0.1j, 30, 0])
def test_a_spike_is_listed_and_the_fit_is_that_of_the_other_points(factor, caplog):
    z = measured(5)
    spoiled = Spectra.from_arrays(FREQUENCY_HZ, z * np.where(MAINS, factor, 1))
    table = eisdl.fit(spoiled, CIRCUIT, drop_outliers=True)
    assert table["dropped_hz"].tolist() == ["50"] * 5
    assert "dropped_hz lists all 5" in caplog.text
    without = eisdl.fit(Spectra.from_arrays(FREQUENCY_HZ[~MAINS], z[:, ~MAINS]), CIRCUIT)
    names = [*CIRCUIT.parameter_names, "residual_pct"]
    np.testing.assert_allclose(table[names], without[names], rtol=1e-3)


def test_several_spikes_are_found_on_ragged_sweeps():
    spikes = np.isin(np.arange(41), [3, 15, 16, 28])
    spectra = Spectra.from_arrays(FREQUENCY_HZ, measured(20) * np.where(spikes, 1.15, 1))
    found = find_outliers(Spectra.concat([spectra[:10], spectra[10:].window(0.3)]))
    assert (found == spikes).all(axis=1).mean() >= 0.8


@pytest.mark.parametrize("noise", [0, 0.002, 0.02])
def test_sound_points_stay(noise):
    assert find_outliers(Spectra.from_arrays(FREQUENCY_HZ, measured(200, noise))).sum() <= 3


def test_a_spike_that_is_left_in_gets_a_hint(caplog):
    eisdl.fit(Spectra.from_arrays(FREQUENCY_HZ, measured(5) * np.where(MAINS, 1.1, 1)), CIRCUIT)
    assert "The point at 50 Hz" in caplog.text
