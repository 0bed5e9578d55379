"""`input=`, `augment=`, `loss=` and `metrics`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import eisdl
from eisdl import EisdlError
from eisdl.launch.memory import InMemory
from eisdl.networks.calling import Loss
from eisdl.networks.part import Part
from eisdl.supervised.own_loss import OwnLoss
from tests.models.network.recipes import OWN, SHORT, metrics, run, same_weights
from tests.models.state.test_state import SPECTRA, UNSEEN, error
from tests.models.test_contract import MODELS, cells, train
from tests.recipe_configs import own_parts
from tests.shared_runs import assert_onnx_matches, no_pixels, relabelled

pytestmark = pytest.mark.usefixtures("unrendered", "no_extras")
POINTS = SPECTRA.shape[1]


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """A run whose every part is the user's."""
    parts = "input=centred augment=gain+noise loss=pinball +metrics.bias=own_parts.bias"
    with no_pixels():
        return run(
            f"{parts} +metrics.worst=sklearn.metrics.max_error", tmp_path_factory.mktemp("own")
        )


def test_a_recipe_of_ones_own_has_intervals_baselines_metrics_and_a_report(own):
    scores, table = metrics(own), pd.read_csv(own / "predictions.csv")
    errors = table["soh_pred"] - table["soh"]
    assert scores["test_mae"] < scores["baseline_mean_mae"] / 2
    assert (table["soh_low"] < table["soh_high"]).all()
    assert scores["test_worst"] == pytest.approx(errors.abs().max())
    assert scores["test_bias"] == pytest.approx(errors.mean())
    assert {"val_worst", "val_bias"} <= scores.keys()
    report = (own / "report.html").read_text(encoding="utf-8")
    assert all(text in report for text in ("Augmentation", "Pinball(quantile=0.5)", "Centred()"))
    assert eisdl.compare(own)["mae"].item() == pytest.approx(scores["test_mae"])


@pytest.mark.slow
def test_a_new_process_needs_the_input_as_a_plugin(own):
    eisdl.write_spectra(SPECTRA, "spectra.parquet")
    code = (
        "import sys; from eisdl.cli import main; assert main(sys.argv[1:-2]) != 0;"
        "assert 'own_parts' not in sys.modules; assert main(sys.argv[1:]) == 0"
    )
    words = ["predict", own, "spectra.parquet", "-o", "out.csv", "--plugin", OWN / "own_parts.py"]
    done = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Add --plugin own_parts.py, the file that defines Centred" in done.stderr
    both = pd.read_csv(own / "predictions.csv").merge(pd.read_csv("out.csv"), on="spectrum")
    np.testing.assert_allclose(both["soh_pred_x"], both["soh_pred_y"], rtol=1e-5)


@pytest.mark.parametrize(
    "target", ["os.system", "shutil.copyfile", "pandas.merge", "eisdl.cli.main"]
)
def test_a_saved_model_cannot_name_a_librarys_function_as_its_input(target):
    with pytest.raises(EisdlError, match="loads no code by itself"):
        Part.from_settings({"class": target, "options": {}}, "input")


def test_a_saved_model_cannot_name_the_users_other_functions():
    with pytest.raises(EisdlError, match="loads no code by itself"):
        Part.from_settings({"class": "tests.models.test_contract.train", "options": {}}, "input")


def test_objects_that_differ_in_a_tensor_or_in_their_order_are_told_apart():
    losses = [nn.CrossEntropyLoss(torch.tensor(weights)) for weights in ([1.0, 5.0], [5.0, 1.0])]
    one, other = (InMemory(loss=loss).overrides(["target=soh"]) for loss in losses)
    assert one != other and "model=network" in one
    for order in ("noise+gain", "gain+noise"):
        run(f"augment={order} trainer.max_epochs=1", f"runs/{order}")
    assert len(eisdl.compare("runs")) == 2


def test_the_resnet_takes_the_transforms_of_a_yaml():
    folder = train("resnet18", "text", "run", "augment=noise+fixture", "trainer.max_epochs=1")
    assert (folder / "figures/augmentation.png").exists()


def test_an_input_that_has_been_edited_is_named(own, monkeypatch):
    monkeypatch.setattr("own_parts.Centred.forward", own_parts.Admittance.forward)
    with pytest.raises(EisdlError, match="does not give what it gave when the model was saved"):
        eisdl.load_model(own)


