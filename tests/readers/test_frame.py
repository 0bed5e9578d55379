import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import EisdlError, Spectra


@pytest.fixture(scope="module")
def spectra():
    simulated = eisdl.load_dataset("liion_sim", cells=2, cycles=1)[::5]
    labels = simulated.labels.assign(cell=["06", "06", "007", "007"], batch="01")
    return Spectra.from_arrays(simulated.frequency_hz, simulated.z_ohm, labels)


def _one(spectra):
    frequency, z = spectra.points(0)
    return pd.DataFrame({"Freq (Hz)": frequency, "Z' (Ohm)": z.real, "-Z'' (Ohm)": -z.imag})


def _wide(spectra):
    eisdl.write_spectra(spectra, "wide.parquet", wide=True)
    return pd.read_parquet("wide.parquet")


def _sheet(spectra):
    one = _one(spectra)
    return pd.DataFrame([["Measured on Monday", None, None], list(one), *one.to_numpy().tolist()])


ONE = {
    "export": _one,
    "text": lambda s: _one(s).map(repr),
    "filtered": lambda s: _one(s).set_axis(np.arange(21) * 3 + 1),
    "frequency index": lambda s: _one(s).set_index("Freq (Hz)"),
    "unnamed index": lambda s: pd.DataFrame({"Z": s.z_ohm[0]}, index=s.frequency_hz[0]),
    "complex": lambda s: pd.DataFrame({"f": s.frequency_hz[0], "Z": s.z_ohm[0]}),
    "no header": lambda s: pd.DataFrame(_one(s).to_numpy()),
    "transposed": lambda s: _one(s).T,
    "header among the rows": _sheet,
}
SEVERAL = {
    "table": Spectra.to_frame,
    "indexed": lambda s: s.to_frame().set_index(["spectrum", "frequency_hz"]),
    "index beside its column": lambda s: s.to_frame().set_index("spectrum", drop=False),
    "categories": lambda s: s.to_frame().astype({"spectrum": "category", "cell": "category"}),
    "nullable": lambda s: s.to_frame().convert_dtypes(),
    "no ids": lambda s: s.to_frame().drop(columns="spectrum"),
    "wide": _wide,
    "wide, by SOC": lambda s: _wide(s).set_axis([10.0, 20.0, 30.0, 40.0]),
    "lists": lambda s: s.labels.assign(frequency=list(s.frequency_hz), Z=list(s.z_ohm)),
    "pivot": lambda s: s.to_frame().pivot(
        index=["soc", "cell"], columns="frequency_hz", values=["z_real_ohm", "z_imag_ohm"]
    ).iloc[[1, 3, 0, 2]],
    "complex matrix": lambda s: pd.DataFrame(s.z_ohm, s.labels["cell"], s.frequency_hz[0]),
    "concatenated": lambda s: pd.concat(
        {s.name(row): _one(s[row]).assign(cell=s.labels["cell"][row]) for row in range(4)}
    ),
}  # fmt: skip


@pytest.mark.parametrize("layout", [*ONE, *SEVERAL])
def test_every_layout_keeps_every_digit(spectra, layout):
    frame = (ONE | SEVERAL)[layout](spectra)
    before = frame.copy()
    found, wanted = eisdl.read(frame), spectra[0] if layout in ONE else spectra
    np.testing.assert_array_equal(found.frequency_hz, wanted.frequency_hz)
    np.testing.assert_array_equal(found.z_ohm, wanted.z_ohm)
    if layout in SEVERAL:
        assert list(found.labels["cell"]) == ["06", "06", "007", "007"]
    pd.testing.assert_frame_equal(frame, before)


def test_the_table_is_the_one_in_a_file_and_comes_back_whole(spectra):
    ragged = Spectra.concat([spectra[:2], spectra[2:].window(1, 1000)])
    eisdl.write_spectra(ragged, "table.parquet")
    pd.testing.assert_frame_equal(ragged.to_frame(), pd.read_parquet("table.parquet"))
    pd.testing.assert_frame_equal(eisdl.read(ragged.to_frame()).labels, ragged.labels)


def test_the_options_of_files_apply(spectra):
    z = spectra.z_ohm[0]
    found = eisdl.read(
        pd.DataFrame({"a": 1000 * z.real, "b": -1000 * z.imag, "Cell": 6}),
        columns={"real": "a", "imag": "b"},
        frequencies=spectra.frequency_hz[0],
        unit="mohm",
        sign="flip",
        labels=pd.DataFrame({"cell": ["6"], "soh": [91.0]}),
    )
    np.testing.assert_allclose(found.z_ohm[0], z, rtol=1e-14)
    assert found.labels[["cell", "soh"]].to_numpy().tolist() == [["6", 91.0]]


def test_a_row_of_units_is_heeded(spectra):
    frequency, z = spectra.points(0)
    rows = [["Hz", "mOhm", "mOhm"], *np.c_[frequency, 1000 * z.real, 1000 * z.imag].tolist()]
    found = eisdl.read(pd.DataFrame(rows, columns=["Freq", "Zre", "Zim"]))
    np.testing.assert_allclose(found.z_ohm[0], z, rtol=1e-14)


def test_bad_frames_are_explained(spectra):
    table = spectra.to_frame()
    table.loc[13, "frequency_hz"] = -5.0
    with pytest.raises(EisdlError, match="The DataFrame, row 14: frequency_hz"):
        eisdl.read(table)
    with pytest.raises(EisdlError, match="empty"):
        eisdl.read(table[:0])
    with pytest.raises(EisdlError, match="The DataFrame"):
        eisdl.read(spectra.labels)
    with pytest.raises(EisdlError, match="pattern"):
        eisdl.read(table, pattern="{cell}.csv")
