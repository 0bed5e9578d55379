"""Models saved by earlier releases, trained on simulated data, must give the same answers."""

import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from eisdl.cli import main
from eisdl.errors import EisdlError
from eisdl.readers import read
from eisdl.saving import store
from eisdl.saving.export import export_onnx
from tests.shared_runs import assert_onnx_matches

TESTS = Path(__file__).parents[1]
SAVED = {path.parent.name: path.parent for path in TESTS.glob("release_*/saved_models/*/model")}
NAMES = sorted(SAVED)
NO_GRAPH = ("drt", "fit", "soc_baseline", "soc_ensemble")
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


@pytest.mark.parametrize("name", ["ecm", "fit"])
def test_predicting_circuits_needs_no_slow_import(name):
    code = (
        "import sys; from eisdl.cli import main; assert main(sys.argv[1:]) == 0;"
        "print({'torch', 'lightning', 'timm', 'matplotlib', 'sklearn'} & set(sys.modules))"
    )
    arguments = ["predict", SAVED[name], SPECTRA, "-o", "out.csv"]
    out = subprocess.check_output([sys.executable, "-c", code, *arguments], text=True)
    assert out.splitlines()[-1] == "set()"


def test_a_baseline_says_that_it_cannot_be_exported():
    with pytest.raises(EisdlError, match="no ONNX form"):
        export_onnx(store.load_model(SAVED["soc_baseline"]), "model.onnx")


@pytest.mark.parametrize("name", [name for name in NAMES if name not in NO_GRAPH])
def test_its_exportable_form_matches_predict(name):
    """The exporter itself runs on each family in tests/models/test_contract.py."""
    assert_onnx_matches(store.load_model(SAVED[name]), read(SPECTRA), in_torch=True)


@pytest.mark.slow
def test_the_members_that_only_an_earlier_state_has_are_exported():
    assert_onnx_matches(store.load_model(SAVED["state"]), read(SPECTRA))
