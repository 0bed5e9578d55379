import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from eisdl.cli import main
from eisdl.errors import EisdlError
from eisdl.saving.export import _session, _use_common_operators, export_onnx
from eisdl.saving.store import load_model, save_model
from eisdl.writing.tables import write_spectra


@pytest.fixture
def spectra():
    import toy_data

    return toy_data.resistors(9)


@pytest.fixture
def model(toy):
    torch.manual_seed(0)
    model = toy.ToyModel(toy.Network(4))
    save_model(model, "run/model")
    return model


def edit(**fields):
    def damage(folder):
        path = folder / "model.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | fields))

    return damage


def flip_last_bit(folder):
    content = bytearray((folder / "weights.safetensors").read_bytes())
    content[-1] ^= 1
    (folder / "weights.safetensors").write_bytes(content)


def test_a_model_works_when_moved_and_reformatted(model, spectra):
    assert load_model("run").predict(spectra).equals(model.predict(spectra))
    shutil.move("run/model", "elsewhere")
    edit()(Path("elsewhere"))
    assert load_model("elsewhere").predict(spectra).equals(model.predict(spectra))


@pytest.mark.parametrize(
    ("damage", "expected"),
    [
        (flip_last_bit, "damaged.*has changed"),
        (edit(settings={"hidden": 5}), "damaged.*has changed"),
        (edit(format_version=4, kind=None), "newer than this eisdl reads"),
        (edit(format_version="1"), "no valid format_version"),
        (edit(kind="json.tool"), "of kind 'json.tool'"),
        (edit(kind="soc_ensemble"), "damaged.*no soc_ensemble model"),
        (edit(settings=None), "no valid settings"),
        (lambda folder: (folder / "model.json").write_text('{"format_v'), "not valid JSON"),
        (lambda folder: (folder / "model.json").write_text("[]"), "no valid format_version"),
        (lambda folder: (folder / "model.json").unlink(), "model.json is missing"),
        (lambda folder: (folder / "weights.safetensors").unlink(), "cannot be read"),
        (shutil.rmtree, "holds no saved model"),
    ],
)
def test_a_damaged_model_gets_a_clear_message(model, damage, expected):
    damage(Path("run/model"))
    with pytest.raises(EisdlError, match=expected):
        load_model("run")


def test_a_failed_save_keeps_the_old_model(model, toy, spectra, monkeypatch):
    def full(*arguments, **options):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(EisdlError, match="No space left"):
        patch.setattr(Path, "write_text", full)
        save_model(toy.ToyModel(toy.Network(5)), "run/model")
    assert [path.name for path in Path("run").iterdir()] == ["model"]
    assert load_model("run").predict(spectra).equals(model.predict(spectra))


def test_saving_never_replaces_another_folder(model):
    with pytest.raises(EisdlError, match="is not a saved model"):
        save_model(model, "run")


def test_the_predict_command(model, spectra, capsys):
    write_spectra(spectra, "in.csv")
    before = Path("in.csv").read_bytes()
    assert main(["predict", "run", "in.csv", "-o", "out.csv"]) == 0
    got = pd.read_csv("out.csv")["soc_pred"]
    np.testing.assert_allclose(got, model.predict(spectra)["soc_pred"], rtol=1e-6)
    assert main(["predict", "run", "in.csv", "-o", "./in.csv"]) == 1
    assert Path("in.csv").read_bytes() == before
    assert main(["predict", "run", "in.csv", "-o", "out.csv", "--plugin", "no.py"]) == 1
    assert "no.py does not exist" in capsys.readouterr().err


def test_export_takes_any_batch_and_says_what_it_left_out(model, spectra, capsys):
    onnxruntime = pytest.importorskip("onnxruntime")
    assert main(["export", "run"]) == 0
    out, err = capsys.readouterr()
    assert "Not exported: Nothing much." in out
    assert "ms for one spectrum" in out
    assert err == ""
    assert __file__.rpartition("/")[0].encode() not in Path("run/model.onnx").read_bytes()
    session = onnxruntime.InferenceSession("run/model.onnx")
    grid_hz = json.loads(session.get_modelmeta().custom_metadata_map["frequency_hz"])
    z = spectra.on_grid(np.array(grid_hz)).astype(np.complex64)
    (got,) = session.run(["soc_pred"], {"z_real_ohm": z.real, "z_imag_ohm": z.imag})
    np.testing.assert_allclose(got, model.predict(spectra)["soc_pred"], rtol=1e-4)


def test_float64_is_exported_in_operators_that_older_runtimes_have():
    onnx = pytest.importorskip("onnx")
    text = """<ir_version: 8, opset_import: ["" : 18]>
    g (double[4] x) => (double[4] c, double[4] s) { c = Cos(x) s = Sigmoid(x) }"""
    model = onnx.parser.parse_model(text)
    _use_common_operators(model.graph)
    assert not {"Cos", "Sigmoid"} & {node.op_type for node in model.graph.node}
    x = np.array([-800.0, -1.5, 0.3, 40.0])
    cosine, sigmoid = _session(model.SerializeToString()).run(None, {"x": x})
    np.testing.assert_allclose(cosine, np.cos(x), atol=1e-12)
    np.testing.assert_allclose(sigmoid, expit(x), atol=1e-12)


def test_an_export_that_differs_is_not_written(model, toy):
    class TwoFaced(toy.Network):
        def forward(self, z_real_ohm, z_imag_ohm):
            (soc,) = super().forward(z_real_ohm, z_imag_ohm)
            return (soc * (1.01 if torch.onnx.is_in_onnx_export() else 1),)

    pytest.importorskip("onnxruntime")
    with pytest.raises(EisdlError, match=r"differs from the original by 0\.01"):
        export_onnx(toy.ToyModel(TwoFaced(4)), "model.onnx")
    assert not Path("model.onnx").exists()
