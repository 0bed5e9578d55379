import numpy as np
import pytest

import eisdl
from eisdl import EisdlError, Spectra
from eisdl.training.splits import cells_of, hold_out
from eisdl.writing.atomic import atomic_path


def ramp(frequency_hz):
    return Spectra.from_arrays(frequency_hz, np.log10(frequency_hz) * (1 - 2j))


def distinct(labels):
    count = len(next(iter(labels.values())))
    return Spectra.from_arrays([1.0, 2.0], np.arange(1, 2 * count + 1).reshape(-1, 2), labels)


def test_interpolation_is_linear_in_log_frequency_for_any_order_and_length():
    spectra = Spectra.concat([ramp([1000, 30, 1]), ramp([0.5, 5, 5, 50, 2000])])
    z = spectra.on_grid(np.array([1.0, 10.0, 100.0]))
    np.testing.assert_allclose(z, [[0, 1 - 2j, 2 - 4j]] * 2, atol=1e-12)


def test_interpolation_refuses_to_extrapolate():
    with pytest.raises(EisdlError, match=r"spans 1 to 100 Hz, but 0\.1 to 100 Hz is needed"):
        ramp([1, 100]).on_grid(np.array([0.1, 100]))


@pytest.mark.parametrize(("frequency", "z"), [(1, np.nan), (1, np.inf), (0, 1), (np.nan, 1)])
def test_a_bad_point_is_named(frequency, z):
    with pytest.raises(EisdlError, match="Spectrum a, point 2"):
        Spectra.from_arrays([5, frequency], [1, z], {"spectrum": ["a"]})


def test_padding_may_stand_anywhere_in_the_arrays():
    spectra = Spectra.from_arrays([[np.nan, 1, 2], [1, 2, 3]], [[np.nan, 5, 6], [7, 8, 9]])
    assert spectra.z_ohm[0, :2].tolist() == [5, 6]


def test_whole_cells_are_held_out_in_natural_order():
    spectra = distinct({"cell": ["B10", "B2", "B10", "B9"]})
    assert cells_of(spectra) == ["B2", "B9", "B10"]
    assert hold_out(spectra).held.tolist() == [0, 2]


def test_a_cell_that_yaml_read_as_a_number_is_found():
    spectra = distinct({"cell": ["06", "07"]})
    assert hold_out(spectra, [6]).held.tolist() == [0]
    with pytest.raises(EisdlError, match="The cells are 06, 07"):
        hold_out(spectra, ["6a"])


def test_a_copy_never_lands_on_both_sides(caplog):
    spectra = Spectra.from_arrays(
        [[1, 2], [2, 1], [1, 2]], [[3, 4], [4, 3], [5, 6]], {"cell": ["a", "b", "b"]}
    )
    split = hold_out(spectra, ["b"])
    assert (split.kept.tolist(), split.held.tolist()) == ([0], [2])
    assert "copies of training spectra" in caplog.text


def test_one_cell_falls_back_to_its_last_cycles_and_says_so(caplog):
    split = hold_out(distinct({"cell": ["a"] * 4, "cycle": [10, 2, 10, 9]}))
    assert (split.held.tolist(), split.by_cell) == ([0, 2], False)
    assert "only one cell" in caplog.text


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(RuntimeError), atomic_path(tmp_path / "a.txt") as scratch:
        scratch.write_text("half")
        raise RuntimeError
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_every_public_name_imports():
    for name in eisdl.__all__:
        assert getattr(eisdl, name).__name__ == {"SocModel": "LabelModel"}.get(name, name)