@pytest.mark.parametrize(
    ("overrides", "shape"),
    [
        ("input=raw", (3, POINTS)),
        ("input=polar", (3, POINTS)),
        ("input=capacitance", (3, POINTS)),
        ("input=steps model.points=5", (7, 5)),
        ("input=nyquist input.size=12", (4, 12, 12)),
    ],
)
def test_each_input_learns_and_is_saved(overrides, shape):
    model = eisdl.load_model(run(overrides))
    assert model.network.channels.shape == shape
    # The mean predictor has 7.5.
    assert error(model.predict(UNSEEN)) < 4.5
    assert_onnx_matches(model, UNSEEN, in_torch=True)


@pytest.mark.slow
def test_a_timm_backbone_reads_the_image_and_the_temperature():
    small = "model.inner_folds=1 model.epoch_size=64 trainer.max_epochs=1"
    model = eisdl.load_model(run(f"network=timm network.backbone=test_resnet {small}"))
    assert model.network.channels.shape == (4, 32, 32)
    usual, warm = (model.predict(relabelled(UNSEEN, temperature_c=c)) for c in (25.0, 35.0))
    assert (usual["soh_low"] < usual["soh_high"]).all()
    assert not np.array_equal(usual["soh_pred"], warm["soh_pred"])


def test_a_loss_of_ones_own_is_what_is_optimised():
    low, high = (run(loss=own_parts.Pinball(q), folder=f"q{q}") for q in (0.05, 0.95))
    means = [eisdl.load_model(one).predict(UNSEEN)["soh_pred"].mean() for one in (low, high)]
    assert means[1] > means[0] + 1
    names = set(eisdl.compare([low, high])["model"])
    assert all("Pinball(quantile=0." in name for name in names) and len(names) == 2


def soft_cross_entropy(outputs, truth):
    return -(truth * outputs.log_softmax(dim=1)).sum(dim=1).mean()


@pytest.mark.parametrize(
    ("loss", "form"),
    [
        (nn.CrossEntropyLoss(), "classes"),
        (nn.NLLLoss(), "classes"),
        (nn.MSELoss(), "probabilities"),
        (own_parts.Pinball(), "probabilities"),
        (nn.BCEWithLogitsLoss(), "logits"),
        (soft_cross_entropy, "logits"),
        (nn.KLDivLoss(reduction="batchmean"), "logarithms"),
    ],
)
def test_a_loss_of_classes_gets_what_it_takes(loss, form):
    own = OwnLoss(Loss(Part.of_object(loss, "loss")), outputs=3)
    assert own.form == form
    truth = torch.eye(3)
    assert own(8 * truth - 4, truth) < own(8 * truth.flip(0) - 4, truth)


@pytest.mark.parametrize(
    "name",
    ["network", "resnet18", "discriminant", "state_tiny", "ecm_unsupervised", "ecm_supervised"],
)
def test_every_network_trains_on_the_users_augmentation_and_loss(name, monkeypatch):
    given = []

    def marked(real, imag, frequency_hz):
        assert real.shape == imag.shape == (len(real), len(frequency_hz))
        assert (frequency_hz.diff() > 0).all()
        return real, imag * (1 + 0.3 * torch.rand_like(imag))

    def loss(outputs, truth):
        given.append((outputs.shape, truth.shape))
        return (outputs - truth).square().mean()

    # A circuit network's transforms follow its generator, which then has a key of its own.
    generator = ["joint"] * name.startswith("ecm")
    monkeypatch.setitem(MODELS, name, MODELS[name].replace("augment.", "augment.joint."))

    found = []
    for augment in (
        marked,
        lambda real, imag, frequency_hz: (real, imag + 0 * torch.rand_like(imag)),
    ):
        folder = train(
            name, "continuous", f"run{len(found)}", augment=[*generator, augment], loss=loss
        )
        found.append(pd.read_csv(folder / "logs/metrics.csv")["train_loss"][1])
    assert found[0] != found[1]
    assert "Augmentation" in (folder / "report.html").read_text(encoding="utf-8")
    assert len(given) > 4 and given[-1][0] == given[-1][1]
    assert name != "ecm_unsupervised" or given[-1][0][1] == 2


def test_a_list_of_transforms_is_their_sum_and_each_takes_its_options():
    listed = run("augment=[gain,fixture] augment.gain.sd=0.2 trainer.max_epochs=1", "listed")
    given = [own_parts.Gain(0.2), eisdl.FixtureVariation()]
    assert len(same_weights(listed, run("trainer.max_epochs=1", "given", augment=given))) == 8
    assert not same_weights(listed, run("augment=gain+fixture trainer.max_epochs=1", "other"))


def test_a_circuit_network_has_the_users_metric():
    relative = {"worst": lambda truth, answers: np.abs(answers - truth).max()}
    folder, test = (
        train("ecm_unsupervised", "continuous", "run", metrics=relative),
        cells("continuous")[-10:],
    )
    model = eisdl.load_model(folder)
    errors = model.circuit.impedance(model.parameters(test), test.frequency_hz) - test.z_ohm
    assert metrics(folder)["test_worst"] == pytest.approx(np.abs([errors.real, errors.imag]).max())


