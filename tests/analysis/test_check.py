import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from impedance.validation import get_tc_distribution

from eisdl.cli import main
from eisdl.datasets.catalog import load_dataset
from eisdl.errors import EisdlError
from eisdl.fitting import linkk
from eisdl.reports.check import check
from eisdl.spectra import Spectra
from eisdl.writing.tables import write_spectra

SPARSE, DENSE = np.geomspace(1e3, 0.05, 14), np.geomspace(1e4, 0.01, 61)
CIRCUITS = {
    "battery": lambda s: 0.02 + 1e-7 * s + 0.015 / (1 + (0.01 * s) ** 0.8) + 0.004 / s**0.5,
    "ideal arc": lambda s: 0.01 + 0.1 / (1 + 0.03 * s),
    "arc cut off by the sweep": lambda s: 1 + 1e3 / (1 + 30 * s),
    "coating": lambda s: 10 + 1e8 / (1 + s),
    "inductive loop": lambda s: 1 + 5 / (1 + 1e-2 * s) - 1.5 / (1 + s),
    "resistor": lambda s: 100 + 0 * s,
}


def battery(frequency_hz):
    return CIRCUITS["battery"](2j * np.pi * frequency_hz)


def drifting(frequency_hz, share=0.1):
    """The impedance grows steadily while the points are measured one after another."""
    elapsed = np.cumsum(1 / frequency_hz + 0.5)
    return battery(frequency_hz) * (1 + share * elapsed / elapsed[-1])


def noisy(z, level, count=200):
    noise = np.random.default_rng(0).normal(size=(count, len(z), 2)) @ [1, 1j]
    return z * (1 + level * noise)


def test_fit_and_errors_equal_plain_least_squares_on_impedance_py_time_constants():
    z, s = drifting(DENSE), 2j * np.pi * DENSE
    arcs = [1 / (1 + s * tau) for tau in get_tc_distribution(DENSE, 10)]
    terms = np.column_stack([s**0, s / 1e4, 1 / s, *arcs]) / abs(z)[:, None]
    target = z / abs(z)
    solution = np.linalg.lstsq(np.r_[terms.real, terms.imag], np.r_[target.real, target.imag])[0]
    expected = target - terms @ solution
    [found] = linkk.LinKKFit(elements=10).residuals(DENSE[None], z[None], 10)
    np.testing.assert_allclose(found, expected, atol=1e-9)
    row = check(Spectra.from_arrays(DENSE, z), elements=10).iloc[0]
    assert row.error_real == pytest.approx(np.sqrt(sum(expected.real**2)))
    assert row.error_imag == pytest.approx(np.sqrt(sum(expected.imag**2)))
    assert row.error_complex == pytest.approx(np.hypot(row.error_real, row.error_imag))


@pytest.mark.parametrize("grid", [SPARSE, DENSE, np.geomspace(1e5, 1e-3, 161)], ids=len)
@pytest.mark.parametrize("circuit", CIRCUITS)
def test_valid_spectra_pass(circuit, grid):
    spectra = Spectra.from_arrays(grid, CIRCUITS[circuit](2j * np.pi * grid))
    assert check(spectra).verdict[0] == "pass"


@pytest.mark.parametrize("grid", [SPARSE, DENSE], ids=len)
@pytest.mark.parametrize("elements", [None, 10])
def test_drift_and_a_wrong_sign_fail(grid, elements):
    z = [drifting(grid), battery(grid) * np.linspace(1, 1.05, len(grid)), battery(grid).conj()]
    assert set(check(Spectra.from_arrays(grid, z), elements=elements).verdict) == {"fail"}


@pytest.mark.parametrize("grid", [SPARSE, DENSE], ids=len)
@pytest.mark.parametrize(("level", "verdict"), [(0.001, "pass"), (0.01, "noisy"), (0.03, "noisy")])
def test_noise_is_not_mistaken_for_drift(grid, level, verdict):
    # On the sparse grid 6% of sweeps with 1% noise pass by chance, so 0.9 needs many to tell.
    count = 3000 if grid is SPARSE else 200
    table = check(Spectra.from_arrays(grid, noisy(battery(grid), level, count)))
    assert (table.verdict == verdict).mean() > 0.9
    assert (table.verdict == "fail").mean() < 0.05


