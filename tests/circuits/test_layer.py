import itertools

import numpy as np
import pytest
import torch
from impedance.models.circuits import CustomCircuit

from eisdl.circuits.circuit import Circuit
from eisdl.circuits.elements import ELEMENTS, register_element
from eisdl.circuits.evaluate import evaluate
from eisdl.circuits.layer import ImpedanceLayer
from eisdl.circuits.presets import PRESETS
from eisdl.errors import EisdlError

BUILT_IN = ["R", "C", "L", "La", "CPE", "W", "Wo", "Ws", "G", "Gs", "K", "Zarc", "TLMQ", "T"]
FREQUENCY_HZ = np.geomspace(1e-3, 1e6, 19)


def random_circuit(seed):
    rng, numbers = np.random.default_rng(seed), itertools.count()

    def series(depth):
        return "-".join(part(depth) for _ in range(rng.integers(1, 3)))

    def part(depth):
        if depth == 3 or (depth and rng.random() < 0.6):
            return f"{rng.choice(BUILT_IN)}{next(numbers)}"
        return f"p({','.join(series(depth + 1) for _ in range(rng.integers(2, 4)))})"

    return series(0)


def draw(circuit, rng, count=1, decades=1.5):
    shape = (count, len(circuit.units))
    positive = 10 ** rng.uniform(-decades, decades, shape)
    return np.where(circuit.is_exponent, rng.uniform(0.3, 1, shape), positive)


CIRCUITS = [f"{name}0" for name in BUILT_IN] + [*PRESETS.values(), *map(random_circuit, range(12))]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("text", CIRCUITS)
def test_values_and_names_match_impedance_py(text):
    layer = ImpedanceLayer(text)
    [values] = draw(layer.circuit, np.random.default_rng(0))
    peer = CustomCircuit(text, initial_guess=values.tolist())
    expected = peer.predict(FREQUENCY_HZ, use_initial=True)
    real, imag = layer(torch.tensor(values), torch.tensor(FREQUENCY_HZ))
    np.testing.assert_allclose(real.numpy() + 1j * imag.numpy(), expected, rtol=1e-9)
    np.testing.assert_allclose(layer.circuit.impedance(values, FREQUENCY_HZ), expected, rtol=1e-9)
    assert layer.circuit.parameter_names == peer.get_param_names()[0]


@pytest.mark.parametrize("text", CIRCUITS)
def test_gradcheck_and_the_analytic_jacobian(text):
    layer = ImpedanceLayer(text)
    circuit = layer.circuit
    [values] = draw(circuit, np.random.default_rng(1), decades=0.5)
    frequency = torch.tensor([0.02, 1.0, 30.0], dtype=torch.float64)
    parameters = torch.tensor(values, requires_grad=True)
    assert torch.autograd.gradcheck(layer, (parameters, frequency), fast_mode=True)

    omega = 2 * np.pi * frequency.numpy()
    _, *slopes = evaluate(circuit.jacobian_program, np, values, omega, np.log(omega))
    analytic = np.array([real + 1j * imag + 0 * omega for real, imag in slopes])
    nudge = 1e-6 * np.diag(np.where(circuit.is_exponent, 1, values))
    up, down = (circuit.impedance(values + sign * nudge, frequency) for sign in (1, -1))
    np.testing.assert_allclose(analytic, (up - down) / 2e-6, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("text", CIRCUITS)
def test_float32_stays_finite_and_close_from_millihertz_to_megahertz(text):
    layer = ImpedanceLayer(text)
    values = draw(layer.circuit, np.random.default_rng(2), count=64, decades=6)
    parameters = torch.tensor(values, dtype=torch.float32, requires_grad=True)
    real, imag = layer(parameters, torch.tensor(FREQUENCY_HZ))
    (real.sum() + imag.sum()).backward()
    assert real.dtype == torch.float32
    assert torch.isfinite(parameters.grad).all()
    exact = layer.circuit.impedance(values, FREQUENCY_HZ)
    np.testing.assert_allclose(torch.complex(real, imag).detach(), exact, rtol=1e-3)


def test_a_picofarad_beside_a_gigaohm_does_not_overflow_float32():
    parameters = torch.tensor([10.0, 1e11, 1e-12, 0.98], requires_grad=True)
    real, imag = ImpedanceLayer("R0-p(R1,CPE1)")(parameters, torch.tensor(FREQUENCY_HZ))
    (real.sum() + imag.sum()).backward()
    assert torch.isfinite(parameters.grad).all()
    assert real[0].item() == pytest.approx(1e11, rel=1e-3)


def test_each_spectrum_may_have_its_own_frequencies_on_any_device():
    layer = ImpedanceLayer("two_arc")
    real, imag = layer(torch.ones(5, 10, device="meta"), torch.ones(5, 7))
    assert real.shape == imag.shape == (5, 7)
    assert real.device.type == "meta"


@pytest.fixture
def own_elements():
    before = dict(ELEMENTS)
    yield
    ELEMENTS.clear()
    ELEMENTS.update(before)


def test_a_registered_element_follows_its_formula(own_elements):
    @register_element("HN", ["ohm", "s", "exponent", "exponent"])
    def havriliak_negami(s, r, tau, a, b):
        return r / (1 + (s * tau) ** a) ** b + (s**2 * tau - 1 - s).sqrt()

    s = 2j * np.pi * FREQUENCY_HZ
    expected = 3 + 2 / (1 + (s * 0.1) ** 0.8) ** 0.6 + np.sqrt(s**2 * 0.1 - 1 - s)
    z = Circuit("R0-HN1").impedance([3, 2, 0.1, 0.8, 0.6], FREQUENCY_HZ)
    np.testing.assert_allclose(z, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "units", "formula", "message"),
    [
        ("R", ["ohm"], lambda s, r: r, "built-in"),
        ("X1", ["ohm"], lambda s, r: r, "letters"),
        ("X", ["volt"], lambda s, r: r, "list of units"),
        ("X", ["ohm"], lambda s, r: r * s.sinh(), "cannot be traced"),
    ],
)
def test_a_bad_element_is_refused(own_elements, name, units, formula, message):
    with pytest.raises(EisdlError, match=message):
        register_element(name, units)(formula)
