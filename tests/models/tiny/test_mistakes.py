"""The flag for a wrong sign, swapped parts, a wrong unit and a reversed order, in Python and C."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from eisdl import Spectra, export_c, load_model, save_model
from eisdl.models.tiny.learner import blind_spots
from eisdl.saving import c_host
from eisdl.supervised.mistakes import MistakeTest
from eisdl.supervised.novelty import Novelty

RELEASED = Path(__file__).parents[2] / "release_2/saved_models/state_tiny"
LOW_HZ = np.array([0.2, 0.32, 0.8, 1.26])
WRONG = {
    "the wrong sign of Z″": np.conj,
    "the wrong sign of Z′": lambda z: -z.real + 1j * z.imag,
    "both a reverse order and": lambda z: z[:, ::-1].conj(),
    "the wrong sign of both": np.negative,
    "Z′ and Z″ swapped": lambda z: z.imag + 1j * z.real,
    "Z′ and −Z″ swapped": lambda z: -z.imag - 1j * z.real,
    "values 1,000 times too large": lambda z: 1000 * z,
    "values 1,000 times too small": lambda z: z / 1000,
    "the frequencies in reverse": lambda z: z[:, ::-1],
}


def cells(frequency_hz, count, each, seed):
    """An arc that grows with age, and leads. Below 2 Hz the phase is only a degree or two."""
    rng, s = np.random.default_rng(seed), 2j * np.pi * np.asarray(frequency_hz)
    ohmic = np.repeat(rng.uniform(0.06, 0.09, count), each)[:, None]
    arc = rng.uniform(0.02, 0.2, (count * each, 1))
    z = ohmic + 2e-7 * s + arc / (1 + arc * 0.1 * s**0.75)
    return z * (1 + 5e-4 * (rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape)))


def learned(z_ohm):
    held_rows = np.array_split(np.arange(len(z_ohm)), 5)
    return Novelty.learn(z_ohm, held_rows), MistakeTest.learn(z_ohm, held_rows)


def flags(novelty, test, z_ohm):
    return test.suspected(z_ohm).any(axis=1) | (novelty.score(z_ohm) > 1)


def model_at(frequency_hz):
    """The released network, whose answers do not matter here, with a flag for these cells."""
    model = load_model(RELEASED)
    novelty, model.mistake_test = learned(cells(frequency_hz, 5, 30, 0))
    model.scope = replace(model.scope, grid_hz=frequency_hz, novelty=novelty)
    return model


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("frequency_hz", [[1.26], [0.2, 10], [0.2, 10, 5000], LOW_HZ])
def test_each_mistake_is_flagged_in_unseen_cells_and_sound_spectra_pass(frequency_hz, seed):
    novelty, test = learned(cells(frequency_hz, 5, 30, seed))
    unseen = cells(frequency_hz, 200, 1, seed + 100)
    assert flags(novelty, test, unseen).mean() <= 0.1
    for name, wrong in WRONG.items():
        if len(frequency_hz) > 1 or "reverse" not in name:
            assert flags(novelty, test, wrong(unseen)).mean() >= 0.99, name


def test_a_sign_that_cannot_be_seen_is_told_and_raises_few_false_alarms():
    rng = np.random.default_rng(0)
    z_ohm = rng.normal(0.07, 0.005, (1000, 1)) + 1j * rng.normal(-2e-4, 1e-3, (1000, 1))
    model = load_model(RELEASED)
    novelty, model.mistake_test = learned(z_ohm[:500])
    model.scope = replace(model.scope, grid_hz=np.array([2000.0]), novelty=novelty)
    assert flags(novelty, model.mistake_test, z_ohm[500:]).mean() < 0.06
    (note,) = blind_spots(model, z_ohm[:500])
    assert "At 2000 Hz" in note and "sign of Z″" in note and "reverse" not in note
    assert not blind_spots(model_at(LOW_HZ), cells(LOW_HZ, 5, 30, 0))


@pytest.mark.parametrize("name", WRONG)
def test_a_saved_model_names_the_mistake_and_gives_the_widest_interval(name, tmp_path, caplog):
    save_model(model_at(LOW_HZ), tmp_path / "model")
    spectra = Spectra.from_arrays(LOW_HZ, WRONG[name](cells(LOW_HZ, 20, 1, 1)))
    table = load_model(tmp_path / "model").predict(spectra)
    assert table["anomaly"].all() and (table["soc_high"] - table["soc_low"] >= 90).all()
    assert f"may have {name}" in caplog.text


@pytest.mark.skipif(not c_host.compiler(), reason="needs a C compiler")
def test_the_c_flags_and_widens_as_python_does(tmp_path):
    model, sound = model_at(LOW_HZ), cells(LOW_HZ, 100, 1, 1)
    z_ohm = np.vstack([sound, *(wrong(sound) for wrong in WRONG.values())])
    export = export_c(model, tmp_path / "soc.c")
    out = c_host.answers(export.checked_with, export.path, z_ohm, np.zeros(1000), c_host.STRICT)
    assert out[:100, -1].mean() <= 0.1 and out[100:, -1].mean() >= 0.99
    table = model.predict(Spectra.from_arrays(LOW_HZ, z_ohm))
    wanted = table[["soc_low", "soc_high", "anomaly"]].to_numpy(float)
    np.testing.assert_allclose(out[:, [1, 2, -1]], wanted, atol=0.05)
