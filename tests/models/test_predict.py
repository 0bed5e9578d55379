"""A streamed table must give what the same table gives when it is read whole."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import EisdlError, Spectra
from eisdl.models import predict
from eisdl.readers.formats import spectra_csv
from eisdl.readers.tables import spectra_table

MODELS = Path(__file__).parents[1] / "release_1" / "saved_models"
COUNT = 200


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    monkeypatch.setattr(predict, "STREAMED_BYTES", 0)
    monkeypatch.setattr(spectra_table, "POINTS_PER_PART", 500)
    monkeypatch.setattr(spectra_csv, "_CHUNK_CHARACTERS", 20_000)


@pytest.fixture
def model(monkeypatch):
    """It records the size of each batch that it is given."""
    model = eisdl.load_model(MODELS / "ecm")
    model.sizes, answer = [], model.predict

    def recorded(spectra, **options):
        model.sizes.append(len(spectra))
        return answer(spectra, **options)

    monkeypatch.setattr(model, "predict", recorded)
    return model


def write(path="in.csv", scale=1.0, **labels):
    some = eisdl.read(MODELS / "spectra.csv")[np.arange(COUNT) % 5]
    z = scale * some.z_ohm * np.linspace(1, 1.02, COUNT)[:, None]
    labels = {"cell": [f"{row % 7:02d}" for row in range(COUNT)], **labels}
    eisdl.write_spectra(Spectra.from_arrays(some.frequency_hz, z, labels), path)


def assert_as_whole(model, source="in.csv", out="out.parquet"):
    counts = eisdl.predict_files(model, source, out)
    largest, whole = max(model.sizes), model.predict(eisdl.read(source))
    eisdl.write_table(whole, expected := f"whole{Path(out).suffix}")
    reader = pd.read_csv if out.endswith(".csv") else pd.read_parquet
    stable = [name for name in whole if not name.endswith("_stderr")]
    pd.testing.assert_frame_equal(reader(out)[stable], reader(expected)[stable], rtol=1e-2)
    assert counts == {"spectra": COUNT, "anomalies": whole["anomaly"].sum()}
    return largest


@pytest.mark.parametrize("out", ["out.csv", "out.parquet"])
def test_a_table_is_answered_in_parts(model, out):
    write(note=["=1+1", 'a,"b"\nc'] * (COUNT // 2))
    assert assert_as_whole(model, out=out) < COUNT / 3


def test_scattered_rows_are_read_whole(model, caplog):
    write()
    pd.read_csv("in.csv", dtype=str).sort_values("frequency_hz").to_csv("in.csv", index=False)
    assert_as_whole(model)
    assert "is read whole" in caplog.text


@pytest.mark.parametrize("late", ["x", "1.5"])
def test_a_label_that_changes_type_is_as_in_the_whole(model, late):
    write(batch=["1"] * (COUNT - 3) + [late] * 3)
    assert_as_whole(model)


def test_a_note_is_given_once(model, caplog):
    write(scale=1000.0)
    eisdl.predict_files(model, "in.csv", "out.csv", refine=False)
    assert caplog.text.count("unlike those that this model knows") == 1


def test_a_late_fault_names_its_line_and_leaves_nothing(model):
    write()
    lines = Path("in.csv").read_text().splitlines()
    lines[3000] = lines[3000].replace(",", ",-", 1)
    Path("in.csv").write_text("\n".join(lines) + "\n")
    with pytest.raises(EisdlError, match="line 3001: frequency_hz is"):
        eisdl.predict_files(model, "in.csv", "out.csv", curves="curves.parquet")
    assert [path.name for path in Path().iterdir()] == ["in.csv"]


@pytest.mark.parametrize("out", ["curves.csv", "curves.parquet"])
def test_streamed_curves_and_verdicts_are_those_of_each_spectrum(model, out):
    write()
    eisdl.predict_files(model, "in.csv", "out.parquet", curves=out)
    assert max(model.sizes) < COUNT / 3
    table = pd.read_parquet("out.parquet")
    curves = (pd.read_csv if out.endswith(".csv") else pd.read_parquet)(out)
    z = curves["z_real_ohm"] + 1j * curves["z_imag_ohm"]
    squares = np.abs((curves["z_real_fit_ohm"] + 1j * curves["z_imag_fit_ohm"]) / z - 1) ** 2
    residual_pct = 100 * np.sqrt(squares.groupby(curves["spectrum"], sort=False).mean())
    np.testing.assert_allclose(residual_pct, table["residual_pct"], rtol=1e-5)
    assert table["lin_kk"].tolist() == eisdl.check(eisdl.read("in.csv"))["verdict"].tolist()


def test_a_model_with_no_circuit_refuses_curves():
    write()
    with pytest.raises(EisdlError, match="fits no circuit"):
        eisdl.predict_files(
            eisdl.load_model(MODELS / "soc_baseline"), "in.csv", "out.csv", curves="curves.csv"
        )
