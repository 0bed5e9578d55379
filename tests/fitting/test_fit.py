import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from scipy.stats import t

import eisdl
from eisdl import Circuit, EisdlError, Spectra
from eisdl.augment.noise import add_noise
from eisdl.cli import main

FREQUENCY_HZ = np.geomspace(1e-2, 1e5, 43)
ARC = "R0-p(R1,CPE1)"
ARC_VALUES = [0.05, 0.02, 1.5, 0.8]
TWO_ARC_VALUES = [0.02, 2e-7, 0.01, 0.3, 0.85, 0.02, 8.0, 0.75, 200.0, 0.55]


def simulate(circuit, values, count=1, noise=0.0, frequency_hz=FREQUENCY_HZ):
    z = np.tile(Circuit(circuit).impedance(values, frequency_hz), (count, 1))
    return Spectra.from_arrays(frequency_hz, add_noise(z, np.random.default_rng(0), relative=noise))


def values_of(table, circuit):
    return table[Circuit(circuit).parameter_names].to_numpy()


@pytest.fixture(params=["compiled", "numpy"])
def either_solver(request, monkeypatch):
    monkeypatch.setenv("EISDL_COMPILE", str(int(request.param == "compiled")))


@pytest.mark.parametrize(
    ("circuit", "values"),
    [
        ("two_arc", TWO_ARC_VALUES),
        ("randles", [20, 250, 150, 4e-5]),
        (ARC, [1e-4, 3e-4, 500, 0.7]),
        (ARC, [300, 5e9, 2e-10, 0.93]),
        ("p(C0,R0-p(R1,C1))", [1e-10, 2e6, 3e8, 5e-9]),
        ("R0-La0-Zarc1-Ws1", [0.1, 1e-7, 0.9, 0.2, 1e-3, 0.8, 0.3, 10]),
        ("R0-TLMQ1-Gs1", [1, 8, 0.5, 0.9, 3, 1e-3, 0.8]),
        ("R0-T1", [1, 8, 3, 2, 0.1]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_exact_spectra_give_back_their_parameters(either_solver, circuit, values):
    table = eisdl.fit(simulate(circuit, values), circuit)
    np.testing.assert_allclose(values_of(table, circuit)[0], values, rtol=1e-4)
    assert table["converged"].all()


@pytest.mark.parametrize("weighting", ["modulus", "unit"])
def test_values_and_standard_errors_match_scipy(either_solver, weighting):
    spectra = simulate(ARC, ARC_VALUES, noise=0.01)
    z = spectra.z_ohm[0]

    def model(frequency, r0, r1, q, alpha):
        return (r0 + 1 / (1 / r1 + q * (2j * np.pi * frequency) ** alpha)).view(float)

    sigma = np.repeat(np.abs(z), 2) if weighting == "modulus" else None
    best, covariance = curve_fit(model, FREQUENCY_HZ, z.view(float), ARC_VALUES, sigma)
    row = eisdl.fit(spectra, ARC, weighting=weighting).iloc[0]
    names = Circuit(ARC).parameter_names
    np.testing.assert_allclose(row[names].astype(float), best, rtol=1e-4)
    errors = row[[f"{name}_stderr" for name in names]].astype(float)
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-3)
    misfit = np.abs(model(FREQUENCY_HZ, *best).view(complex) / z - 1)
    assert row["residual_pct"] == pytest.approx(100 * np.sqrt(np.mean(misfit**2)), rel=1e-4)
    assert row["chi_squared"] == pytest.approx(np.sum(misfit**2), rel=1e-4)
    assert row["reduced_chi_squared"] == pytest.approx(np.sum(misfit**2) / (2 * 43 - 4), rel=1e-4)


def test_intervals_cover_the_truth_95_times_in_100():
    table = eisdl.fit(simulate("two_arc", TWO_ARC_VALUES, count=600, noise=0.003), "two_arc")
    assert (table["unidentifiable"] == "").all()
    stderr = table[[f"{name}_stderr" for name in Circuit("two_arc").parameter_names]].to_numpy()
    half_width = t.ppf(0.975, 2 * len(FREQUENCY_HZ) - len(TWO_ARC_VALUES)) * stderr
    covered = np.abs(values_of(table, "two_arc") - TWO_ARC_VALUES) <= half_width
    binomial_sd = np.sqrt(0.95 * 0.05 / len(table))
    assert covered.mean(axis=0) == pytest.approx(0.95, abs=4 * binomial_sd)
    assert covered.mean() == pytest.approx(0.95, abs=0.02)


def test_arcs_come_fastest_first_with_their_own_errors():
    circuit = "R0-p(R1,C1)-p(R2,C2)"
    table = eisdl.fit(simulate(circuit, [1, 30, 1e-2, 2, 1e-4], count=20, noise=0.002), circuit)
    np.testing.assert_allclose(table[["R1", "R2"]], [[2, 30]] * 20, rtol=0.01)
    assert (table["R1_stderr"] < table["R2_stderr"] / 5).all()


def test_parameters_that_the_data_cannot_fix_are_flagged():
    row = eisdl.fit(simulate(ARC, ARC_VALUES, noise=0.002), "R0-R9-p(R1,CPE1)").iloc[0]
    assert row["unidentifiable"] == "R0 R9"
    slow = simulate(
        ARC, ARC_VALUES, count=60, noise=0.002, frequency_hz=np.geomspace(0.05, 100, 14)
    )
    table = eisdl.fit(slow, "R0-L0-p(R1,CPE1)")
    assert (table["unidentifiable"] == "L0").mean() >= 0.8
    at_bound = table["at_bound"] == "L0"
    assert table["L0"][at_bound].max() < min(1e-8, table["L0"][~at_bound].min())


def test_fixed_values_bounds_and_the_window_hold(either_solver):
    spectra = simulate(ARC, ARC_VALUES)
    row = eisdl.fit(spectra, ARC, fixed={"CPE1_1": 1.0}, bounds={"R1": (None, 0.015)}).iloc[0]
    assert (row["CPE1_1"], row["CPE1_1_stderr"], row["at_bound"]) == (1.0, 0.0, "R1")
    assert row["R1"] == pytest.approx(0.015)

    spoiled = Spectra.from_arrays(FREQUENCY_HZ, spectra.z_ohm * np.where(FREQUENCY_HZ > 1e3, 2, 1))
    table = eisdl.fit(spoiled, "R0-L0-p(R1,CPE1)", fixed={"L0": 0}, window_hz=(0, 1e3))
    np.testing.assert_allclose(values_of(table, ARC)[0], ARC_VALUES, rtol=1e-6)
    assert table["L0"][0] == 0


def test_hopeless_spectra_are_marked_and_leave_the_others_alone(either_solver, caplog):
    good = simulate(ARC, ARC_VALUES, count=3, noise=0.01)
    noise = np.random.default_rng(0).normal(size=2 * len(FREQUENCY_HZ)).view(complex)
    bad = Spectra.from_arrays(FREQUENCY_HZ, [noise, 0 * noise, 1e200 * noise])
    one_point = Spectra.from_arrays([1.0], [1 - 1j])
    table = eisdl.fit(Spectra.concat([bad, good, one_point]), ARC)
    assert table["converged"].tolist() == [False] * 3 + [True] * 3 + [False]
    assert "4 of 7 fits did not converge" in caplog.text
    causes = ["wrong shape", *["unusable impedance"] * 2, "", "", "", "too few points"]
    assert table["cause"].tolist() == causes
    np.testing.assert_allclose(
        values_of(table, ARC)[3:6], values_of(eisdl.fit(good, ARC), ARC), 1e-6
    )


def test_each_spectrum_is_fitted_on_its_own_points(either_solver):
    grids = np.geomspace(1e4, 0.1, 9), np.geomspace(0.01, 300, 30)
    parts = [simulate(ARC, ARC_VALUES, frequency_hz=grid) for grid in grids]
    table = eisdl.fit(Spectra.concat(parts), ARC)
    np.testing.assert_allclose(values_of(table, ARC), [ARC_VALUES] * 2, rtol=1e-6)


@pytest.fixture
def table_file(tmp_path):
    z = simulate(ARC, ARC_VALUES, count=2, noise=0.001).z_ohm
    labels = {"spectrum": ["<b>$a", "007"], "cell": ["06", "06"], "R0": [1, 2]}
    eisdl.write_spectra(Spectra.from_arrays(FREQUENCY_HZ, z, labels), tmp_path / "in.csv")
    return str(tmp_path / "in.csv")


def test_the_command_writes_the_table_and_plots(table_file, tmp_path):
    out, report = tmp_path / "out.csv", tmp_path / "fits.html"
    options = [
        "--fix",
        "R0=0.05",
        "--bound",
        "R1=0.01:",
        "--window",
        ":1e4",
        "--report",
        str(report),
    ]
    assert main(["fit", table_file, "--circuit", ARC, "-o", str(out), *options]) == 0
    table = pd.read_csv(out, dtype={"spectrum": str, "cell": str})
    assert list(table)[:5] == ["spectrum", "cell", "label_R0", "R0", "R0_stderr"]
    assert table.loc[1, ["spectrum", "cell", "R0"]].tolist() == ["007", "06", 0.05]
    assert table["R1"].tolist() == pytest.approx([0.02, 0.02], rel=0.01)
    assert "&lt;b&gt;$a" in report.read_text()
    assert "<b>" not in report.read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--fix", "R7=1"], "has no parameter R7"),
        (["--fix", "R0"], "Write it like --fix R0=0.05"),
        (["--fix", "R0=nan"], "must be a number"),
        (["--fix", "R0=1", "--bound", "R0=0:2"], "both fixed and bounded"),
        (["--bound", "R0=2:1"], "lower < upper"),
        (["--window", "1e7:1e8"], "No point lies between"),
        (["--circuit", "R0-"], "character 4"),
        (["-o", "x" * 300 + ".csv"], "name too long"),
    ],
)
def test_bad_options_give_one_message(table_file, tmp_path, capsys, options, message):
    out = tmp_path / "out.csv"
    assert main(["fit", table_file, "--circuit", ARC, "-o", str(out), *options]) == 1
    assert message in capsys.readouterr().err
    assert not out.exists()


