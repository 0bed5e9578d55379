from dataclasses import replace

import numpy as np
import pytest
import torch

from eisdl import Circuit, Spectra
from eisdl.augment.references import References
from eisdl.augment.resample import as_measured
from eisdl.augment.synthetic import JointGenerator, ReferencesOnly
from eisdl.circuits.points import Points
from eisdl.datasets import lead_acid
from eisdl.fitting.problem import Limits
from eisdl.models.ecm.architectures import named
from eisdl.models.ecm.frozen import FrozenNetwork

LOSSY = Circuit("R0-La0-p(R1,CPE1)")
GRID_HZ = np.geomspace(1, 1e3, 10)


def references(resistances=(0.01, 0.02, 0.04)):
    rows = [[0.02, 1e-7, 0.8, r, 2.0, 0.8] for r in resistances]
    rows = [dict(zip(LOSSY.parameter_names, row, strict=True)) for row in rows]
    return References.given(LOSSY, GRID_HZ, rows, Limits.of(LOSSY, None, None))


def stirred(known, architecture="staged"):
    """A network whose every weight matters, as after training."""
    samples = JointGenerator().draw(known, 300, np.random.default_rng(0))
    network = named(architecture)(known.circuit, known.limits, len(known.grid_hz), [64, 48])
    network.adapt(known, samples)
    torch.manual_seed(0)
    for weights in network.parameters():
        torch.nn.init.normal_(weights, std=0.05)
    return network.eval().requires_grad_(False)


def parts(z):
    return torch.tensor(z.real).float(), torch.tensor(z.imag).float()


def sweeps_of(spectra):
    return Points(*map(torch.from_numpy, Points.of(spectra)))


def test_the_answer_follows_the_scale_but_not_into_another_unit():
    known = references()
    network = stirred(known)
    plain, larger, milliohms = (
        LOSSY.impedance(network(*parts(scale * known.z_ohm)), GRID_HZ) for scale in (1, 1.5, 1000)
    )
    np.testing.assert_allclose(larger, 1.5 * plain, rtol=1e-3)
    assert np.abs(milliohms / plain).max() < 100


def test_own_points_in_any_order_and_with_padding_equal_the_grid():
    known = references()
    network, z = stirred(known), known.z_ohm
    longer = Spectra.from_arrays([*GRID_HZ[::-1], 1e5], np.hstack([z[:, ::-1], 9 * z[:, :1]]))
    padded = Spectra.concat([longer.window(1, 1e3), longer])[:3]
    own = network.attempt(*parts(z), sweeps_of(padded)).parameters
    np.testing.assert_allclose(own, network.unordered(*parts(z)), rtol=1e-4)
    seen = network.attempt(*parts(z), sweeps_of(longer)).parameters
    assert not np.allclose(seen, own, rtol=1e-3)


@pytest.mark.parametrize(
    ("architecture", "corrections"), [("paper", 2), ("whitened", 2), ("staged", 2), ("staged", 0)]
)
def test_numpy_gives_what_torch_gives(architecture, corrections):
    known = references()
    z = JointGenerator().draw(known, 50, np.random.default_rng(1)).z_ohm
    frozen = FrozenNetwork.of(stirred(known, architecture), GRID_HZ)
    frozen = replace(frozen, corrections=corrections)
    expected = frozen.to_torch()(*parts(z)).detach()
    np.testing.assert_allclose(frozen(Spectra.from_arrays(GRID_HZ, z)), expected, rtol=1e-3)


