"""The DRT against closed forms. Each test runs the network and the solver."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import EisdlError, Spectra
from eisdl.cli import main

HZ = np.geomspace(2e5, 0.02, 64)
S = 2j * np.pi * HZ
GAMMAS = ["gamma_ohm", "gamma_low_ohm", "gamma_high_ohm"]


@pytest.fixture(params=["network", "solver"])
def drt(request):
    return partial(eisdl.drt, method=request.param)


def zarc(r, tau, n):
    return r / (1 + (S * tau) ** n)


def zarc_gamma(tau_s, r, tau, n):
    angle = np.pi * (1 - n)
    return r / (2 * np.pi) * np.sin(angle) / (np.cosh(n * np.log(tau_s / tau)) - np.cos(angle))


def measured(z, count=1, noise=0.002, **labels):
    real, imag = np.random.default_rng(0).normal(0, noise, (2, count, len(HZ)))
    return Spectra.from_arrays(HZ, z * (1 + real + 1j * imag), labels or None)


def test_a_zarc_is_recovered_within_its_band(drt):
    table = drt(measured(0.4 + 1e-7 * S + zarc(2, 4e-3, 0.72), 30))
    assert list(table)[:5] == ["spectrum", "tau_s", *GAMMAS]
    inside = table[table["in_band"]]
    truth = zarc_gamma(inside["tau_s"], 2, 4e-3, 0.72)
    assert np.linalg.norm(inside["gamma_ohm"] - truth) < 0.08 * np.linalg.norm(truth)
    covered = truth.between(inside["gamma_low_ohm"], inside["gamma_high_ohm"])
    assert covered[truth > 0.1 * truth.max()].mean() > 0.7
    assert (inside["gamma_high_ohm"] - inside["gamma_low_ohm"]).max() < 0.4 * truth.max()
    assert table["r_inf_ohm"].median() == pytest.approx(0.4, rel=0.03)
    assert table["inductance_h"].median() == pytest.approx(1e-7, rel=0.05)


def test_a_loop_is_a_negative_peak(drt):
    peaks = eisdl.drt_peaks(drt(measured(1 + zarc(3, 2e-4, 0.85) + zarc(-1, 0.3, 0.8))))
    peaks = peaks[peaks["resistance_ohm"].abs() > 0.3]
    np.testing.assert_allclose(peaks["tau_s"], [2e-4, 0.3], rtol=0.15)
    np.testing.assert_allclose(peaks["resistance_ohm"], [3, -1], rtol=0.15)
    assert peaks["significant"].all()


@pytest.mark.parametrize(
    "z",
    [
        0.02 + 2e-6 * S**0.85 + zarc(0.01, 3e-3, 0.8) + 0.004 / S**0.5,
        5 + zarc(40, 1e-3, 0.9) + 1 / (1e-3 * S),
        10 + zarc(1e7, 1, 0.95),
        1 + zarc(1, 1e-3, 1) + zarc(1, 1e-2, 1),
        3 + 0 * S,
    ],
    ids=["battery", "blocking", "coating", "ideal", "resistor"],
)
def test_the_table_alone_rebuilds_the_spectrum(drt, z):
    spectra = measured(z)
    table = drt(spectra)
    tau, gamma = table["tau_s"].to_numpy(), table["gamma_ohm"].to_numpy()
    rebuilt = np.trapezoid(gamma / (1 + S[:, None] * tau), np.log(tau))
    rebuilt += table["r_inf_ohm"][0] + S * table["inductance_h"][0]
    residual_pct = 100 * np.sqrt(np.mean(np.abs(rebuilt / spectra.z_ohm[0] - 1) ** 2))
    assert residual_pct < 0.4  # the noise is 0.28
    assert table["residual_pct"][0] == pytest.approx(residual_pct, rel=1e-4)


def test_units_order_and_batch_do_not_change_the_answer(drt):
    one = measured(1 + zarc(1, 1e-3, 0.75) + zarc(2, 0.1, 0.9))
    order = np.random.default_rng(0).permutation(len(HZ))
    moved = Spectra.from_arrays(100 * HZ[order], 1e-9 * one.z_ohm[0, order], {"spectrum": ["m"]})
    sparse = Spectra.from_arrays(HZ[::3], one.z_ohm[0, ::3], {"spectrum": ["s"]})
    holed = Spectra.from_arrays(np.delete(HZ, 9), np.delete(one.z_ohm, 9), {"spectrum": ["h"]})
    table = drt(Spectra.concat([sparse, moved, holed]))
    assert list(table["spectrum"].unique()) == ["s", "m", "h"]
    for name, alone, ohm, second in (("m", one, 1e-9, 0.01), ("h", holed, 1, 1)):
        found, expected = table[table["spectrum"] == name], drt(alone)
        np.testing.assert_allclose(found["tau_s"] / second, expected["tau_s"], rtol=1e-9)
        np.testing.assert_allclose(found[GAMMAS] / ohm, expected[GAMMAS], rtol=1e-3, atol=1e-4)


def test_bad_spectra_are_marked_and_leave_the_rest_alone(drt, caplog):
    z = measured(1 + zarc(1, 1e-2, 0.7)).z_ohm[0]
    points = {
        "few": (HZ[:4], z[:4]),
        "good": (HZ, z),
        "drifting": (HZ, z + 0.5 * np.sqrt(HZ[-1] / HZ)),
        "zero": (HZ, np.r_[z[:-1], 0]),
        "wide": (HZ**4, z),
    }
    parts = {
        k: Spectra.from_arrays(*x, {"spectrum": [k], "status": [7]}) for k, x in points.items()
    }
    table = drt(Spectra.concat(list(parts.values())))
    each = table.drop_duplicates("spectrum")
    assert list(each["status"]) == ["too_few_points", "ok", "fails_lin_kk", "unusable", "unusable"]
    assert list(each["gamma_ohm"].notna()) == [False, True, True, False, False]
    assert (table["label_status"] == 7).all()
    assert "few is marked too_few_points" in caplog.text
    good = table[table["spectrum"] == "good"]
    np.testing.assert_allclose(good[GAMMAS], drt(parts["good"])[GAMMAS], rtol=1e-3, atol=1e-4)
    assert eisdl.drt_peaks(drt(parts["few"])).empty


def test_a_resistor_has_no_peak(drt):
    assert eisdl.drt_peaks(drt(measured(3 + 0 * S, noise=0))).empty


def test_peaks_have_the_place_area_and_width_of_known_bells():
    tau = np.logspace(-6, 2, 81)
    bells = [(2.0, 1.1e-4, 0.5), (-0.5, 0.37, 0.8)]
    gamma = sum(
        r / (sd * np.sqrt(2 * np.pi)) * np.exp(-0.5 * (np.log(tau / at) / sd) ** 2)
        for r, at, sd in bells
    )
    columns = dict(zip(GAMMAS, (gamma, gamma - 0.3, gamma + 0.3), strict=True))
    one = pd.DataFrame({"spectrum": "a", "tau_s": tau, **columns, "in_band": True, "r_inf_ohm": 1})
    peaks = eisdl.drt_peaks(pd.concat([one, one.assign(in_band=tau < 0.01)]))
    assert list(peaks["peak"]) == [1, 2, 1]
    assert list(peaks["significant"]) == [True, False, True]
    expected = [(r, at, sd * np.sqrt(8 * np.log(2)) / np.log(10)) for r, at, sd in bells]
    found = peaks[["resistance_ohm", "tau_s", "width_decades"]][:2]
    np.testing.assert_allclose(found, expected, rtol=0.02)


def test_the_command_writes_curves_peaks_and_a_report():
    z = np.array([1 + zarc(r, 1e-2, 0.7) for r in (1, 2)])
    eisdl.write_spectra(measured(z, 2, spectrum=["<b>", "06"], soc=[20, 80]), "in.csv")
    assert main(["drt", "in.csv", "-o", "o.csv", "--peaks", "p.csv", "--report", "r.html"]) == 0
    assert list(pd.read_csv("o.csv")["spectrum"].unique()) == ["<b>", "06"]
    largest = pd.read_csv("p.csv").groupby("soc")["resistance_ohm"].max()
    np.testing.assert_allclose(largest, [1, 2], rtol=0.1)
    page = Path("r.html").read_text(encoding="utf-8")
    assert page.count("<img") == 4 and "against soc" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--peaks in.csv", "one of the inputs"),
        ("-o o.csv --peaks o.csv", "different files"),
        ("--report r.pdf", "in .html"),
        ("--report r.html --by socc", "no label 'socc'"),
        ("--by soc", "Name a report"),
        ("--method solver --model run", "takes no model"),
    ],
)
def test_the_command_refuses_bad_options(options, message, capsys):
    eisdl.write_spectra(measured(1 + zarc(1, 1e-2, 0.7)), "in.csv")
    assert main(["drt", "in.csv", *options.split()]) == 1
    assert message in capsys.readouterr().err


def test_no_spectra_and_a_foreign_table_are_refused():
    with pytest.raises(EisdlError, match="no spectra"):
        eisdl.drt(measured(1 + 0 * S)[:0])
    with pytest.raises(EisdlError, match="no column tau_s"):
        eisdl.drt_peaks(pd.DataFrame({"spectrum": ["a"]}))


def test_the_command_needs_no_slow_import():
    eisdl.write_spectra(measured(1 + zarc(1, 1e-2, 0.7)), "in.csv")
    code = (
        "import sys; from eisdl.cli import main; assert main(['drt', 'in.csv']) == 0;"
        "print({'torch', 'matplotlib', 'sklearn', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")
