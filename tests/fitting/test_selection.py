"""Choosing a circuit, on simulated spectra whose true circuit is known."""

import logging

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import Circuit, EisdlError, Spectra
from eisdl.augment.noise import add_noise
from eisdl.cli import main
from eisdl.fitting.candidates import Candidate
from eisdl.fitting.sample import MOST_POINTS, sample_rows, thinned
from scripts.benchmark_choice import simulate

FREQUENCY_HZ = np.geomspace(1e-2, 1e4, 37)
ONE_ARC = Candidate("", 1, "", False)


def batch(candidate, count=4, seed=0):
    return simulate(candidate, np.random.default_rng(seed), count, noise=0.002)


def exact(circuit, values, frequency_hz=FREQUENCY_HZ):
    return Spectra.from_arrays(frequency_hz, Circuit(circuit).impedance(values, frequency_hz))


@pytest.mark.parametrize(
    "truth",
    [
        Candidate("", 3, "", False),
        Candidate("L0", 1, "W0", False),
        Candidate("La0", 2, "CPE0", False),
        Candidate("L0-p(R5,L5)", 1, "Wo0", False),
        Candidate("", 1, "Ws0", False),
        Candidate("", 2, "", True),
        Candidate("", 2, "W0", False, ideal=True),
    ],
    ids=lambda truth: truth.text,
)
def test_best_names_the_true_circuit(truth):
    assert eisdl.fit(batch(truth))["circuit"].tolist() == [truth.text] * 4


def test_best_is_the_default_and_gives_its_reason(capsys):
    eisdl.write_spectra(batch(ONE_ARC), "in.csv")
    assert main(["fit", "in.csv", "-o", "out.csv"]) == 0
    assert set(pd.read_csv("out.csv")["circuit"]) == {ONE_ARC.text}
    err = capsys.readouterr().err
    assert f"Chose {ONE_ARC.text}. It reaches the noise" in err
    assert err.count("R0-") > 4


def test_auto_chooses_for_each_spectrum_whatever_its_batch():
    truths = [ONE_ARC, Candidate("La0", 2, "", False), Candidate("", 1, "", True)]
    spectra = Spectra.concat([batch(truth) for truth in truths])
    table = eisdl.fit(spectra, "auto")
    # BIC takes a spare part for a real one in a few spectra of a hundred.
    assert (table["circuit"] == np.repeat([truth.text for truth in truths], 4)).mean() >= 0.75
    assert table["R2"][table["circuit"] == ONE_ARC.text].isna().all()
    alone = eisdl.fit(spectra[5], "auto")
    assert alone.loc[0, ["circuit", "R0"]].tolist() == table.loc[5, ["circuit", "R0"]].tolist()


def test_a_list_is_ranked_by_bic():
    table = eisdl.fit(batch(ONE_ARC), ["R0-p(R1,C1)", "R0-p(R1,CPE1)", "two_arc"])
    assert set(table["circuit"]) == {"R0-p(R1,CPE1)"}
    m = 2 * 65
    np.testing.assert_allclose(table["bic"], m * np.log(table["chi_squared"] / m) + 4 * np.log(m))


def test_best_takes_the_users_own_candidate_and_limits():
    spectra = exact("R0-G1", [0.1, 0.3, 0.05])
    assert eisdl.fit(spectra, ["best", "R0-G1"])["circuit"][0] == "R0-G1"
    assert eisdl.fit(spectra, fixed={"R0": 0.1})["R0_stderr"][0] == 0
    with pytest.raises(EisdlError, match="no parameter R77"):
        eisdl.fit(spectra, fixed={"R77": 1})


def test_hopeless_spectra_do_not_spoil_the_choice():
    good = batch(ONE_ARC)
    zero = Spectra.from_arrays(FREQUENCY_HZ, np.zeros(37))
    table = eisdl.fit(Spectra.concat([zero, good, good[0].window(1, 2)]))
    assert table["circuit"][0] == ONE_ARC.text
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
        (Candidate("La0", 1, "", False), "R0-L0-p(R1,CPE1)", "use La0"),
        (Candidate("", 1, "", True), "R0-p(R1,CPE1)", "inductive loop"),
        (Candidate("", 2, "", False), "R0-p(R1,CPE1)", "Add an arc"),
        (Candidate("", 1, "Wo0", False), "R0-p(R1,CPE1)-W0", "diffusion tail"),
    ],
)
def test_a_wrong_circuit_is_named_with_a_remedy(caplog, truth, fitted, words):
    eisdl.fit(batch(truth), truth.text)
    assert not caplog.text
    eisdl.fit(batch(truth), fitted)
    assert "does not follow" in caplog.text
    assert words in caplog.text


def test_noise_is_not_called_a_wrong_circuit(caplog):
    caplog.set_level(logging.WARNING)
    spectra = simulate(ONE_ARC, np.random.default_rng(0), 10, noise=0.01)
    eisdl.fit(spectra, ONE_ARC.text)
    assert not caplog.text


def test_a_spare_arc_does_not_take_the_place_of_r0():
    z = np.tile(exact("R0-p(R1,CPE1)", [0.05, 0.02, 1.5, 0.8]).z_ohm, (100, 1))
    spectra = Spectra.from_arrays(
        FREQUENCY_HZ, add_noise(z, np.random.default_rng(0), relative=0.002)
    )
    table = eisdl.fit(spectra, "R0-p(R1,CPE1)-p(R2,CPE2)")
    assert (table["R0"] > 0.0145).mean() >= 0.95
    assert (table[["R1", "R2"]].max(axis=1) < 1).mean() >= 0.9
