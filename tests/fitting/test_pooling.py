"""A batch's prior, on simulated spectra whose true parameters are known."""

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import Circuit, EisdlError, Spectra
from eisdl.augment.noise import add_noise
from eisdl.cli import main
from scripts.benchmarks.textbook_cells import ageing_series, resistance_scores

FREQUENCY_HZ = np.geomspace(1e-2, 1e4, 49)
CIRCUIT = Circuit("R0-L0-p(R1,CPE1)-p(R2,CPE2)-CPE0")
APART = [0.02, 2e-7, 0.005, 0.2, 0.85, 0.01, 7, 0.85, 300, 0.55]
# The fast arc is small, and close to the slow one.
WEAK = [0.02, 2e-7, 0.0015, 3, 0.85, 0.01, 3, 0.85, 300, 0.55]


def like_cells(typical, count=40, spread=0.03):
    scatter = np.random.default_rng(0).normal(size=(count, len(typical)))
    return typical * np.exp(spread * ~CIRCUIT.is_exponent * scatter)


def measured(parameters, noise=0.002):
    z = CIRCUIT.impedance(parameters, FREQUENCY_HZ)
    return Spectra.from_arrays(FREQUENCY_HZ, add_noise(z, np.random.default_rng(1), relative=noise))


def test_the_batch_steadies_a_weak_arc_and_says_so():
    truth = like_cells(WEAK)
    spectra = measured(truth, noise=0.004)
    alone, pooled = eisdl.fit(spectra, CIRCUIT), eisdl.fit(spectra, CIRCUIT, pool=True)
    scatter = [np.log(fits["R1"] / truth[:, 2]).std() for fits in (alone, pooled)]
    assert scatter[1] < scatter[0] / 2
    assert pooled["residual_pct"].median() < 1.05 * alone["residual_pct"].median()
    names = pooled["pooled"].str.split()
    assert names.map({"R1"}.issubset).mean() > 0.8
    assert not names.map({"R0"}.issubset).any()
    assert set(alone["pooled"]) == {""}


@pytest.mark.parametrize(("name", "factor"), [("R0", 3), ("R1", 4), ("R2", 4)])
def test_an_odd_cell_keeps_its_own_values(name, factor):
    truth, position = like_cells(APART), CIRCUIT.position(name)
    truth[7, position] *= factor
    assert eisdl.fit(measured(truth))[name][7] == pytest.approx(truth[7, position], rel=0.05)


@pytest.mark.parametrize("typical", [APART, WEAK])
def test_a_step_survives(typical):
    truth = like_cells(typical, spread=0.005)
    truth[30:, 5] *= 1.3
    r2 = eisdl.fit(measured(truth), CIRCUIT, pool=True)["R2"]
    assert r2[30:].mean() / r2[:30].mean() == pytest.approx(1.3, abs=0.05)
    assert r2[30:].min() > 1.1 * r2[:30].max()


def test_a_sweep_that_stops_short_takes_its_r0_from_the_batch():
    spectra = measured(like_cells(APART, 20, spread=0.01))
    fits = eisdl.fit(Spectra.concat([spectra[0].window(0, 30), spectra[1:]]), CIRCUIT, pool=True)
    assert fits["R0"][0] == pytest.approx(APART[0], rel=0.08)


def test_cells_of_very_different_sizes_share_a_batch():
    size = np.repeat([1e-1, 1, 1e3], 5)[:, None]
    truth = like_cells(APART, 15) * size ** np.array([1, 1, 1, -1, 0, 1, -1, 0, -1, 0])
    fits = eisdl.fit(measured(truth), CIRCUIT, pool=True)
    np.testing.assert_allclose(fits[["R0", "R1", "R2"]], truth[:, [0, 2, 5]], rtol=0.06)


def test_the_intervals_cover_the_truth():
    rng, inside = np.random.default_rng(0), []
    for _ in range(12):
        series = ageing_series(CIRCUIT.text, rng)
        fits = eisdl.fit(series.spectra, CIRCUIT, pool=True).assign(circuit=CIRCUIT.text)
        inside += resistance_scores(series, fits)[1]
    assert len(inside) > 600
    assert 0.9 < np.mean(inside) < 0.995


def test_the_units_do_not_matter():
    spectra = measured(like_cells(WEAK, 10))
    milliohms = Spectra.from_arrays(FREQUENCY_HZ, 1000 * spectra.z_ohm)
    fits, scaled = (eisdl.fit(x, CIRCUIT, pool=True) for x in (spectra, milliohms))
    np.testing.assert_allclose(
        scaled[["R0", "R1", "R2"]], 1000 * fits[["R0", "R1", "R2"]], rtol=0.01
    )


def test_exact_spectra_give_exact_values():
    truth = like_cells(APART, 5, spread=0.2)
    fits = eisdl.fit(measured(truth, noise=0), CIRCUIT, pool=True)
    np.testing.assert_allclose(fits[CIRCUIT.parameter_names], truth, rtol=1e-3)


def test_pooling_takes_fixed_bounded_and_shared_parameters():
    truth = like_cells(APART, 12)
    truth[:, 0], truth[:, 1] = 0.02, 2e-7
    options = {"fixed": {"R0": 0.02}, "bounds": {"CPE0_1": (0.56, 1)}, "share": "L0"}
    fits = eisdl.fit(measured(truth), CIRCUIT, pool=True, **options)
    assert set(fits["R0"]) == {0.02}
    assert set(fits["R0_stderr"]) == {0}
    assert fits["CPE0_1"].min() == pytest.approx(0.56)
    assert fits["L0"].unique() == pytest.approx([2e-7], rel=0.01)
    np.testing.assert_allclose(fits["R2"], truth[:, 5], rtol=0.06)


def test_a_wild_spectrum_is_named_and_leaves_the_others_alone():
    truth = like_cells(APART, 12)
    z = measured(truth).z_ohm.copy()
    z[3] = z[3].conj()
    fits = eisdl.fit(Spectra.from_arrays(FREQUENCY_HZ, z), CIRCUIT, pool=True)
    assert fits.index[fits["lin_kk"] == "fail"].tolist() == [3]
    np.testing.assert_allclose(fits["R2"].drop(3), np.delete(truth[:, 5], 3), rtol=0.04)


def test_the_command_pools_one_circuit_only():
    spectra = measured(like_cells(WEAK, 10), noise=0.004)
    eisdl.write_spectra(spectra, "in.csv")
    assert main(["fit", "in.csv", "--circuit", CIRCUIT.text, "--pool", "-o", "out.csv"]) == 0
    assert pd.read_csv("out.csv")["pooled"].str.contains("R1").any()
    with pytest.raises(EisdlError, match="one circuit for all"):
        eisdl.fit(spectra, "auto", pool=True)
