"""Wild spectra get a tame and flagged answer, in NumPy, torch and C alike."""

import numpy as np
import pytest
import torch

from eisdl import Circuit, Spectra, export_c
from eisdl.augment.references import References
from eisdl.augment.synthetic import JointGenerator
from eisdl.fitting.problem import Limits
from eisdl.models.ecm.architectures import named
from eisdl.models.ecm.fallback import Fallback
from eisdl.models.ecm.frozen import FrozenNetwork
from eisdl.models.ecm.model import EcmModel
from eisdl.saving import c_host

LOSSY = Circuit("R0-La0-p(R1,CPE1)")
GRID_HZ = np.geomspace(1, 1e3, 10)
USUAL = np.array([0.02, 1e-7, 0.8, 0.02, 2.0, 0.8])
Z = LOSSY.impedance(USUAL, GRID_HZ)
# A point near zero ohms, two wrong units, and the wrong sign.
WILD = np.array([Z * np.where(np.arange(10) == 4, 0.01, 1), Z / 1000, Z * 1000, -Z])


@pytest.fixture(params=["staged", "whitened", "paper"])
def model(request):
    """Untrained, so it answers a usual cell. A tenth of the spectra for its alarm are wild."""
    limits = Limits.of(LOSSY, None, None)
    row = dict(zip(LOSSY.parameter_names, USUAL, strict=True))
    known = References.given(LOSSY, GRID_HZ, [row], limits)
    samples = JointGenerator(widening=0.02).draw(known, 80, np.random.default_rng(0))
    network = named(request.param)(LOSSY, limits, len(GRID_HZ), [8])
    network.adapt(known, samples)
    halves = (Spectra.from_arrays(GRID_HZ, [*z, *WILD]) for z in np.split(samples.z_ohm, 2))
    return EcmModel.with_alarm(FrozenNetwork.of(network, GRID_HZ), *halves)


def test_wild_spectra_are_tamed_and_stay_flagged(model):
    spectra = Spectra.from_arrays(GRID_HZ, [*WILD, Z])
    table = model.table(spectra, refine=False)
    assert table["anomaly"].tolist() == [True] * 4 + [False]
    assert (table["residual_pct"] < [100, 10, 10, 102, 10]).all()
    assert (model.parameters(spectra)[-1] == model.network(spectra)[-1]).all()
    assert EcmModel.restore(*model.state()).table(spectra, refine=False).equals(table)


def test_a_model_from_before_the_fallback_answers_as_it_did(model):
    settings, tensors = model.state()
    del settings["typical"], settings["prior"]
    spectra = Spectra.from_arrays(GRID_HZ, WILD)
    assert (EcmModel.restore(settings, tensors).parameters(spectra) == model.network(spectra)).all()


def test_the_exports_tame_alike(model, tmp_path):
    z = np.array([*WILD, Z])
    table = model.table(Spectra.from_arrays(GRID_HZ, z), refine=False)
    expected = table[[*LOSSY.parameter_names, "residual_pct", "anomaly"]].to_numpy(float)
    with torch.no_grad():
        outputs = model.graph().module(torch.tensor(z.real).float(), torch.tensor(z.imag).float())
    np.testing.assert_allclose(np.column_stack(outputs)[:, :-2], expected[:, :-2], rtol=1e-3)
    np.testing.assert_allclose(np.column_stack(outputs)[:, -2:], expected[:, -2:], atol=0.01)
    if compiler := c_host.compiler():
        path = export_c(model, tmp_path / "model.c").path
        out = c_host.answers(compiler, path, z[:3], np.full(3, 25), c_host.STRICT)
        np.testing.assert_allclose(out[:, :-2], expected[:3, :-2], rtol=1e-3)
        np.testing.assert_allclose(out[:, -2:], expected[:3, -2:], atol=0.01)


def test_the_resized_circuit_is_exact_within_the_users_bounds():
    larger, poor = Spectra.from_arrays(GRID_HZ, 50 * Z), USUAL[None]
    free = Fallback(LOSSY, Limits.of(LOSSY, None, None), USUAL).tamed(poor, larger)
    np.testing.assert_allclose(LOSSY.impedance(free, GRID_HZ), larger.z_ohm)
    held = Fallback(LOSSY, Limits.of(LOSSY, None, {"R0": [0.01, 0.1]}), USUAL).tamed(poor, larger)
    assert held[0, 0] == 0.1