@pytest.mark.parametrize("count", [1, 3])
def test_a_printed_table_keeps_small_values(capsys, count):
    circuit = "R0-L0-p(R1,C1)"
    eisdl.write_spectra(simulate(circuit, [20, 2e-7, 1e4, 3e-8], count), "in.csv")
    assert main(["fit", "in.csv", "--circuit", circuit]) == 0
    words = capsys.readouterr().out.split()
    # C1 is there twice: as itself, and as the capacitance of its arc.
    assert (words.count("2e-07"), words.count("3e-08")) == (count, 2 * count)


def test_an_unknown_weighting_is_refused():
    with pytest.raises(EisdlError, match="modulus or unit"):
        eisdl.fit(simulate(ARC, ARC_VALUES), ARC, weighting="square")


def test_the_command_needs_no_torch(table_file):
    code = (
        f"import sys; from eisdl.cli import main; main(['fit', {table_file!r}, '--circuit', 'R0']);"
        "assert not {'torch', 'lightning', 'timm', 'matplotlib'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "residual_pct" in result.stdout


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_a_circuit_too_large_for_its_spectra_says_so_in_bounded_memory():
    circuit = "R0" + "".join(f"-p(R{i},CPE{i})" for i in range(1, 81))
    eisdl.write_spectra(simulate(ARC, ARC_VALUES, count=122, noise=0.01), "in.csv")
    code = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32));"
        "from eisdl.cli import main; sys.exit(main(sys.argv[1:]))"
    )
    arguments = ["fit", "in.csv", "--circuit", circuit, "-o", "out.csv"]
    subprocess.run([sys.executable, "-c", code, *arguments], check=True)
    assert pd.read_csv("out.csv")["cause"].tolist() == ["too few points"] * 122
