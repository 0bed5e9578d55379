from dataclasses import replace

import numpy as np
import pytest

from eisdl import Circuit, EisdlError
from eisdl.augment.references import References
from eisdl.augment.synthetic import JointGenerator, UniformGenerator
from eisdl.datasets import lead_acid
from eisdl.fitting.problem import Limits


def draw(generator, references, count=600, seed=0):
    return generator.draw(references, count, np.random.default_rng(seed))


def test_algorithm_1_stays_within_table_2_and_30_percent_of_each_reference():
    references = lead_acid.references()
    samples = draw(UniformGenerator(), references)
    assert np.bincount(samples.reference).tolist() == [100] * 6
    assert np.abs(samples.z_ohm / references.z_ohm[samples.reference] - 1).mean(axis=1).max() < 0.3
    r1, l1, r2, t1, p1, r3, t2, p2 = samples.parameters.T[..., None]
    assert 0.0027176 <= r1.min() < r1.max() <= 0.0046775
    assert 87.18 <= t2.min() < t2.max() <= 229.5
    s = 2j * np.pi * lead_acid.FREQUENCY_HZ
    paper = r1 + s * l1 + r2 / (1 + r2 * t1 * s**p1) + r3 / (1 + r3 * t2 * s**p2)
    np.testing.assert_allclose(samples.z_ohm, paper, rtol=1e-12)


@pytest.mark.parametrize("generator", [UniformGenerator(noise_pct=1.0), JointGenerator()])
def test_the_seed_decides_the_draw(generator):
    one, same, other = (draw(generator, lead_acid.references(), 50, s).z_ohm for s in (1, 1, 2))
    assert (one == same).all()
    assert (one != other).all()


def test_noise_has_the_stated_size():
    references = lead_acid.references()
    samples = draw(UniformGenerator(noise_pct=2.0), references)
    exact = references.circuit.impedance(samples.parameters, references.grid_hz)
    assert ((samples.z_ohm - exact).real / np.abs(exact)).std() == pytest.approx(0.02, rel=0.02)


def test_a_hopeless_acceptance_rate_stops_with_advice():
    references = lead_acid.references()
    swamped = Limits.of(references.circuit, None, {"L1": (1e-6, 1e-3)})
    with pytest.raises(EisdlError, match=r"within 30% of a reference spectrum\. Narrow"):
        draw(UniformGenerator(), replace(references, limits=swamped), 20_000)


def test_the_joint_generator_keeps_correlations_and_reaches_past_the_references():
    circuit = Circuit("R0-p(R1,C1)")
    rows = [{"R0": 1.0, "R1": r, "C1": 1 / r} for r in np.geomspace(0.5, 5, 30)]
    references = References.given(
        circuit, np.geomspace(0.01, 100, 9), rows, Limits.of(circuit, None, None)
    )
    r0, r1, c1 = draw(JointGenerator(), references).parameters.T
    assert np.corrcoef(np.log(r1), np.log(c1))[0, 1] < -0.9
    assert r0.min() < 0.85 < 1.15 < r0.max()
