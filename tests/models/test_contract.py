"""What every model must do, on small simulated data. A family's tests check how well it learns."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eisdl
from eisdl import EisdlError, Spectra
from eisdl.datasets import liion_sim
from eisdl.launch.moved import BUILT_IN
from eisdl.training.epochs import Epochs
from tests.shared_runs import assert_onnx_matches, relabelled

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unrendered", "no_extras")]

BRIEF = "task.refit=false trainer.max_epochs=2"
SMALL = f"{BRIEF} model.inner_folds=2 model.hidden=8 model.batch_size=1024"
NETWORKS = {
    "state": f"{SMALL} model.trees=2",
    "discriminant": SMALL,
    "state_tiny": f"{SMALL} model.frequencies=[0.3,30]",
    "network": f"{BRIEF} model.inner_folds=2 model.epoch_size=128 network.width=8",
    "resnet18": f"{BRIEF} model.backbone=test_resnet model.epoch_size=0 model.bfloat16=false",
}
LABEL_MODELS = NETWORKS | {"extra_trees": "model.settings.n_estimators=[4]"}
ECM = "augment.train=128 augment.validation=32 augment.test=8 trainer.max_epochs=2 task.pool=true"
OTHERS = {
    "ecm_unsupervised": f"{ECM} circuit=energy2023 task.max_references=4",
    "ecm_supervised": f"{ECM} circuit=energy2023 task.max_references=4",
    "drt": "task.simulated=8 task.measured=8 task.validation=8 trainer.max_epochs=2 "
    "model.start=null model.width=2 model.rounds=1",
}
MODELS = LABEL_MODELS | OTHERS
TARGETS = {"continuous": "wear", "discrete": "soc", "text": "grade"}


def cells(kind, seed=0):
    """Four cells. Under the discrete label one lacks a point, and all are at 25 °C."""
    spectra = liion_sim.load(cells=4, cycles=1, seed=seed)
    soc, row = spectra.labels["soc"], np.arange(len(spectra))
    grade = np.select([soc < 35, soc < 75], ["low", "half"], "full")
    spectra = relabelled(spectra, wear=soc / 7 + row / 100, grade=grade, temperature_c=25.0)
    if kind != "discrete":
        return relabelled(spectra, temperature_c=20.0 + 5 * (row % 3))
    keep = spectra.mask & (np.arange(spectra.shape[1]) != 8)
    keep[3, 5] = False
    return spectra.where(keep)


def train(model, kind, folder, *overrides, spectra=None, **parts):
    target = [f"target={TARGETS[kind]}"] if model in LABEL_MODELS else []
    options = [f"model={model}", *MODELS[model].split(), *target, "logger=csv", *overrides]
    return eisdl.train([*options, f"hydra.run.dir={folder}"], data=spectra or cells(kind), **parts)


@pytest.fixture
def run(shared_run):
    return lambda model, kind: shared_run(f"{model}_{kind}", lambda to: train(model, kind, to))


def test_every_family_is_in_this_suite():
    families = {path.parent.name for path in Path(eisdl.__file__).parent.glob("models/*/model.py")}
    texts = [(BUILT_IN / "model" / f"{name}.yaml").read_text() for name in MODELS]
    texts += [
        (BUILT_IN / "model" / f"soc_{name}.yaml").read_text() for name in ("physics", "resnet18")
    ]
    texts.append((BUILT_IN / "task" / "soc_baseline.yaml").read_text())
    assert all(any(f"eisdl.models.{family}." in text for text in texts) for family in families)


@pytest.mark.parametrize("kind", TARGETS)
@pytest.mark.parametrize("name", LABEL_MODELS)
def test_each_kind_of_label_is_answered_saved_and_exportable(name, kind, run):
    folder, target = run(name, kind), TARGETS[kind]
    shutil.copytree(folder / "model", "moved")
    eisdl.save_model(eisdl.load_model("moved"), "again")
    model, test = eisdl.load_model("again"), cells(kind)[-10:]
    table, written = model.predict(test), pd.read_csv(folder / "predictions.csv")
    columns = [column for column in table if column.startswith((f"{target}_", "anomaly"))]
    pd.testing.assert_frame_equal(table[columns], written[columns], check_dtype=False)
    assert (f"{target}_class" in table) == (kind != "continuous")
    has_interval = kind != "text" and name not in ("resnet18", "extra_trees")
    assert (f"{target}_low" in table) == has_interval
    if name not in NETWORKS:
        return
    graph = model.graph()
    numbers = [] if kind == "text" else ["pred", "low", "high"] if has_interval else ["pred"]
    outputs = numbers + ["probabilities"] * (kind != "continuous")
    assert graph.outputs == tuple(f"{target}_{output}" for output in outputs)
    assert_onnx_matches(model, test, in_torch=True)
    curve = pd.read_csv(folder / "logs/metrics.csv").dropna(subset="epoch")
    assert curve["val_top1_pct" if kind == "text" else "val_mae"].count() == 2


@pytest.mark.parametrize("name", ["state", "state_tiny", "resnet18", "ecm_unsupervised"])
def test_onnxruntime_matches_predict(name, run):
    """`state` holds a `discriminant`. A `network` is exported with a user's class, in its tests."""
    kind = "text" if name == "state_tiny" else "continuous"
    spectra = cells(kind, seed=1)
    if name == "state":
        spectra = relabelled(
            spectra, temperature_c=spectra.labels["temperature_c"].replace(30, np.nan)
        )
    assert_onnx_matches(eisdl.load_model(run(name, kind)), spectra)


