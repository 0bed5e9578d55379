"""Choosing a circuit, on simulated spectra whose true circuit is known."""

import logging

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import Circuit, EisdlError, Spectra
from eisdl.augment.noise import add_noise
from eisdl.cli import main
from eisdl.fitting.sample import MOST_POINTS, sample_rows, thinned
from scripts.benchmarks.textbook_cells import ageing_series, resistance_scores

FREQUENCY_HZ = np.geomspace(1e-2, 1e4, 37)
ONE_ARC = "R0-p(R1,CPE1)"


def batch(circuit, count=4, noise=0.002):
    return ageing_series(circuit, np.random.default_rng(0), count, noise).spectra


def exact(circuit, values, frequency_hz=FREQUENCY_HZ):
    return Spectra.from_arrays(frequency_hz, Circuit(circuit).impedance(values, frequency_hz))


@pytest.mark.parametrize(
    "truth",
    [
        "R0-p(R1,CPE1)-p(R2,CPE2)-p(R3,CPE3)",
        "R0-p(R1-W0,CPE1)",
        "R0-L0-p(R1,C1)-p(R2-Wo0,CPE2)",
        "R0-La0-p(R1,CPE1)-p(R2,CPE2)",
        "R0-p(R1-Ws0,C1)",
        "R0-p(R1,CPE1)-p(R2,CPE2,R6-L6)",
        "R0-L0-TLMQ0",
        "R0-p(R1,CPE1)-G0",
    ],
)
def test_best_names_the_true_circuit_and_follows_its_resistances(truth):
    series = ageing_series(truth, np.random.default_rng(0), count=8, noise=0.001)
    fits = eisdl.fit(series.spectra)
    assert fits["circuit"].tolist() == [truth] * 8
    assert max(resistance_scores(series, fits)[0].values()) < 0.1


def test_one_randles_spectrum_gets_its_own_circuit_and_no_inductance():
    z = exact("R0-p(R1-W0,CPE1)", [20, 110, 60, 2e-5, 0.9]).z_ohm
    z = add_noise(z, np.random.default_rng(0), relative=0.001)
    row = eisdl.fit(Spectra.from_arrays(FREQUENCY_HZ, z)).iloc[0]
    assert row["circuit"] == "R0-p(R1-W0,CPE1)"
    assert [row["R0"], row["R1"]] == pytest.approx([20, 110], rel=0.01)


@pytest.mark.parametrize(
    ("truth", "values"),
    [
        # Its apex lies above the band.
        ("R0-p(R1,CPE1)", [5, 100, (2 * np.pi * 15e3) ** -0.85 / 100, 0.85]),
        ("R0-L0-p(R1,CPE1)-C0", [0.01, 1e-7, 0.005, 0.5, 0.85, 50]),
    ],
)
def test_a_cut_off_arc_and_a_supercapacitor_get_no_further_parts(truth, values):
    z = np.tile(exact(truth, values).z_ohm, (8, 1))
    z = add_noise(z, np.random.default_rng(0), relative=0.001)
    fits = eisdl.fit(Spectra.from_arrays(FREQUENCY_HZ, z))
    assert set(fits["circuit"]) == {truth}
    assert fits["R1"].median() == pytest.approx(values[Circuit(truth).position("R1")], rel=0.05)


@pytest.mark.parametrize("search", ["best", "auto"])
def test_a_fast_ideal_arc_is_always_the_first(search):
    values = [[1, 2, 1e-4, slow, 0.05 / slow, 0.8] for slow in (1, 6, 11)]
    fits = eisdl.fit(exact("R0-p(R1,C1)-p(R2,CPE2)", values), search)
    assert set(fits["circuit"]) == {"R0-p(R1,C1)-p(R2,CPE2)"}
    np.testing.assert_allclose(fits[["R1", "R2"]], [[2, 1], [2, 6], [2, 11]], rtol=1e-3)


def test_one_spectrum_with_a_further_arc_is_named_and_does_not_pick_the_circuit():
    usual = exact(ONE_ARC, [[0.01, r, 1, 0.85] for r in np.linspace(0.02, 0.028, 5)])
    odd = exact("R0-p(R1,CPE1)-p(R2,CPE2)", [0.01, 0.008, 0.08, 0.9, 0.02, 1, 0.85])
    z = add_noise(np.vstack([usual.z_ohm, odd.z_ohm]), np.random.default_rng(0), relative=0.001)
    fits = eisdl.fit(Spectra.from_arrays(FREQUENCY_HZ, z))
    assert set(fits["circuit"]) == {ONE_ARC}
    assert fits["misfit"].tolist() == [False] * 5 + [True]


def test_a_shared_capacitor_gives_a_circuit_that_has_it():
    assert eisdl.fit(batch(ONE_ARC), share="C3")["C3"].nunique() == 1


def test_spectra_that_fail_lin_kk_are_not_said_to_reach_the_noise(caplog):
    caplog.set_level(logging.INFO)
    drift = 1 + 0.3 * np.cumsum(1 / FREQUENCY_HZ[::-1])[::-1] / (1 / FREQUENCY_HZ).sum()
    z = Circuit(ONE_ARC).impedance([0.05, 0.1, 1.5, 0.8], FREQUENCY_HZ) * drift
    assert eisdl.fit(Spectra.from_arrays(FREQUENCY_HZ, z))["lin_kk"][0] == "fail"
    assert "Chose" in caplog.text
    assert "reaches the noise" not in caplog.text


