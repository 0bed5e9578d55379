"""Files that look ordinary but hide a trap for the sign, the unit or a label."""

import numpy as np
import pandas as pd
import pytest

from eisdl import EisdlError, read

FREQUENCY_HZ = np.geomspace(1e4, 10, 16)
S = 2j * np.pi * FREQUENCY_HZ


def saved(path, **columns):
    pd.DataFrame({"Freq (Hz)": FREQUENCY_HZ, **columns}).to_csv(path / "a.csv", index=False)
    return path / "a.csv"


@pytest.mark.parametrize(("name", "sign"), [("Zim (Ohm)", 1), ("-Zim (Ohm)", -1)])
def test_an_inductive_pack_keeps_the_sign_that_its_header_states(tmp_path, name, sign):
    z = 2e-4 + 5e-7 * S + 1e-4 / (1 + 0.02 * S)
    spectra = read(saved(tmp_path, **{"Zre (Ohm)": z.real, name: sign * z.imag}))
    np.testing.assert_allclose(spectra.z_ohm[0], z)


@pytest.mark.parametrize("unit", ["mV/A", "mR"])
def test_another_name_for_milliohms_is_not_read_as_ohms(tmp_path, unit):
    z = 20 + 10 / (1 + 0.002 * S)
    path = saved(tmp_path, **{f"Zre ({unit})": z.real, f"Zim ({unit})": z.imag})
    with pytest.raises(EisdlError, match="--unit"):
        read(path)
    np.testing.assert_allclose(read(path, unit="mohm").z_ohm[0], z / 1000)


def test_labels_in_other_units_get_a_note(tmp_path, caplog):
    points = {"frequency_hz": 1.0, "z_real_ohm": [1, 2, 3, 4], "z_imag_ohm": -1}
    labels = {"cell": list("aabb"), "soc": [10, 90, 0.1, 0.9], "Temperature (K)": 298}
    pd.DataFrame({"spectrum": range(4), **points, **labels}).to_csv(tmp_path / "a.csv", index=False)
    read(tmp_path / "a.csv")
    assert 'between 0 and 1 in cell "b"' in caplog.text
    assert "is not in °C" in caplog.text