def test_drift_is_found_under_noise():
    table = check(Spectra.from_arrays(DENSE, noisy(drifting(DENSE, 0.3), 0.005)))
    assert (table.verdict == "fail").mean() > 0.95


def test_a_spectrum_gets_the_same_row_in_any_company_order_or_unit():
    order = np.random.default_rng(1).permutation(len(DENSE))
    many = Spectra.from_arrays(DENSE, noisy(drifting(DENSE), 0.002, 40))
    sparse = Spectra.from_arrays(SPARSE, drifting(SPARSE))
    shuffled = Spectra.from_arrays(DENSE[order], 1e6 * many.z_ohm[0, order])
    mixed = check(Spectra.concat([many[0], sparse, shuffled]))
    apart = pd.concat([check(many)[:1], check(sparse), check(many[0])], ignore_index=True)
    pd.testing.assert_frame_equal(mixed, apart, rtol=1e-3)


def test_short_or_zero_spectra_are_untested_and_a_label_keeps_its_column():
    parts = [
        Spectra.from_arrays(SPARSE[:n], z[:n], {"verdict": ["mine"]})
        for n, z in ((1, battery(SPARSE)), (4, battery(SPARSE)), (14, 0 * SPARSE))
    ]
    table = check(Spectra.concat(parts))
    assert set(table.verdict) == {"untested"}
    assert table.residual_pct.isna().all()
    assert set(table.label_verdict) == {"mine"}
    assert check(Spectra.from_arrays(SPARSE, battery(SPARSE)), elements=15).verdict[0] == "untested"


@pytest.mark.parametrize("option", [{"elements": 0}, {"max_residual_pct": float("nan")}])
def test_bad_settings_are_refused(option):
    with pytest.raises(EisdlError, match="must be"):
        check(Spectra.from_arrays(SPARSE, battery(SPARSE)), **option)


@pytest.mark.slow
def test_the_command_writes_a_table_and_a_report_without_torch(tmp_path):
    labels = {"spectrum": ["<b>$_$", "drift"]}
    write_spectra(
        Spectra.from_arrays(DENSE, [battery(DENSE), drifting(DENSE)], labels), tmp_path / "in.csv"
    )
    code = (
        "import sys; from eisdl.cli import main; "
        "sys.exit(main('check in.csv -o out.csv -o out.html'.split()) or 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"2 spectra: 1 pass, 1 fail" in done.stdout
    assert list(pd.read_csv(tmp_path / "out.csv").verdict) == ["pass", "fail"]
    html = (tmp_path / "out.html").read_text(encoding="utf-8")
    assert html.count("<img") == 3
    assert "&lt;b&gt;" in html
    assert "<b>" not in html


@pytest.mark.parametrize("name", ["in.csv", "in.html"])
def test_no_output_overwrites_an_input(tmp_path, name):
    write_spectra(Spectra.from_arrays(DENSE, battery(DENSE)), tmp_path / "in.csv")
    source = (tmp_path / "in.csv").rename(tmp_path / name)
    before = source.read_bytes()
    other = tmp_path / ("out.html" if name == "in.csv" else "out.csv")
    assert main(["check", str(source), "-o", str(other), "-o", str(source)]) == 1
    assert source.read_bytes() == before


@pytest.mark.skipif("EISDL_DATA_DIR" not in os.environ, reason="needs the public datasets")
def test_lfp_b11_at_20_percent_is_within_the_published_limit_only_with_a_capacitance():
    lfp = load_dataset("lfp")
    b11 = lfp[(lfp.labels.cell == "B11") & (lfp.labels.soc == 20)]
    table = check(b11, elements=10)
    assert list(table.verdict) == ["pass", "pass"]
    assert table.max_residual_pct.max() < 0.3
    assert check(b11, elements=10, capacitance=False).max_residual_pct.min() > 3