def test_best_is_the_default_and_gives_its_reason(capsys):
    eisdl.write_spectra(batch(ONE_ARC), "in.csv")
    assert main(["fit", "in.csv", "-o", "out.csv"]) == 0
    assert set(pd.read_csv("out.csv")["circuit"]) == {ONE_ARC}
    err = capsys.readouterr().err
    assert f"Chose {ONE_ARC}. It reaches the noise" in err
    assert err.count("R0-") > 4


def test_auto_chooses_for_each_spectrum_whatever_its_batch():
    truths = [ONE_ARC, "R0-La0-p(R1,CPE1)-p(R2,CPE2)", "R0-p(R1,CPE1,R6-L6)"]
    spectra = Spectra.concat([batch(truth) for truth in truths])
    table = eisdl.fit(spectra, "auto")
    # A spare part is taken for a real one in a few spectra of a hundred.
    assert (table["circuit"] == np.repeat(truths, 4)).mean() >= 0.75
    assert table["R2"][table["circuit"] == ONE_ARC].isna().all()
    alone = eisdl.fit(spectra[5], "auto")
    assert alone.loc[0, ["circuit", "R0"]].tolist() == table.loc[5, ["circuit", "R0"]].tolist()


def test_a_list_is_ranked_by_bic():
    table = eisdl.fit(batch(ONE_ARC), ["R0-p(R1,C1)", "R0-p(R1,CPE1)", "two_arc"])
    assert set(table["circuit"]) == {"R0-p(R1,CPE1)"}
    m = 2 * batch(ONE_ARC).n_points
    np.testing.assert_allclose(table["bic"], m * np.log(table["chi_squared"] / m) + 4 * np.log(m))


def test_best_takes_the_users_own_candidate_and_limits():
    spectra = exact("R0-Gs1", [0.1, 0.3, 0.05, 0.4])
    assert eisdl.fit(spectra, ["best", "R0-Gs1"])["circuit"][0] == "R0-Gs1"
    assert eisdl.fit(spectra, fixed={"R0": 0.1})["R0_stderr"][0] == 0
    with pytest.raises(EisdlError, match="no parameter R77"):
        eisdl.fit(spectra, fixed={"R77": 1})


def test_hopeless_spectra_do_not_spoil_the_choice():
    good = batch(ONE_ARC)
    zero = Spectra.from_arrays(FREQUENCY_HZ, np.zeros(37))
    table = eisdl.fit(Spectra.concat([zero, good, good[0].window(1, 2)]))
    assert table["circuit"][0] == ONE_ARC
    assert table["converged"][:5].tolist() == [False, True, True, True, True]
    for spectra, message in ((zero, "impedance of zero"), (good.window(1, 1.5), "Measure more")):
        with pytest.raises(EisdlError, match=message):
            eisdl.fit(spectra)


def test_the_sample_is_bounded_and_ignores_the_order():
    frequency_hz = np.geomspace(1e-2, 1e4, 1000)
    size = np.random.default_rng(0).permutation(100) + 1.0
    spectra = Spectra.from_arrays(frequency_hz, size[:, None] / (1 + 1j * frequency_hz))
    assert size[sample_rows(spectra, 4)].tolist() == [13, 38, 63, 88]
    assert MOST_POINTS / 2 < thinned(spectra).n_points.max() <= MOST_POINTS


@pytest.mark.parametrize(
    ("truth", "fitted", "words"),
    [
        ("R0-La0-p(R1,CPE1)", "R0-L0-p(R1,CPE1)", "use La0"),
        ("R0-p(R1,CPE1,R6-L6)", "R0-p(R1,CPE1)", "inductive loop"),
        ("R0-p(R1,CPE1)-p(R2,CPE2)", "R0-p(R1,CPE1)", "Add an arc"),
        ("R0-p(R1,CPE1)-Wo0", "R0-p(R1,CPE1)-W0", "diffusion tail"),
    ],
)
def test_a_wrong_circuit_is_named_with_a_remedy(caplog, truth, fitted, words):
    eisdl.fit(batch(truth), truth)
    assert not caplog.text
    eisdl.fit(batch(truth), fitted)
    assert "does not follow" in caplog.text
    assert words in caplog.text


def test_noise_is_not_called_a_wrong_circuit(caplog):
    caplog.set_level(logging.WARNING)
    spectra = batch(ONE_ARC, 10, noise=0.01)
    eisdl.fit(spectra, ONE_ARC)
    assert not caplog.text


def test_a_spare_arc_does_not_take_the_place_of_r0():
    z = np.tile(exact("R0-p(R1,CPE1)", [0.05, 0.02, 1.5, 0.8]).z_ohm, (100, 1))
    spectra = Spectra.from_arrays(
        FREQUENCY_HZ, add_noise(z, np.random.default_rng(0), relative=0.002)
    )
    table = eisdl.fit(spectra, "R0-p(R1,CPE1)-p(R2,CPE2)")
    assert (table["R0"] > 0.0145).mean() >= 0.95
    assert (table[["R1", "R2"]].max(axis=1) < 1).mean() >= 0.9
