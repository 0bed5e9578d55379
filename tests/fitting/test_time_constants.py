import numpy as np
import pytest

import eisdl
from eisdl import Circuit, Spectra
from eisdl.augment.noise import add_noise
from eisdl.fitting.covariance import inverse
from eisdl.fitting.time_constants import relaxations

FREQUENCY_HZ = np.geomspace(1e-2, 1e5, 43)


@pytest.mark.parametrize(
    ("circuit", "arcs"),
    [
        ("R0-p(R5,L5)-p(C1,R1)-p(R2,CPE2,R6-L6)-CPE0", ["R1", "R2"]),
        ("R0-p(R1-W0,CPE1)-p(R2-Wo0,C2)-p(R3-CPE0,CPE3)", ["R1", "R2", "R3"]),
        ("R0-p(C1,R1-p(R2,C2))-K3-Zarc4", ["R1", "R2", "K3", "Zarc4"]),
        ("R0-p(C1,R6-L6)-p(R1,C2,C3)-Ws1", []),
    ],
)
def test_arcs_are_found(circuit, arcs):
    assert [arc.name for arc in relaxations(Circuit(circuit))] == arcs


@pytest.mark.parametrize(
    ("circuit", "values", "name", "fixed"),
    [
        ("R0-p(R1,C1)", [1, 4, 0.0025], "R1", {}),
        ("R0-p(R1,CPE1)", [1, 4, 0.01**0.7 / 4, 0.7], "R1", {}),
        ("R0-p(R1,CPE1)", [1, 4, 0.01**0.7 / 4, 0.7], "R1", {"R0": 1, "CPE1_1": 0.7}),
        ("R0-p(R1-W0,CPE1)", [1, 4, 2, 0.01**0.8 / 4, 0.8], "R1", {}),
        ("R0-Zarc1", [1, 4, 0.01, 0.7], "Zarc1", {}),
    ],
)
def test_values_are_true_and_errors_are_their_scatter(circuit, values, name, fixed):
    z = np.tile(Circuit(circuit).impedance(values, FREQUENCY_HZ), (400, 1))
    noisy = add_noise(z, np.random.default_rng(0), relative=0.01)
    table = eisdl.fit(Spectra.from_arrays(FREQUENCY_HZ, noisy), circuit, fixed=fixed)
    for column, truth in ((f"{name}_tau_s", 0.01), (f"{name}_capacitance_f", 0.0025)):
        assert table[column].mean() == pytest.approx(truth, rel=0.005)
        assert table[f"{column}_stderr"].mean() == pytest.approx(table[column].std(), rel=0.15)


@pytest.mark.parametrize("compile_it", ["0", "1"])
@pytest.mark.parametrize("size", [0, 1, 7, 30])
def test_the_inverse_matches_lapack(size, compile_it, monkeypatch):
    monkeypatch.setenv("EISDL_COMPILE", compile_it)
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(9, 2 * size + 3, size)) * 10 ** rng.uniform(-4, 4, size)
    curvature = jacobian.mT @ jacobian
    np.testing.assert_allclose(inverse(curvature), np.linalg.inv(curvature), rtol=1e-6)