@pytest.mark.parametrize("name", [name for name in MODELS if name not in ("state_tiny", "drt")])
def test_one_missing_point_leaves_the_grid_on_the_measured_frequencies(name, run):
    model = eisdl.load_model(run(name, "discrete"))
    grid_hz = model.scope.grid_hz if name in LABEL_MODELS else model.grid_hz
    assert grid_hz.tolist() == sorted(cells("discrete").points(0)[0])


@pytest.mark.parametrize("name", [name for name in MODELS if name != "drt"])
def test_a_short_sweep_is_flagged_with_a_note(name, run, caplog):
    model, known = eisdl.load_model(run(name, "continuous")), cells("continuous")[:3]
    table = model.predict(Spectra.concat([known, known.window(1.0)]))
    assert table["anomaly"][3:].all() and not table["anomaly"][:3].all()
    assert "3 of 6 spectra" in caplog.text


@pytest.mark.parametrize("kind", ["discrete", "continuous"])
@pytest.mark.parametrize("name", LABEL_MODELS)
def test_an_unknown_temperature_is_flagged_whether_or_not_it_is_read(name, kind, run, caplog):
    model, known = eisdl.load_model(run(name, kind)), cells(kind)[10:20]
    assert model.predict(known)["anomaly"].mean() < 0.5
    assert "temperature_c" not in caplog.text
    assert model.predict(relabelled(known, temperature_c=-20.0))["anomaly"].all()
    assert caplog.text.count("has temperature_c -20") == 1


@pytest.mark.parametrize("name", MODELS)
def test_no_earlier_run_test_cell_or_interruption_changes_the_model(name, run, monkeypatch):
    fresh, spectra = run(name, "continuous"), cells("continuous")
    shutil.copytree(run(name, "discrete"), "used")
    is_test = (spectra.labels["cell"] == "sim04").to_numpy()
    labels = spectra.labels.copy()
    labels.loc[is_test, ["wear", "temperature_c"]] += 7
    changed = Spectra(spectra.frequency_hz, spectra.z_ohm + 0.1 * is_test[:, None], labels)

    def interrupt(epochs, trainer, module, start=Epochs.on_train_epoch_start):
        start(epochs, trainer, module)
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt

    if name == "extra_trees":
        train(name, "continuous", "used", spectra=changed)
    else:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Epochs, "on_train_epoch_start", interrupt)
            train(name, "continuous", "used", spectra=changed)
        eisdl.train("resume=used", data=changed)
    for file, same in (("model/model.json", True), ("metrics.json", False)):
        assert (Path("used", file).read_text() == (fresh / file).read_text()) == same


@pytest.mark.parametrize("protocol", ["leave_one_cell_out", "ensemble"])
def test_a_cell_with_a_narrower_sweep_costs_only_its_own_fold(protocol, caplog):
    whole = cells("continuous")
    spectra = Spectra.concat([whole[:10].window(1.0), whole[10:]])
    folder = train("extra_trees", "continuous", "run", f"task.protocol={protocol}", spectra=spectra)
    assert "Fold sim01 is left out" in caplog.text
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["test_spectra"] == (10 if protocol == "ensemble" else 30)
    assert len(eisdl.load_model(folder).predict(spectra)) == 40


def test_an_ensemble_exports_as_the_mean_of_its_members():
    folder = train("network", "discrete", "run", "task.protocol=ensemble", "split.folds=2")
    assert_onnx_matches(eisdl.load_model(folder), cells("discrete")[-10:])


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("state", "task.discrete=no", "task.discrete is no, but must be true or false, or null"),
        ("state", "model.trees=null", "model.trees is null, but must be a whole number from 1 to"),
        ("state", "model.inputs=[wear]", "which is the target"),
        ("state", "model.inputs=[cell]", "no new cell shares"),
        ("state", "model.inputs=[lot]", "no lot label"),
        ("state", "+model.tres=3", "no model option 'tres'. Did you mean trees?"),
        ("discriminant", "model.shrinkage=0", "model.shrinkage is 0, but must be a number from"),
        ("discriminant", "model.lr=x", "model.lr is x, but must be a number"),
        ("state_tiny", "model.frequencies=2.5", "must be a whole number from 1 to 32, or a list"),
        ("state_tiny", "model.frequencies=[1,x]", "each a number from 0"),
        ("state_tiny", "model.seconds=-1", "model.seconds is -1"),
        ("resnet18", "model.batch_size=1", "model.batch_size is 1"),
        ("network", "model.points=0", "model.points is 0"),
        ("network", "model.use_temperature=null", "is null, but must be true or false"),
        ("resnet18", "model.axes=polar", "one of zoomed, fixed, normalised"),
        ("resnet18", "model.label_smoothing=null", "model.label_smoothing is null"),
        ("resnet18", "augment.noise_ohm=-1.0", "augment.noise_ohm is -1"),
        ("extra_trees", "model.threshold=[2]", "model.threshold is .2., but must be"),
        ("ecm_unsupervised", "model.l1=null", "model.l1 is null"),
        ("ecm_supervised", "augment.train=0", "augment.train is 0"),
        ("drt", "task.validation=0", "task.validation is 0"),
    ],
)
def test_a_bad_option_is_named(name, override, message):
    with pytest.raises(EisdlError, match=message):
        train(name, "continuous", "run", override)
