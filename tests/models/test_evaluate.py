"""`eisdl evaluate`, wrong units at prediction, and a run's own files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import Spectra
from eisdl.cli import main
from tests.models.test_contract import LABEL_MODELS, cells, run  # noqa: F401
from tests.shared_runs import relabelled

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unrendered", "no_extras")]


@pytest.mark.parametrize(
    ("name", "kind"),
    [("state", "continuous"), ("network", "text"), ("ecm_unsupervised", "continuous")],
)
def test_on_a_runs_test_cell_it_gives_the_runs_scores(name, kind, run, capsys):  # noqa: F811
    folder = run(name, kind)
    eisdl.write_spectra(cells(kind)[-10:], "test.csv")
    assert (
        main(["evaluate", str(folder), "test.csv", "-o", "out.json", "--report", "out.html"]) == 0
    )
    found, written = (
        json.loads(x.read_text()) for x in (Path("out.json"), folder / "metrics.json")
    )
    tested = {key: value for key, value in written.items() if key.startswith("test_")}
    assert {key: found[key] for key in tested} == pytest.approx(tested, rel=1e-4)
    assert (found["seen_spectra"], found["seen_cells"]) == (0, 0)
    assert "trained on none of these" in capsys.readouterr().out
    assert "<figure>" in Path("out.html").read_text(encoding="utf-8")


def test_it_says_what_the_model_was_trained_on_and_has_intervals_by_cell(run, caplog):  # noqa: F811
    folder, spectra = run("state", "continuous"), cells("continuous")
    scores = eisdl.evaluate(folder, relabelled(spectra, cell=spectra.labels["cell"].str.upper()))
    assert (scores["seen_spectra"], scores["seen_cells"], scores["test_cells"]) == (30, 3, 4)
    assert "was trained on 30 of these 40 spectra" in caplog.text
    assert scores["test_mae_low"] < scores["test_mae"] < scores["test_mae_high"]
    # Repeats of a cell's spectra tell nothing more about another cell.
    twice = eisdl.evaluate(folder, Spectra.concat([spectra, spectra]))
    assert twice["test_mae_high"] == pytest.approx(scores["test_mae_high"])
    assert eisdl.evaluate(folder, cells("continuous", seed=1))["seen_spectra"] == 0
    assert "other spectra of 3 cells of these names" in caplog.text


@pytest.mark.parametrize("name", LABEL_MODELS)
def test_a_wrong_unit_is_named_and_gets_the_widest_interval(name, run, caplog):  # noqa: F811
    model, sound = eisdl.load_model(run(name, "continuous")), cells("continuous")[:10]
    assert not model.predict(sound)["anomaly"].any() and "may have" not in caplog.text
    wrong = {
        "in kelvin": relabelled(sound, temperature_c=sound.labels["temperature_c"] + 273.15),
        "as in milliohms": Spectra(sound.frequency_hz, 1000 * sound.z_ohm, sound.labels),
    }
    for cause, spectra in wrong.items():
        table = model.predict(spectra)
        assert caplog.text.count(cause) == 1 and table["anomaly"].all()
        if "wear_low" in table:
            least, most = model.scope.target.levels[[0, -1]]
            assert np.all((table["wear_low"] <= least) & (table["wear_high"] >= most))


@pytest.mark.parametrize(
    ("command", "output"), [("predict", "predictions.csv"), ("evaluate", "metrics.json")]
)
def test_no_output_replaces_a_runs_own_file(command, output, run, capsys):  # noqa: F811
    folder = shutil.copytree(run("extra_trees", "continuous"), Path("copy"))
    eisdl.write_spectra(cells("continuous"), "in.csv")
    before = (folder / output).read_bytes()
    assert main([command, "copy", "in.csv", "-o", f"copy/{output}"]) == 1
    assert (
        "belongs to a run" in capsys.readouterr().err and (folder / output).read_bytes() == before
    )


@pytest.mark.parametrize("changed", [True, False])
def test_compare_keeps_releases_apart_unless_they_agree(changed, run, caplog):  # noqa: F811
    for name in ("new", "old"):
        shutil.copytree(run("extra_trees", "continuous"), Path("runs", name))
    record = json.loads(Path("runs/old/run.json").read_text())
    record["versions"]["eisdl"] = "0.3.0"
    Path("runs/old/run.json").write_text(json.dumps(record))
    if changed:
        table = pd.read_csv("runs/old/predictions.csv").eval("wear_pred = wear_pred + 1")
        table.to_csv("runs/old/predictions.csv", index=False)
    Path("runs/other_tool").mkdir()
    Path("runs/other_tool/run.json").write_text('{"name": "x"}')
    names = set(eisdl.compare("runs")["model"])
    assert (len(names), "extra_trees eisdl=0.3.0" in names) == (1 + changed, changed)
    assert "other_tool is left out: its run.json is not eisdl's" in caplog.text
