import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares

import eisdl
from eisdl import Circuit, EisdlError, Spectra
from eisdl.augment.noise import add_noise
from eisdl.cli import main

CIRCUIT = Circuit("R0-L0-p(R1,CPE1)")
FREQUENCY_HZ = np.geomspace(0.1, 2e3, 40)
NOISE = 0.004


def cells(count, inductance=(3e-7, 3e-7)):
    """Simulated: two cells whose spectra differ in all but L0 and the exponent."""
    rng = np.random.default_rng(0)
    values = [0.05, 1, 0.02, 1.5, 0.8] * np.exp(rng.normal(size=(count, 5)) * [0.1, 0, 0.2, 0.2, 0])
    values[:, 1] = np.resize(inductance, count)
    z = add_noise(CIRCUIT.impedance(values, FREQUENCY_HZ), rng, relative=NOISE)
    return Spectra.from_arrays(FREQUENCY_HZ, z, {"cell": np.resize(["a", "b"], count)})


def test_values_and_errors_match_one_joint_fit_by_scipy():
    spectra = cells(6)
    table = eisdl.fit(spectra, CIRCUIT, share=["L0", "CPE1_1"])
    # Each spectrum is weighted by its own noise, with its three own parameters counted.
    sigma = np.sqrt(table["chi_squared"].to_numpy() / (80 - 3))[:, None]

    def residuals(x):
        r0, r1, q = x[2:].reshape(3, 6, 1)
        s = 2j * np.pi * FREQUENCY_HZ
        z = r0 + 1e-7 * x[0] * s + 1 / (1 / r1 + q * s ** x[1])
        return ((z - spectra.z_ohm) / np.abs(spectra.z_ohm) / sigma).view(float).ravel()

    joint = least_squares(residuals, [3, 0.8, *np.repeat([0.05, 0.02, 1.5], 6)], x_scale="jac")
    errors = np.sqrt(np.diag(np.linalg.inv(joint.jac.T @ joint.jac)))
    for suffix, expected, tolerance in (("", joint.x, 1e-3), ("_stderr", errors, 1e-2)):
        own = table[[name + suffix for name in ("R0", "R1", "CPE1_0")]].to_numpy().T.ravel()
        found = [table[f"L0{suffix}"][0] / 1e-7, table[f"CPE1_1{suffix}"][0], *own]
        np.testing.assert_allclose(found, expected, rtol=tolerance)
    assert table["L0"].nunique() == 1
    assert table["converged"].all()


def test_sharing_pins_down_what_one_spectrum_cannot():
    spectra = cells(400, inductance=(2e-8, 2e-8))
    alone, shared = (eisdl.fit(spectra, CIRCUIT, share=share) for share in ((), "L0"))
    assert (alone["unidentifiable"] == "L0").mean() > 0.2
    assert (shared["unidentifiable"] == "").all()
    assert shared["L0"][0] == pytest.approx(2e-8, rel=0.15)


def test_the_command_shares_by_cell_and_passes_over_a_hopeless_spectrum():
    zero = Spectra.from_arrays(FREQUENCY_HZ, np.zeros(40), {"cell": ["a"], "spectrum": ["zero"]})
    eisdl.write_spectra(Spectra.concat([cells(20, inductance=(3e-7, 9e-7)), zero]), "in.csv")
    shares = ["--share", "L0:cell", "--share", "CPE1_1"]
    assert main(["fit", "in.csv", "--circuit", CIRCUIT.text, *shares, "-o", "out.csv"]) == 0
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table["L0"], [*[3e-7, 9e-7] * 10, np.nan], rtol=0.1)
    assert table[["L0", "CPE1_1"]].nunique().tolist() == [2, 1]


def test_best_chooses_a_circuit_that_has_the_shared_parameter():
    assert eisdl.fit(cells(4, inductance=(1e-12,)), share="L0")["L0"].nunique() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": "L7"}, "no parameter L7"),
        ({"share": "L0:pack"}, "no such label"),
        ({"share": ["L0", "L0:cell"]}, "twice"),
        ({"share": "L0", "fixed": {"L0": 1e-7}}, "both fixed and shared"),
        ({"share": "L0", "circuit": "auto"}, "one circuit for all"),
    ],
)
def test_bad_requests_get_one_message(options, message):
    with pytest.raises(EisdlError, match=message):
        eisdl.fit(cells(2), **{"circuit": CIRCUIT} | options)
