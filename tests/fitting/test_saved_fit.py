"""`fit(save=…)`, on simulated cells."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import Circuit, EisdlError, Spectra
from eisdl.cli import main

HZ = np.geomspace(0.1, 1e4, 26)
ONE_ARC = "R0-L0-p(R1,CPE1)"


def cells(count, seed, inductance=1e-7, further_arc=0.0):
    rng = np.random.default_rng(seed)
    values = [[0.02, inductance, 0.01 * rng.uniform(1, 1.3), 0.5, 0.85] for _ in range(count)]
    z = Circuit(ONE_ARC).impedance(np.array(values), HZ) + further_arc / (1 + 1j * HZ)
    z *= 1 + 0.002 * (rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape))
    names = [f"s{seed}_{row}" for row in range(count)]
    return Spectra.from_arrays(HZ, z, {"spectrum": names, "cell": f"c{seed}"})


FRESH, AGED = cells(5, 0), cells(7, 1, inductance=2e-7, further_arc=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"circuit": ONE_ARC, "pool": True, "window_hz": (1, np.inf), "drop_outliers": True},
        {"circuit": ONE_ARC, "fixed": {"CPE1_1": 0.8}, "bounds": {"R0": (0.021, None)}},
        {"circuit": ONE_ARC, "share": "L0", "weighting": "unit"},
        {"circuit": [ONE_ARC, "R0-p(R1,C1)"]},
    ],
)
def test_a_batch_keeps_its_values_whatever_is_predicted_with_it(options):
    wanted = eisdl.fit(FRESH, save="fit", **options)
    found = eisdl.load_model("fit").predict(Spectra.concat([AGED, FRESH]))
    assert list(found) == list(wanted)
    names = Circuit(ONE_ARC).parameter_names
    np.testing.assert_allclose(found[names][len(AGED) :], wanted[names], rtol=1e-3)
    assert found["misfit"][: len(AGED)].all()


def test_a_new_cell_gets_a_shared_value_of_its_own():
    saved = eisdl.fit(FRESH, ONE_ARC, share="L0:cell", save="fit")["L0"][0]
    found = eisdl.load_model("fit").predict(Spectra.concat([FRESH[:1], cells(3, 2, 2e-7)]))["L0"]
    assert found[0] == pytest.approx(saved, rel=1e-9, abs=0)
    assert found[1:].nunique() == 1 and found[1] == pytest.approx(2e-7, rel=0.05)


def test_a_shared_value_is_found_whatever_the_labels_type():
    def on(spectra, rig):
        return Spectra(spectra.frequency_hz, spectra.z_ohm, spectra.labels.assign(rig=rig))

    saved = eisdl.fit(on(FRESH, 1.0), ONE_ARC, share="L0:rig", save="fit")["L0"][0]
    found = eisdl.load_model("fit").predict(on(AGED[:2], ["1", "B7"]))["L0"]
    assert found[0] == pytest.approx(saved, rel=1e-9, abs=0) and found[1] > 1.5 * saved


def test_the_commands_give_the_curves_and_report_of_the_fitted_window(capsys):
    eisdl.write_spectra(FRESH, "in.csv")
    fit = f"fit in.csv --circuit {ONE_ARC} --window 1: --save fit -o a.csv --curves a_curves.csv"
    assert main(fit.split()) == 0
    assert (
        main(
            [
                "predict",
                "fit",
                "in.csv",
                "-o",
                "b.csv",
                "--curves",
                "b_curves.csv",
                "--report",
                "b.html",
            ]
        )
        == 0
    )
    for end in ".csv", "_curves.csv":
        pd.testing.assert_frame_equal(pd.read_csv(f"a{end}"), pd.read_csv(f"b{end}"))
    assert "5 of 5 fits converged" in Path("b.html").read_text(encoding="utf-8")
    assert main(["export", "fit", "-o", "fit.onnx"]) != 0
    assert "no ONNX form" in capsys.readouterr().err


def test_a_folder_of_other_files_is_not_replaced():
    Path("mine").mkdir()
    Path("mine/notes.txt").write_text("kept")
    with pytest.raises(EisdlError, match="is not a saved model"):
        eisdl.fit(FRESH, ONE_ARC, save="mine")


def test_a_trained_model_or_a_table_is_not_replaced(capsys):
    shutil.copytree(Path(__file__).parents[1] / "release_4/saved_models/history/model", "trained")
    with pytest.raises(EisdlError, match="a model of another kind"):
        eisdl.fit(FRESH, ONE_ARC, save="trained")
    eisdl.write_spectra(FRESH, "in.csv")
    assert main(["fit", "in.csv", "--save", "fit", "-o", "fit/out.csv"]) != 0
    assert "takes the whole folder" in capsys.readouterr().err