@pytest.mark.parametrize("text", ["R0-L0", "R0-C0", "R0-R1", "C0"])
@pytest.mark.parametrize("count", [3, len(GRID_HZ)])
def test_a_part_of_z_may_be_the_same_at_every_frequency(text, count):
    """With as many spectra as points, a wrong axis would broadcast without an error."""
    circuit = Circuit(text)
    rows = [dict.fromkeys(circuit.parameter_names, size) for size in (0.01, 0.02, 0.04)]
    known = References.given(circuit, GRID_HZ, rows, Limits.of(circuit, None, None))
    z = JointGenerator().draw(known, count, np.random.default_rng(1)).z_ohm
    frozen = FrozenNetwork.of(stirred(known), GRID_HZ)
    found = frozen(Spectra.from_arrays(GRID_HZ, z))
    np.testing.assert_allclose(found, frozen.to_torch()(*parts(z)).detach(), rtol=1e-3)
    errors = (circuit.impedance(found, GRID_HZ) / z - 1).T
    expected = np.vstack([errors.real, errors.imag])
    np.testing.assert_allclose(frozen.errors_on_grid(found, z), expected, atol=1e-4)


@pytest.mark.parametrize("ragged", [False, True])
def test_numpy_reads_own_points_as_torch_does(ragged):
    known, dense_hz = references(), np.geomspace(1, 1e4, 25)
    network = stirred(known)
    network.off_grid.fill_(1)
    spectra = Spectra.from_arrays(dense_hz, LOSSY.impedance(known.parameters, dense_hz))
    if ragged:
        spectra = Spectra.concat([spectra, Spectra.from_arrays(GRID_HZ, known.z_ohm)])
    expected = network.attempt(*parts(spectra.on_grid(GRID_HZ)), sweeps_of(spectra.within(GRID_HZ)))
    found = FrozenNetwork.of(network, GRID_HZ)(spectra)
    np.testing.assert_allclose(found, expected.parameters, rtol=1e-3)


def test_corrections_stay_only_where_they_gain():
    known = references()
    frozen = FrozenNetwork.of(stirred(known), GRID_HZ)
    spectra = Spectra.from_arrays(GRID_HZ, known.z_ohm)
    weights = {name: x * (not name.startswith("correction")) for name, x in frozen.weights.items()}
    idle = replace(frozen, weights=weights)
    assert idle.pruned(spectra).corrections == 0
    # A correction that only moves R0, from a first answer whose R0 is far too high.
    weights["head.bias"] = weights["head.bias"] + np.tile(np.eye(6, dtype="f")[0], 4) * 10
    weights["correction.bias"] = np.tile(np.eye(6, dtype="f")[0], 4) * -20
    assert replace(frozen, weights=weights).pruned(spectra).corrections == 2


def test_the_second_correction_stays_though_familiar_spectra_need_only_the_first(monkeypatch):
    known = references()
    frozen = FrozenNetwork.of(stirred(known), GRID_HZ)
    logs = {0: 0.1, 1: 0.0, 2: 0.0}
    monkeypatch.setattr(FrozenNetwork, "_mean_log_residual", lambda net, _: logs[net.corrections])
    assert frozen.pruned(Spectra.from_arrays(GRID_HZ, known.z_ohm)).corrections == 2


def test_the_default_network_fits_a_microcontroller():
    stored = stirred(lead_acid.references()).state_dict()
    assert sum(tensor.numel() for tensor in stored.values()) < 20_000


def test_families_part_unlike_fits_whatever_their_scale():
    known = references((0.001, 0.0011, 0.1, 0.11))
    assert known.families(2).tolist() in ([0, 0, 1, 1], [1, 1, 0, 0])
    assert set(replace(known, one_family=True).families(2)) == {0}


def test_a_resampled_reference_is_its_own_measurement():
    known, wide_hz = references([0.01]), np.geomspace(0.3, 5e3, 13)
    z = LOSSY.impedance(known.parameters, wide_hz) * (1 + 0.01 * np.sin(np.arange(13)))
    sweeps = Spectra.from_arrays(wide_hz, z)
    known = replace(known, z_ohm=sweeps.on_grid(GRID_HZ), sweeps=sweeps)
    rng = np.random.default_rng(0)
    samples = ReferencesOnly().draw(known, 200, rng)
    measured = as_measured(known, samples, rng)
    wide = measured.n_points == 13
    assert 0.5 < wide.mean() < 1
    assert measured.z_ohm[wide] == pytest.approx(z[samples.reference[wide]])
    assert measured.z_ohm[~wide, :10] == pytest.approx(samples.z_ohm[~wide])