def test_a_sweep_can_choose_by_the_users_metric():
    options = "+metrics.worst=sklearn.metrics.max_error objective.metric=val_worst logger=csv"
    sweep = eisdl.train(f"model=linear,dummy target=soh {options}", data=SPECTRA, multirun=True)
    table = pd.read_csv(sweep / "sweep.csv")
    assert table["objective_mean"].tolist() == sorted(table["val_worst"])


def test_an_estimator_takes_the_parts():
    parts = {"input": own_parts.Admittance(), "augment": own_parts.Gain(), "loss": nn.L1Loss()}
    estimator = eisdl.Regressor(**parts, overrides=SHORT.split()[2:])
    estimator.fit(SPECTRA, SPECTRA.labels["soh"])
    assert estimator.model_.network.channels.input.part.name == "Admittance"
    assert np.abs(estimator.predict(UNSEEN) - UNSEEN.labels["soh"]).mean() < 4.5


def test_a_papers_recipe_is_one_network_on_whole_epochs_of_the_spectra_as_measured():
    seen = []

    class Watching(nn.Module):
        def __init__(self, channels, points, outputs):
            super().__init__()
            self.layer = nn.Linear(channels * points, outputs)

        def forward(self, x):
            seen.extend([x] * self.training)
            return self.layer(x.flatten(1))

    lines = "experiment=plain_network target=soh trainer.max_epochs=2 task.refit=false logger=csv"
    model = eisdl.load_model(eisdl.train(lines, data=SPECTRA, network=Watching))
    assert len(model.network.members) == 1
    # The first batch is the check before training.
    _, counts = torch.cat(seen[1:]).round(decimals=3).unique(dim=0, return_counts=True)
    assert len(counts) > len(SPECTRA) / 3 and counts.median() == 2


@pytest.mark.parametrize("last", [nn.Sigmoid(), nn.Softmax(dim=1), nn.Identity()])
def test_a_network_that_ends_in_a_squashing_gets_a_note(last, caplog):
    class Squashed(nn.Sequential):
        def __init__(self, channels, points, outputs):
            super().__init__(nn.Flatten(), nn.Linear(channels * points, outputs), last)

    eisdl.networks.architecture.Architecture.of(Squashed).require_trainable((2, 5, 3), 4)
    noted = f"ends in a {type(last).__name__.lower()}" in caplog.text
    assert noted != isinstance(last, nn.Identity)


class Learning(own_parts.Admittance):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 1)


class Forgetful(own_parts.Centred):
    def fit(self, real, imag, frequency_hz):
        self.mean = real.mean(dim=0)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"input": lambda real, imag: real}, r"called as \(real, imag, frequency_hz\).* TypeError"),
        ({"input": lambda r, i, f: r.T}, r"must give a tensor of \(batch, channels, …\).* gave"),
        ({"input": lambda r, i, f: (-r).log()[:, None]}, "gave NaN or infinity"),
        ({"input": lambda r, i, f: (r - r.mean(0))[:, None]}, "other values .* in another batch"),
        ({"input": Learning()}, "weights to learn"),
        ({"input": Forgetful()}, "would differ after saving"),
        ({"input": 3}, "must be a class, module or function"),
        ({"augment": lambda r, i, f: r}, r"must give the varied \(real, imag\).* gave \(\d+, "),
        ({"augment": lambda r, i, f: (r, i / 0)}, "gave NaN or infinity"),
        ({"augment": "joint"}, "draws circuits for a circuit network"),
        ({"augment": "noise+gian"}, "Did you mean gain"),
        ({"loss": nn.MSELoss(reduction="none")}, r"must give one finite number.* gave \(4, 1\)"),
        ({"loss": lambda x, y: (x - y).log().mean()}, "gave nan"),
        ({"loss": lambda x, y: (x - y).detach().abs().mean()}, "gave no gradient"),
        ({"loss": nn.CrossEntropyLoss()}, "gradient is zero"),
        ({"metrics": {"odd": lambda truth: 0}}, r"called as \(truth, answers\).* TypeError"),
        ({"metrics": {"odd": lambda a, b: np.nan}}, "one finite number. It gave nan"),
        ({"metrics": {"mae": own_parts.bias}}, "name of a built-in score"),
        ({"loss": nn.L1Loss(), "overrides": "loss=mse"}, "given as an argument"),
    ],
)
def test_a_faulty_part_gets_one_message(parts, message):
    with pytest.raises(EisdlError, match=message):
        run(**parts)
