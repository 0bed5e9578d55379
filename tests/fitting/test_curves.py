import os
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import EisdlError, Spectra
from eisdl.cli import main

FREQUENCY_HZ = np.geomspace(1e4, 0.1, 31)
ARC = "R0-p(R1,C1)"


def truth(frequency_hz, r0):
    return r0 + 2 / (1 + 2j * np.pi * frequency_hz * 0.01)


@pytest.fixture
def spectra():
    """The first has a spike at 100 Hz, and the second is short."""
    z = truth(FREQUENCY_HZ, np.array([[1], [3]]))
    z[0, 12] *= 1.2
    labels = {"spectrum": ["007", "b"], "r0": [1, 3], "z_real_fit_ohm": [5, 6]}
    return Spectra.from_arrays(FREQUENCY_HZ, z, labels).where(np.arange(31) < [[31], [25]])


@pytest.mark.parametrize("circuits", [[ARC], [ARC, "R0-C1"]])
def test_the_command_writes_the_fitted_points(spectra, circuits):
    eisdl.write_spectra(spectra, "in.csv")
    options = ["--window", ":1100", "--drop-outliers", "--curves", "curves.parquet"]
    assert main(["fit", "in.csv", *options, *(f"--circuit={text}" for text in circuits)]) == 0
    curves = pd.read_parquet("curves.parquet")
    assert list(curves) == [
        *("spectrum", "frequency_hz", "z_real_ohm", "z_imag_ohm"),
        *("z_real_fit_ohm", "z_imag_fit_ohm", "r0", "label_z_real_fit_ohm"),
    ]
    assert curves["spectrum"].tolist() == ["007"] * 24 + ["b"] * 19
    z_fit = curves["z_real_fit_ohm"] + 1j * curves["z_imag_fit_ohm"]
    np.testing.assert_allclose(z_fit, truth(curves["frequency_hz"], curves["r0"]), rtol=1e-5)


def test_a_closed_pipe_costs_no_file(spectra):
    eisdl.write_spectra(spectra, "in.csv")
    command = ["fit", "in.csv", "--circuit", ARC, "--curves", "c.csv", "--report", "r.html"]
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w", buffering=1) as closed, redirect_stdout(closed):
        assert main(command) == 1
    assert Path("c.csv").is_file() and Path("r.html").is_file()


def test_a_note_to_a_closed_pipe_costs_no_result(spectra):
    eisdl.write_spectra(spectra, "in.csv")
    reader, writer = os.pipe()
    os.close(reader)
    with suppress(OSError), os.fdopen(writer, "w", buffering=1) as closed, redirect_stderr(closed):
        main(["fit", "in.csv", "-o", "fits.csv"])
    assert len(pd.read_csv("fits.csv")) == len(spectra)


def test_fits_of_other_spectra_are_refused(spectra):
    fits = eisdl.fit(spectra, ARC)
    assert len(eisdl.fitted_curves(spectra, fits, ARC)) == 56
    with pytest.raises(EisdlError, match="their ids differ"):
        eisdl.fitted_curves(spectra[::-1], fits, ARC)
    with pytest.raises(EisdlError, match="Name the circuit"):
        eisdl.fitted_curves(spectra, fits)


@pytest.mark.parametrize(
    ("path", "words"),
    [("out.csv", "two tables"), ("in.csv", "one of the inputs"), ("a.png", "end the name")],
)
def test_a_bad_path_is_refused_before_the_work(spectra, capsys, path, words):
    eisdl.write_spectra(spectra, "in.csv")
    assert main(["fit", "in.csv", "--circuit", ARC, "-o", "out.csv", "--curves", path]) == 1
    assert words in capsys.readouterr().err
    assert not Path("out.csv").exists()
