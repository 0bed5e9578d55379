"""The fitters that eisdl is compared with. Each takes one spectrum and a guess, minimises the
modulus-weighted squares, and returns parameters in eisdl's order.
"""

from collections.abc import Callable
from importlib.util import find_spec
from unittest import mock

import numpy as np
from impedance.models.circuits import CustomCircuit
from scipy.optimize import least_squares

from eisdl import Circuit
from eisdl.spectra import Complexes, Floats

Peer = Callable[[str, Floats, Complexes, Floats], Floats]


def _energy2023(p: Floats, s: Complexes) -> tuple[Complexes, list[Complexes]]:
    """Z, and its derivatives by each exponent and by the logarithm of each other parameter."""
    r0, inductance, r1, q1, a1, q2, a2 = p
    diffusion, layer = 1 / (q1 * s**a1), q2 * s**a2
    arc = 1 / (1 / (r1 + diffusion) + layer)
    branch, across, log_s = (arc / (r1 + diffusion)) ** 2, -layer * arc**2, np.log(s)
    slopes = [r0 + 0 * s, inductance * s, branch * r1, -branch * diffusion]
    return r0 + inductance * s + arc, [*slopes, slopes[3] * log_s, across, across * log_s]


def _lead_acid(p: Floats, s: Complexes) -> tuple[Complexes, list[Complexes]]:
    log_s, z, slopes = np.log(s), p[0] + p[1] * s, [p[0] + 0 * s, p[1] * s]
    for r, q, alpha in (p[2:5], p[5:8]):
        layer = q * s**alpha
        arc = 1 / (1 / r + layer)
        z = z + arc
        slopes += [arc**2 / r, -layer * arc**2, -layer * arc**2 * log_s]
    return z, slopes


def _two_arc(p: Floats, s: Complexes) -> tuple[Complexes, list[Complexes]]:
    (z, slopes), tail = _lead_acid(p, s), 1 / (p[8] * s ** p[9])
    return z + tail, [*slopes, -tail, -tail * np.log(s)]


_BY_HAND = {"energy2023": _energy2023, "two_arc": _two_arc, "lead_acid": _lead_acid}
_CDC = {"energy2023": "RL([RQ]Q)", "two_arc": "RL(RQ)(RQ)Q", "lead_acid": "RL(RQ)(RQ)"}
_EXPONENTS = {name: Circuit(name).is_exponent for name in _BY_HAND}


def scipy_fit(
    preset: str, frequency_hz: Floats, z: Complexes, guess: Floats, *, bounded: bool = False
) -> Floats:
    """MINPACK's Levenberg-Marquardt, or a trust region that keeps the exponents within 0 and 1."""
    model, exponent = _BY_HAND[preset], _EXPONENTS[preset]
    s, weight = (2j * np.pi * frequency_hz).astype(complex), 1 / np.abs(z)

    def parameters(x: Floats) -> Floats:
        return np.where(exponent, x, np.exp(x.clip(-60, 60)))

    def residuals(x: Floats) -> Floats:
        return ((model(parameters(x), s)[0] - z) * weight).view(float)

    def jacobian(x: Floats) -> Floats:
        return (np.array(model(parameters(x), s)[1]) * weight).view(float).T

    start = np.where(exponent, guess, np.log(guess))
    if bounded:
        bounds = np.where(exponent, 0, -60), np.where(exponent, 1, 60)
        return parameters(least_squares(residuals, start, jacobian, bounds, max_nfev=300).x)
    return parameters(least_squares(residuals, start, jacobian, method="lm", x_scale=1.0).x)


def scipy_starts(preset: str, frequency_hz: Floats, z: Complexes, guess: Floats) -> Floats:
    """Sixteen bounded fits, (16, P): from the guess, and from 15 draws within a decade of it."""
    exponent, rng = _EXPONENTS[preset], np.random.default_rng(0)
    shape = (15, len(guess))
    drawn = np.where(exponent, rng.uniform(0.4, 1, shape), guess * 10 ** rng.uniform(-1, 1, shape))
    return np.array([scipy_fit(preset, frequency_hz, z, x, bounded=True) for x in (guess, *drawn)])


def impedance_py_fit(preset: str, frequency_hz: Floats, z: Complexes, guess: Floats) -> Floats:
    """With its solver scaled by the Jacobian, without which henries and farads stall it."""
    circuit = CustomCircuit(Circuit(preset).text, initial_guess=guess.tolist())
    # With its default of 100,000 evaluations, one hard spectrum can take many minutes.
    options = {"maxfev": 1000, "x_scale": "jac", "ftol": 1e-8}
    return circuit.fit(frequency_hz, z, weight_by_modulus=True, **options).parameters_


def pyimpspec_fit(preset: str, frequency_hz: Floats, z: Complexes, guess: Floats) -> Floats:
    """Its solver squares weight × error², so each of its own weights minimises fourth powers.

    A weight of 1 / (error |Z|) makes it minimise the same residual as the others.
    """
    import pyimpspec
    from pyimpspec.analysis.fitting import _WEIGHT_FUNCTIONS

    def weight(measured: Complexes, fitted: Complexes) -> Floats:
        error = np.array([(measured - fitted).real, (measured - fitted).imag])
        return 1 / (np.where(error == 0, 1, error) * np.abs(measured))

    circuit = pyimpspec.parse_cdc(_CDC[preset])
    values = iter(guess)
    for element in circuit.get_elements():
        element.set_values(**{key: next(values) for key in element.get_values()})
    # It refuses repeated frequencies.
    distinct, first = np.unique(frequency_hz, return_index=True)
    data = pyimpspec.DataSet(distinct[::-1], z[first][::-1])
    with mock.patch.dict(_WEIGHT_FUNCTIONS, boukamp=weight):
        found = pyimpspec.fit_circuit(circuit, data, "leastsq", "boukamp", 5000, num_procs=1)
    return np.array(
        [x for part in found.circuit.get_elements() for x in part.get_values().values()]
    )


def single_start_peers() -> dict[str, Peer]:
    """pyimpspec is GPL and no dependency of eisdl; it joins in if you have installed it."""
    optional = {"pyimpspec": pyimpspec_fit} if find_spec("pyimpspec") else {}
    return {"impedance.py": impedance_py_fit, **optional, "SciPy LM": scipy_fit}
