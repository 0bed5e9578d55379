"""The columns `misfit` and `lin_kk`, and the notes that go with them."""

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import Circuit, Spectra
from eisdl.augment.noise import add_noise
from eisdl.cli import main
from eisdl.fitting.linkk import LinKKFit

FREQUENCY_HZ = np.geomspace(1e4, 0.1, 51)
ARC = Circuit("R0-p(R1,CPE1)")
VALUES = [0.02, 0.02, 1.5, 0.85]


def measured(z, frequency_hz=FREQUENCY_HZ, noise=0.001, **labels):
    noisy = add_noise(z, np.random.default_rng(0), relative=noise)
    return Spectra.from_arrays(frequency_hz, noisy, labels or None)


def mixed():
    """Three sound cells, one with a second arc, and one that drifts as it is measured."""
    z = np.tile(ARC.impedance(VALUES, FREQUENCY_HZ), (5, 1))
    z[3] += 0.008 / (1 + 1j * FREQUENCY_HZ / 500)
    z[4] *= 1 + 0.3 * np.linspace(0, 1, len(FREQUENCY_HZ)) ** 4
    return measured(z, spectrum=["a", "b", "c", "aged", "drifting"])


@pytest.mark.parametrize("grids", ["shared", "own"])
def test_the_kernel_finds_what_lapack_finds(grids, monkeypatch):
    rng = np.random.default_rng(0)
    frequency = np.tile(FREQUENCY_HZ, (37, 1))
    if grids == "own":
        frequency *= rng.uniform(0.8, 1.25, frequency.shape)
    values = VALUES * np.where(ARC.is_exponent, 1, 10 ** rng.uniform(-1, 1, (37, 4)))
    drift = rng.choice([0, 0.3], (37, 1)) * np.linspace(0, 1, 51) ** 4
    z = ARC.impedance(values, frequency) * (1 + drift)
    spectra = measured(z, frequency, noise=rng.choice([0.001, 0.008], (37, 1)))
    if grids == "own":
        spectra = spectra.where(np.arange(51) < rng.integers(12, 60, (37, 1)))
    with monkeypatch.context() as patch:
        patch.setenv("EISDL_COMPILE", "0")
        expected = eisdl.check(spectra)
    assert {*expected["verdict"]} == {"pass", "noisy", "fail"}
    # Or else a broken kernel would hide behind its fallback.
    monkeypatch.setenv("EISDL_COMPILE", "1")
    monkeypatch.delattr(LinKKFit, "_try_each")
    pd.testing.assert_frame_equal(eisdl.check(spectra), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("circuit", "options"),
    [(ARC, {}), (ARC, {"share": "R0"}), ([ARC, "R0-p(R1,C1)"], {})],
    ids=["named", "shared", "list"],
)
def test_each_bad_fit_is_named(circuit, options, caplog):
    table = eisdl.fit(mixed(), circuit, **options)
    assert table["misfit"].tolist()[:4] == [False, False, False, True]
    assert table["lin_kk"].tolist() == ["pass"] * 4 + ["fail"]
    assert "drifting" not in caplog.text


def test_the_verdict_is_on_the_fitted_points():
    assert eisdl.fit(mixed(), ARC, window_hz=(300, 1e4))["lin_kk"].tolist() == ["pass"] * 5
    spiked = measured(ARC.impedance(VALUES, FREQUENCY_HZ) * np.where(np.arange(51) == 20, 1.1, 1))
    assert eisdl.fit(spiked, ARC)["lin_kk"][0] == "noisy"
    assert eisdl.fit(spiked, ARC, drop_outliers=True)["lin_kk"][0] == "pass"


@pytest.mark.parametrize("points", [4, 5, 8, 15, 40])
def test_noise_is_no_misfit(points):
    frequency = np.geomspace(1e3, 0.1, points)
    z = np.tile(ARC.impedance(VALUES, frequency), (500, 1))
    assert eisdl.fit(measured(z, frequency, noise=0.01), ARC)["misfit"].sum() <= 1


def test_the_circuit_is_not_blamed_for_drift(caplog):
    eisdl.fit(mixed()[4], "R0-p(R1,C1)")
    assert "fails Lin-KK" in caplog.text
    assert "does not follow" not in caplog.text


def test_an_element_that_the_circuit_has_is_not_advised(caplog):
    frequency = np.geomspace(1e5, 0.1, 49)
    z = Circuit(f"{ARC}-L0-p(R5,L5)").impedance([*VALUES, 1e-7, 0.02, 3e-7], frequency)
    eisdl.fit(measured(z, frequency), f"{ARC}-La0")
    assert "The leads need more" in caplog.text
    assert "add La0" not in caplog.text


def test_the_summary_and_the_report_list_them(tmp_path, capsys):
    eisdl.write_spectra(mixed()[:4], "in.csv")
    eisdl.write_spectra(mixed()[4], "drift.csv")
    report = tmp_path / "fits.html"
    for files, words in ((["in.csv"], "1 of 4 (aged)"), (["drift.csv"], "1 of 1 (drifting)")):
        options = ["--circuit", ARC.text, "-o", "out.csv", "--report", str(report)]
        assert main(["fit", *files, *options]) == 0
        assert words in capsys.readouterr().out
        assert words in report.read_text("utf-8")


def test_points_that_crowd_into_one_decade_get_a_verdict(monkeypatch):
    def singular(*_):
        raise np.linalg.LinAlgError

    frequency = np.linspace(0.01, 1e4, 60)
    spectra = measured(np.tile(ARC.impedance(VALUES, frequency), (2, 1)), frequency)
    assert eisdl.check(spectra)["verdict"].tolist() == ["pass"] * 2
    # Whether LAPACK calls such a matrix singular depends on the CPU's rounding.
    monkeypatch.setenv("EISDL_COMPILE", "0")
    monkeypatch.setattr(np.linalg, "solve", singular)
    assert eisdl.check(spectra)["verdict"].tolist() == ["pass"] * 2
