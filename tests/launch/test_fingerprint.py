import numpy as np
import pytest

from eisdl import Spectra
from eisdl.launch.fingerprint import fingerprint, without_later_labels


def labelled(columns, z=1 - 1j):
    """A label for each letter."""
    labels = {name: [ord(name), 0] for name in columns}
    return Spectra.from_arrays([1.0, 10.0], np.full((2, 2), z), labels)


@pytest.mark.parametrize(
    "columns", ["abc", "abcdXefgh", "aXbYcZdef", "VaWbXcYdZe", "abcdeSTUVWXYZ", "QRSTUaVWXYZb"]
)
def test_the_labels_that_a_run_began_with_are_found(columns, caplog):
    """The capitals came later."""
    began = labelled(filter(str.islower, columns))
    found = without_later_labels(labelled(columns), fingerprint(began))
    assert found.labels.equals(began.labels)
    assert ("goes on without them" in caplog.text) == (not columns.islower())


def test_other_points_match_under_no_choice_of_labels():
    changed = labelled("abX", z=2 - 1j)
    assert without_later_labels(changed, fingerprint(labelled("ab"))) is changed
