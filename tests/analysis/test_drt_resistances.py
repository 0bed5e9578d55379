"""The DRT's resistances and peaks, on simulated spectra with known parts."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import EisdlError, Spectra
from eisdl.analysis.drt.resistances import resistances
from eisdl.analysis.drt.table import PEAKS, SHOULDERS
from eisdl.cli import main
from scripts.benchmarks.drt_cells import (
    LEADS,
    SIDES,
    lossy_cells,
    peaks_are_right,
    shoulder_cells,
    sums_are_right,
)
from tests.analysis.test_drt import HZ, S, measured, zarc


def significant(table, **options):
    peaks = eisdl.drt_peaks(table, **options)
    return peaks[peaks["significant"]]


@pytest.mark.parametrize("lead", LEADS)
def test_lossy_leads_leave_the_ohmic_resistance_and_the_peaks_right(lead):
    cells = lossy_cells(lead, 2, 80, np.random.default_rng(0))
    table = eisdl.drt(cells.spectra)
    each = table.drop_duplicates("spectrum")
    assert np.quantile(np.abs(each["r_ohmic_ohm"] / cells.ohmic_ohm - 1), 0.9) < 0.02
    covered = (each["r_ohmic_low_ohm"] < cells.ohmic_ohm) & (
        cells.ohmic_ohm < each["r_ohmic_high_ohm"]
    )
    assert 0.75 < covered.mean() < 1
    assert peaks_are_right(cells, eisdl.drt_peaks(table)).mean() > 0.9


@pytest.mark.parametrize("method", ["network", "solver"])
def test_ideal_pairs_a_decade_apart_have_their_own_values(method):
    spectra = measured(10 + zarc(100, 0.01, 1) + zarc(50, 0.1, 1), noise=0.001)
    table = eisdl.drt(spectra, method=method)
    peaks = significant(table)
    np.testing.assert_allclose(peaks["resistance_ohm"], [100, 50], rtol=0.02)
    np.testing.assert_allclose(peaks["capacitance_f"], [1e-4, 2e-3], rtol=0.15)
    np.testing.assert_allclose(peaks["frequency_hz"], [15.9, 1.59], rtol=0.15)
    assert table["r_polarisation_ohm"][0] == pytest.approx(150, rel=0.005)


@pytest.mark.parametrize("side", SIDES)
def test_the_peaks_account_for_an_arc_that_is_only_a_shoulder(side):
    cells = shoulder_cells(side, 60, np.random.default_rng(0))
    peaks = significant(eisdl.drt(cells.spectra))
    assert sums_are_right(cells, peaks).mean() > 0.9
    assert (peaks.groupby("spectrum").size() == 2).mean() > 0.9
    assert peaks["shoulder"].sum() > 10


def test_a_process_has_no_step_where_its_shoulder_becomes_a_maximum():
    tau = np.geomspace(3.5e-3, 0.05, 20)[:, None]
    z = 3 + 1e-5 * S + zarc(1.2, 7e-4, 0.65) + zarc(1, tau, 0.85)
    peaks = significant(eisdl.drt(measured(z, 20, noise=2e-4)))
    assert peaks["process"].tolist() == [1, 2] * 20
    np.testing.assert_allclose(peaks["resistance_ohm"], [1.2, 1] * 20, rtol=0.1)
    shoulders = peaks[peaks["shoulder"]]
    assert 0 < len(shoulders) < 20
    np.testing.assert_allclose(shoulders["tau_s"], 7e-4, rtol=0.2)
    np.testing.assert_allclose(shoulders["width_decades"], 1.34, rtol=0.1)


def test_peaks_that_fit_poorly_are_marked_and_noisy_ones_are_not(caplog):
    # γ can follow a peak with a cliff on one side, but no few ZARCs can.
    cliff, arc = 0.1 + 1 / (1 + S * 0.01) ** 0.3 - zarc(0.3, 1, 1) ** 2, 1 + zarc(1, 0.01, 0.8)
    assert eisdl.drt_peaks(eisdl.drt(measured(cliff, 10, noise=2e-4)))["misfit"].all()
    assert "The peaks of 10 of 10 spectra are marked misfit" in caplog.text
    for noise in 2e-4, 0.02:
        assert not eisdl.drt_peaks(eisdl.drt(measured(arc, 10, noise=noise)))["misfit"].any()


def test_a_peaks_error_is_its_scatter():
    peaks = significant(eisdl.drt(measured(1 + zarc(1, 1e-3, 0.8) + zarc(2, 0.03, 0.85), 150)))
    fast = peaks[peaks["process"] == peaks["process"].mode().min()]
    ratio = fast["resistance_stderr_ohm"].median() / fast["resistance_ohm"].std()
    assert 0.7 < ratio < 1.5


def test_an_instruments_delay_is_not_taken_from_the_ohmic_resistance():
    z = (50 + 1e-5 * S + zarc(100, 2e-3, 0.8)) * np.exp(2e-7 * S)
    table = eisdl.drt(measured(z, 40, noise=0.001))
    # In about one draw of eight, a fast arc under a lossy lead takes the delay's place.
    assert table["r_ohmic_ohm"].median() == pytest.approx(50, rel=0.01)
    largest = significant(table).groupby("spectrum")["resistance_ohm"].max()
    np.testing.assert_allclose(largest, np.full(40, 100), rtol=0.02)


def test_an_arc_under_an_inductive_top_is_kept():
    table = eisdl.drt(measured(1 + zarc(1, 2e-6, 0.9) + zarc(2, 1e-2, 0.9) + 1e-6 * S, noise=0.001))
    assert significant(table)["resistance_ohm"].tolist() == pytest.approx([1, 2], rel=0.1)


@pytest.mark.parametrize(
    "rest",
    [zarc(20, 1e-3, 0.9) - zarc(25, 0.1, 1), 1 / (2e-5 * S + 1 / (110 + 100 / S**0.5))],
    ids=["deep loop", "randles"],
)
def test_the_ohmic_resistance_is_that_of_the_fast_end(rest):
    assert eisdl.drt(measured(10 + rest, noise=0.001))["r_ohmic_ohm"][0] == pytest.approx(
        10, rel=0.05
    )


def test_two_processes_keep_their_numbers_across_decades():
    cold = np.linspace(0, 1, 15)[:, None]
    z = 1 + zarc(10**cold, 1e-4 * 30**cold, 0.9) + zarc(2 * 10**cold, 3e-3 * 100**cold, 0.9)
    assert significant(eisdl.drt(measured(z, 15, noise=0.001)))["process"].tolist() == [1, 2] * 15


def test_only_a_closed_spectrum_or_a_blocking_one_has_a_polarisation_resistance(caplog):
    closed = 1 + zarc(2, 1e-3, 0.85)
    z = np.array([closed, closed + 1 / (3 * S), closed + 0.5 / S**0.5])
    each = eisdl.drt(measured(z, 3, noise=0.001)).drop_duplicates("spectrum")
    np.testing.assert_allclose(each["r_polarisation_ohm"], [2, 2, np.nan], rtol=0.02)
    np.testing.assert_allclose(each["r_polarisation_low_ohm"], 2, rtol=0.03)
    assert np.isinf(each["r_polarisation_high_ohm"]).tolist() == [False, True, True]
    assert "r_polarisation_ohm is left empty for 1 of 3" in caplog.text


def test_a_sweep_that_ends_far_from_the_axis_gets_no_ohmic_resistance():
    table = eisdl.drt(measured(1 + zarc(1e4, 1e-3, 0.9), 5), window_hz=(0, 100))
    assert table["r_ohmic_ohm"].isna().all()


def test_a_process_keeps_its_number_as_it_moves_and_another_appears():
    age = np.linspace(0, 1, 12)[:, None]
    z = 1 + zarc(2 + age, 0.01 * 10**age, 0.9) + zarc(0.5, 1e-4, 0.9) * (age > 0.6)
    peaks = significant(eisdl.drt(measured(z, 12, noise=0.001, cycle=np.arange(12))))
    main_peak = peaks[peaks["process"] == 2]
    np.testing.assert_allclose(main_peak["resistance_ohm"], 2 + age[:, 0], rtol=0.03)
    assert set(main_peak["peak"]) == {1, 2}
    assert peaks["cycle"][peaks["process"] == 1].tolist() == [7, 8, 9, 10, 11]


def test_the_options_keep_a_small_peak_and_leave_out_points():
    z = measured(1 + zarc(0.5, 2e-5, 0.9) + zarc(70, 0.1, 0.9), noise=0.0005).z_ohm[0]
    z[30] *= 1.2
    z[-3:] *= [1.1, 1.2, 1.3]
    eisdl.write_spectra(Spectra.from_arrays(HZ, z), "in.csv")
    options = f"--drop-outliers --window {HZ[-4] * 0.99}: --min-share 0.002 --peaks p.csv -o o.csv"
    assert main(["drt", "in.csv", *options.split()]) == 0
    peaks, table = pd.read_csv("p.csv"), pd.read_csv("o.csv")
    np.testing.assert_allclose(peaks["resistance_ohm"][peaks["significant"]], [0.5, 70], rtol=0.03)
    assert table["dropped_hz"][0] == pytest.approx(HZ[30], rel=1e-4)
    assert table["residual_pct"][0] < 0.1
    assert len(significant(table)) == 1
    with pytest.raises(EisdlError, match="least share of a peak is 2"):
        eisdl.drt_peaks(table, min_share=2)


def test_a_table_of_an_earlier_release_still_gives_its_peaks():
    table = eisdl.drt(measured(1 + zarc(2, 1e-3, 0.8)))
    table = table.drop(columns=[*SHOULDERS, "parts_misfit"])
    assert significant(table)["misfit"].isna().tolist() == [True]
    table = table.drop(columns=list(PEAKS))
    assert significant(table)["resistance_ohm"].tolist() == pytest.approx([2], rel=0.05)


def test_the_report_draws_the_trends():
    z = 1 + zarc(np.c_[1:5], 1e-2, 0.8)
    eisdl.drt(measured(z, 4, cycle=[0, 1, 2, 3]), report="r.html")
    assert "each common process against cycle" in Path("r.html").read_text(encoding="utf-8")


def test_a_parts_fit_that_is_plainly_wrong_gives_no_values(monkeypatch):
    spectra = lossy_cells(next(iter(LEADS)), 2, 2, np.random.default_rng(0)).spectra

    def spoil_the_first(*given):
        found = resistances(*given)
        found.residual_pct[0] = 50
        return found

    monkeypatch.setattr("eisdl.analysis.drt.table.resistances", spoil_the_first)
    table, sound = eisdl.drt(spectra), spectra.labels["spectrum"][1]
    assert set(table.dropna(subset="r_ohmic_ohm")["spectrum"]) == {sound}
    assert set(significant(table)["spectrum"]) == {sound}
    assert eisdl.drt_peaks(table)["spectrum"].nunique() == 2
    assert eisdl.drt_peaks(table).groupby("spectrum")["misfit"].all().tolist() == [True, False]
