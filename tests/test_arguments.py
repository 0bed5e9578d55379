"""A public function that is given the wrong kind of thing says what it wants."""

from pathlib import Path

import pandas as pd
import pytest

import eisdl

SPECTRA = eisdl.load_dataset("liion_sim", cells=1, cycles=1)
FRAME = SPECTRA.to_frame()
SAVED = Path(__file__).parent / "release_1/saved_models"

TAKE_SPECTRA = {
    "fit": eisdl.fit,
    "check": eisdl.check,
    "drt": eisdl.drt,
    "explore": lambda x: eisdl.explore(x, "out.html"),
    "write_spectra": lambda x: eisdl.write_spectra(x, "out.csv"),
    "fitted_curves": lambda x: eisdl.fitted_curves(x, FRAME),
    "plot_fits": lambda x: eisdl.plot_fits(x, FRAME, "out.html"),
    "concat": lambda x: eisdl.Spectra.concat([SPECTRA, x]),
    "predict a circuit": lambda x: eisdl.load_model(SAVED / "ecm").predict(x),
    "predict a label": lambda x: eisdl.load_model(SAVED / "soc_baseline").predict(x),
    "calibrate": lambda x: eisdl.calibrate(eisdl.load_model(SAVED / "soc_baseline"), x),
}


@pytest.mark.parametrize("name", TAKE_SPECTRA)
def test_a_table_or_a_path_is_not_spectra(name):
    for wrong in (FRAME, "exports/"):
        with pytest.raises(eisdl.EisdlError, match=r"must be Spectra\. eisdl\.read"):
            TAKE_SPECTRA[name](wrong)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: eisdl.export_onnx("outputs/run", "a.onnx"), "load_model"),
        (lambda: eisdl.export_c(Path("outputs/run"), "a.c"), "load_model"),
        (lambda: eisdl.save_model(None, "model"), "load_model"),
        (lambda: eisdl.calibrate("outputs/run", SPECTRA), "load_model"),
        (lambda: eisdl.predict_files("outputs/run", "a.csv", "b.csv"), "load_model"),
        (lambda: eisdl.load_model(None), "a path"),
        (lambda: eisdl.write_table(SPECTRA, "a.csv"), "a DataFrame"),
        (lambda: eisdl.write_table(FRAME, None), "a path"),
        (lambda: eisdl.drt_peaks(SPECTRA), "a DataFrame"),
        (lambda: eisdl.plot_fits(SPECTRA, "fits.csv", "a.html"), "a DataFrame"),
        (lambda: eisdl.fit(SPECTRA, "two_arc", fixed=["R0"]), "a dict"),
        (lambda: eisdl.fit(SPECTRA, None), "None"),
        (lambda: eisdl.read([FRAME, FRAME]), "concat"),
        (lambda: eisdl.read(SPECTRA.z_ohm), "from_arrays"),
        (lambda: eisdl.read(SPECTRA), "one DataFrame"),
        (lambda: eisdl.load_dataset(FRAME), "text"),
        (lambda: eisdl.Spectra.from_arrays([1.0], pd.Series(["a"])), "arrays of numbers"),
        (lambda: SPECTRA["soc"], "labels"),
    ],
)
def test_other_wrong_types(call, advice):
    with pytest.raises(eisdl.EisdlError, match=advice):
        call()
