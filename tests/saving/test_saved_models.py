"""Models saved by earlier releases, trained on simulated data, must give the same answers."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eisdl import load_dataset
from eisdl.cli import main
from eisdl.errors import EisdlError
from eisdl.readers import read
from eisdl.saving import store
from eisdl.saving.export import export_onnx
from tests.shared_runs import ON_PERUGIA

TESTS = Path(__file__).parents[1]
SAVED = {path.parent.name: path.parent for path in TESTS.glob("release_*/saved_models/*/model")}
NAMES = sorted(SAVED)
SPECTRA = TESTS / "release_1" / "saved_models" / "spectra.csv"


def test_every_kind_has_a_fixture():
    assert {store.load_model(SAVED[name]).kind for name in NAMES} == set(store._MODULES)


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_model_gives_the_answers_it_gave(name):
    assert main(["predict", str(SAVED[name]), str(SPECTRA), "--no-refine", "-o", "out.csv"]) == 0
    expected = pd.read_csv(SAVED[name] / "expected.csv")
    # Standard errors magnify rounding, and later releases may add columns.
    kept = [column for column in expected if not column.endswith("_stderr")]
    # A DRT peak's resistance was its area under γ, which is corrected by a fit of the spectrum.
    areas = [column for column in kept if re.fullmatch(r"peak\d_resistance_ohm", column)]
    found = pd.read_csv("out.csv")
    for columns, rtol in ([x for x in kept if x not in areas], 1e-3), (areas, 0.25):
        pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=rtol, atol=1e-10)


def test_predicting_circuits_needs_no_slow_import():
    code = (
        "import sys; from eisdl.cli import main; assert main(sys.argv[1:]) == 0;"
        "print({'torch', 'lightning', 'timm', 'matplotlib', 'sklearn'} & set(sys.modules))"
    )
    arguments = ["predict", SAVED["ecm"], SPECTRA, "-o", "out.csv"]
    out = subprocess.check_output([sys.executable, "-c", code, *arguments], text=True)
    assert out.splitlines()[-1] == "set()"


def test_a_baseline_says_that_it_cannot_be_exported():
    with pytest.raises(EisdlError, match="no ONNX form"):
        export_onnx(store.load_model(SAVED["soc_baseline"]), "model.onnx")


def assert_onnx_matches(folder, spectra):
    onnxruntime = pytest.importorskip("onnxruntime")
    model = store.load_model(folder)
    export = export_onnx(model, "model.onnx")
    z = spectra.on_grid(export.grid_hz).astype(np.complex64)
    feed = {"z_real_ohm": z.real, "z_imag_ohm": z.imag}
    if "temperature_c" in export.inputs:
        feed["temperature_c"] = spectra.labels["temperature_c"].to_numpy(np.float32)
    table = model.predict(spectra, refine=False)
    answers = onnxruntime.InferenceSession("model.onnx").run(None, feed)
    for name, answer in zip(export.outputs, answers, strict=True):
        expected = table[name] if name in table else table.filter(like="_prob_")
        # Whitening magnifies float32's rounding, which NumPy and onnxruntime do differently.
        relative = 1e-3 if model.kind == "ecm" else 1e-4
        absolute = relative if name.endswith(("_probabilities", "_pct")) else 0
        np.testing.assert_allclose(answer.astype(float), expected.astype(float), relative, absolute)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ON_PERUGIA, "state"])
def test_onnxruntime_matches_predict(name, perugia_run):
    """On real spectra where they are at hand, and else on the fixture's."""
    if name in ON_PERUGIA and os.environ.get("EISDL_DATA_DIR"):
        assert_onnx_matches(perugia_run(name), load_dataset("perugia"))
    else:
        assert_onnx_matches(SAVED[name], read(SPECTRA))
