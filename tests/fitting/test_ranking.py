"""What a choice of circuit settles, on simulated scores and spectra."""

import logging

import numpy as np
import pytest

import eisdl
from eisdl import Circuit, Spectra
from eisdl.cli import main
from eisdl.fitting.choice_text import doubt_note
from eisdl.fitting.pooling import Pooled
from eisdl.fitting.ranking import Ranked, ambiguous, leads, simplest_first

HZ = np.geomspace(0.1, 1e5, 37)
ONE, TWO = "R0-p(R1,CPE1)-W0", "R0-p(R1,CPE1)-p(R2,CPE2)-W0"
SCATTER = np.tile([-1.0, 1.0], 20)


def ranked(circuit, deviance, scatter=0.0, **resistances):
    """Of 40 spectra, whose own scores differ by ± `scatter`."""
    circuit = Circuit(circuit)
    x = np.log([[resistances.get(name, 1) for name in circuit.parameter_names]] * 40)
    x[:, circuit.is_exponent] = 0.8
    fits = Pooled(None, x, np.full(x.shape, 0.01), np.ones(40), deviance, scatter * SCATTER)
    return Ranked(circuit, deviance, fits)


def noisy(z, hz=HZ, count=12):
    rng = np.random.default_rng(0)
    return Spectra.from_arrays(hz, z * (1 + 0.002 * rng.normal(size=(count, len(hz), 2)) @ [1, 1j]))


def test_a_leads_error_is_that_of_a_trimmed_mean():
    # The 32 lowest of 40 sum to 32 − 2k, for k ~ Binomial(40, ½) at −1. A batch counts as 16.
    _, error = leads([ranked(TWO, 0), ranked(ONE, 5, scatter=1)])
    assert error[1] == pytest.approx(16 * 2 * np.sqrt(10) / 32, rel=0.2)


@pytest.mark.parametrize(("scatter", "chosen"), [(1, TWO), (10, ONE)])
def test_a_simpler_circuit_wins_only_within_a_standard_error(scatter, chosen):
    assert simplest_first([ranked(TWO, 0), ranked(ONE, 15, scatter)])[0].circuit.text == chosen


def test_an_arc_that_few_spectra_need_is_kept():
    simple, full = ranked(ONE, 0)._replace(misfit_share=0.15), ranked(TWO, 5, scatter=1)
    assert simplest_first([simple, full])[0] is full


def test_a_rival_marks_what_it_changes_unless_it_is_ruled_out():
    best = ranked(TWO, 0, R1=2, R2=1)
    assert not ambiguous([best, ranked(ONE, 30, scatter=1, R1=3)])
    found = ambiguous([best, ranked(ONE, 30, scatter=10, R0=1.05, R1=3)])
    assert list(found) == ["R1", "R2", "CPE2_0", "CPE2_1"]
    note = doubt_note(best, found)
    assert "in which R1 is 3 Ω, against 2 Ω" in note and "flag: R0, r_arcs_ohm." in note


def test_two_clear_arcs_are_unmarked_and_naming_the_winner_gives_its_values():
    text = "R0-p(R1,C1)-p(R2,CPE2)"
    spectra = noisy(Circuit(text).impedance([0.05, 0.02, 1e-2, 0.04, 2, 0.8], HZ))
    best = eisdl.fit(spectra)
    assert best["circuit"][0] == text and not {"R1", "R2"} & {*best["ambiguous"][0].split()}
    assert (abs(best["r_arcs_ohm"] - 0.06) < 4 * best["r_arcs_ohm_stderr"]).all()
    # The arcs' errors partly cancel.
    assert (best["r_arcs_ohm_stderr"] < np.hypot(best["R1_stderr"], best["R2_stderr"])).all()
    named = eisdl.fit(spectra, text, pool=True)
    np.testing.assert_allclose(named[["R1", "R2"]], best[["R1", "R2"]], rtol=1e-3)


def test_rivals_that_remain_are_ranked_on_more_spectra_and_mark_the_table(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr("eisdl.fitting.ranking._DECISIVE", np.inf)
    z = Circuit("R0-p(R1,C1)").impedance([0.05, 0.02, 1e-2], HZ)
    fits = eisdl.fit(noisy(z, count=60))
    assert "Ranked on 60 of 60 spectra" in caplog.text
    # One rival has a CPE in its place.
    assert "C1" in fits["ambiguous"][0].split()


def test_a_pooled_circuit_of_ones_own_has_its_total_and_no_least_exponent():
    hz = np.geomspace(1e-6, 1e8, 37)
    spectra = noisy(Circuit("R0-p(R1,CPE1)").impedance([0.5, 2, 0.3, 0.22], hz), hz)
    for text in "R0-p(R1,CPE1)", "R1-p(R7,CPE7)":
        assert np.allclose(eisdl.fit(spectra, text, pool=True)["r_arcs_ohm"], 2, rtol=0.03)


def test_a_resistance_that_only_a_wall_holds_up_is_unidentifiable():
    z = Circuit("p(R1,C1)-p(R2,C2)").impedance([7e4, 2e-11, 1e6, 1e-8], HZ)
    fits = eisdl.fit(noisy(z), "R0-p(R1,C1)-p(R2,C2)", pool=True)
    assert fits["unidentifiable"].eq("R0").all() and (fits["R0"] < 3 * fits["R0_stderr"]).all()


@pytest.mark.parametrize(("end", "fault"), [("top", HZ / 1e5), ("bottom", 0.1 / HZ)])
def test_an_artefact_at_one_end_is_named_with_the_window_that_removes_it(end, fault, capsys):
    z = Circuit("R0-p(R1,C1)").impedance([0.05, 0.02, 1e-2], HZ) * (1 - 0.3 * fault**1.5)
    eisdl.write_spectra(noisy(z), "in.csv")
    assert main(["fit", "in.csv", "--circuit", "R0-p(R1,C1)", "-o", "out.csv"]) == 0
    note = capsys.readouterr().err
    assert f"only at the {end} of the band" in note and "--drop-outliers" not in note
    window = note.partition("`--window ")[2].partition("`")[0]
    assert main(["check", "in.csv"]) == 0
    assert f"--window {window}" in capsys.readouterr().err
    assert main(["check", "in.csv", "--window", window]) == 0
    assert "fail" not in capsys.readouterr().out
