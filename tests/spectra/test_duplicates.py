"""Copies saved with fewer digits are found, and spectra that merely lie close are not."""

import numpy as np
import pytest

from eisdl import Spectra

F = np.geomspace(1e4, 0.1, 21)


def cells(count, spread=0.5, noise=1e-3):
    rng = np.random.default_rng(0)
    s, r1 = 2j * np.pi * F, 0.03 * (1 + spread * rng.random((count, 1)))
    z = 0.02 + 1e-7 * s + r1 / (1 + s * r1) + 0.004 / np.sqrt(s)
    return z * (1 + noise * (rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape)))


def printed(values, form):
    return np.char.mod(form, values).astype(float)


def parts(form):
    return lambda z: printed(z.real, form) + 1j * printed(z.imag, form)


def polar(save):
    return lambda z: save(abs(z)) * np.exp(1j * np.radians(save(np.angle(z, deg=True))))


COPIES = {form: parts(form) for form in ("%.8g", "%.7g", "%.6g", "%.5g", "%.4g", "%.3g", "%.5f")}
COPIES |= {
    "single": lambda z: z.astype(np.complex64),
    "single polar": polar(lambda v: v.astype(np.float32).astype(float)),
    "polar": polar(lambda v: printed(v, "%.5g")),
    "milliohms": lambda z: parts("%.3f")(z * 1e3) * 1e-3,
    "rounded twice": lambda z: parts("%.5g")(parts("%.6g")(z)),
}


@pytest.mark.parametrize("copy", COPIES)
def test_every_copy_joins_its_original_and_no_other(copy):
    z = cells(300)
    original = parts("%.6g")(z) if copy == "rounded twice" else z
    copies = Spectra.from_arrays(printed(F, "%.5g")[::-1], COPIES[copy](z)[:, ::-1])
    groups = Spectra.concat([Spectra.from_arrays(F, original), copies]).duplicate_groups()
    np.testing.assert_array_equal(groups, np.tile(np.arange(300), 2))


def test_a_crowd_of_repeat_measurements_keeps_its_pairs():
    z = cells(1500, spread=0, noise=2e-4)
    groups = Spectra.from_arrays(F, np.vstack([z, parts("%.5f")(z)])).duplicate_groups()
    np.testing.assert_array_equal(groups, np.tile(np.arange(1500), 2))


def test_the_least_difference_that_the_digits_show_keeps_spectra_apart():
    z = cells(1)[0]
    coarse = parts("%.5f")(z)
    one_point = np.arange(21) == 9
    for pair in (
        [z, z * (1 + 1e-5)],
        [z, z + 1e-6 * one_point],
        [coarse, coarse + 1e-5 * one_point],
    ):
        assert list(Spectra.from_arrays(F, pair).duplicate_groups()) == [0, 1]
    assert list(Spectra.from_arrays([F, 1.001 * F], [z, z]).duplicate_groups()) == [0, 1]
    shorter = Spectra.from_arrays(F, [z, z]).where(np.array([F > 0, ~one_point]))
    assert list(shorter.duplicate_groups()) == [0, 1]
