"""Exported C, built with this computer's compiler, against `predict --no-refine`."""

import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from eisdl import Circuit, EisdlError, Spectra, export_c, load_dataset, load_model, read, train
from eisdl.augment.references import References
from eisdl.augment.synthetic import JointGenerator
from eisdl.circuits.elements import ELEMENTS, Element
from eisdl.cli import main
from eisdl.fitting.problem import Limits
from eisdl.models.ecm.architectures import named
from eisdl.models.ecm.frozen import FrozenNetwork
from eisdl.models.ecm.model import EcmModel
from eisdl.saving import c_host
from scripts.platforms import cortex_m4
from tests.shared_runs import no_pixels

TESTS = Path(__file__).parents[1]
TINY, ECM = TESTS / "release_2/saved_models/state_tiny", TESTS / "release_1/saved_models/ecm"
SPECTRA = TESTS / "release_1/saved_models/spectra.csv"
ON_PERUGIA = {
    "ecm": "augment.train=2000 trainer.max_epochs=4",
    "state_tiny": "model=state_tiny model.inner_folds=2 task.refit=false trainer.max_epochs=2",
}
CC = c_host.compiler()
needs_cc = pytest.mark.skipif(not CC, reason="needs a C compiler")


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_c_matches(model, spectra):
    export = export_c(model, "model.c")
    z = spectra.on_grid(export.grid_hz)
    out = c_host.answers(CC, export.path, z, np.full(len(z), 25), c_host.STRICT)
    table = model.predict(Spectra.from_arrays(export.grid_hz, z), refine=False)
    # Near its threshold the C's flag may differ, and with it the use of the fallback.
    clear = (np.abs(table["anomaly_score"] - 1) > 0.05).to_numpy()
    assert (out[:, -1] == table["anomaly"])[clear].all()
    same_flag = out[:, -1] == table["anomaly"].to_numpy()
    if model.kind == "ecm":
        out, table = out[same_flag], table[same_flag]
        np.testing.assert_allclose(out[:, :-2], table[model.circuit.parameter_names], rtol=1e-3)
        np.testing.assert_allclose(out[:, -2], table["residual_pct"], rtol=1e-3, atol=1e-3)
    else:
        wanted = table[["soc_pred", "soc_low", "soc_high", "soc_class"]]
        np.testing.assert_allclose(out[:, :4], wanted, atol=0.05)


@needs_cc
@pytest.mark.slow
@pytest.mark.parametrize("fixture", [TINY, ECM])
def test_the_c_matches_predict(fixture):
    """On the fixture's spectra, and on real ones where they are at hand."""
    assert_c_matches(load_model(fixture), read(SPECTRA))
    if os.environ.get("EISDL_DATA_DIR"):
        with no_pixels():
            folder = train(f"{ON_PERUGIA[fixture.name]} data=perugia logger=csv")
        assert_c_matches(load_model(folder), load_dataset("perugia"))


def stirred(text, values, architecture, bounds=None):
    """A model whose every weight matters, as after training, and spectra of its kind."""
    circuit, grid_hz = Circuit(text), np.geomspace(0.1, 1e3, 12)
    limits, names = Limits.of(circuit, None, bounds), circuit.parameter_names
    rows = [dict(zip(names, np.multiply(values, size), strict=True)) for size in (0.8, 0.9, 1)]
    known = References.given(circuit, grid_hz, rows, limits)
    samples = JointGenerator().draw(known, 200, np.random.default_rng(0))
    network = named(architecture)(circuit, limits, len(grid_hz), [16, 12])
    network.adapt(known, samples)
    torch.manual_seed(0)
    for weights in network.parameters():
        torch.nn.init.normal_(weights, std=0.1)
    spectra = Spectra.from_arrays(grid_hz, samples.z_ohm)
    frozen = FrozenNetwork.of(network, grid_hz)
    return EcmModel.with_alarm(frozen, spectra[:150], spectra[150:]), spectra


@needs_cc
@pytest.mark.parametrize("architecture", ["staged", "whitened", "paper"])
def test_every_architecture_with_its_arcs_in_order(architecture):
    values = [0.02, 1e-6, 0.8, 0.01, 2.0, 0.8, 0.01, 2.1, 0.8]
    text, bounds = "R0-La0-p(R1,CPE1)-p(R2,CPE2)", {"R0": [0.015, 0.021]}
    assert_c_matches(*stirred(text, values, architecture, bounds))


@needs_cc
def test_a_circuit_whose_real_part_is_constant():
    assert_c_matches(*stirred("R0-L0", [0.02, 1e-6], "staged"))


@needs_cc
def test_a_users_element_and_every_function(monkeypatch):
    own = Element("Own", ("ohm", "s"), lambda s, r, tau: r * (1 + s * tau).log() / (s * tau))
    monkeypatch.setitem(ELEMENTS, "Own", own)
    values = [0.02, 0.01, 0.01, 0.02, 1.0, 0.01, 0.01, 1.0, 0.1]
    assert_c_matches(*stirred("R0-Own1-Wo1-T1", values, "staged"))


@needs_cc
@pytest.mark.parametrize("fixture", [TINY, ECM])
def test_bad_input_is_never_confident_even_under_fast_math(fixture):
    export = export_c(load_model(fixture), "model.c")
    z = np.repeat(read(SPECTRA)[0].on_grid(export.grid_hz), 10, axis=0)
    z.real[:4, 1], z.imag[4:6, 0] = [np.nan, np.inf, 0, 1e30], [np.nan, -np.inf]
    z[6], z.imag[7, 0], z[8] = 0, 0, 1000 * z[8]
    flags = (*c_host.STRICT, "-O2", "-ffast-math")
    out = c_host.answers(CC, export.path, z, np.full(10, np.nan), flags)
    assert out[:9, -1].all() and np.isnan(out[:7, :-1]).all() and np.isfinite(out[9]).all()
    assert np.isnan(out[7, 0]) or (fixture == TINY and out[7, 2] - out[7, 1] >= 90)


@needs_cc
def test_wrong_c_fails_its_vectors_and_is_not_written(monkeypatch):
    model = load_model(TINY)
    form = model.c_form()
    wrong = replace(form, tables=form.tables | {"levels": form.tables["levels"] + 0.1})
    monkeypatch.setattr(model, "c_form", lambda: wrong)
    with pytest.raises(EisdlError, match="fails 3 of its test vectors"):
        export_c(model, "model.c")
    assert not list(Path().iterdir())


def test_the_command_takes_a_prefix_and_needs_no_compiler(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "")
    for _ in range(2):
        assert main(["export", str(TINY), "-o", "soc.c", "--prefix", "soc"]) == 0
    assert "unchecked" in capsys.readouterr().out
    header = Path("soc.h").read_text()
    assert "void soc_predict(" in header and "#define SOC_OUT_ESTIMATE 0" in header
    assert "eisdl_" not in (header + Path("soc.c").read_text()).lower()


@pytest.mark.parametrize(
    ("fixture", "options", "message"),
    [
        (TINY, ["-o", 'a".c'], "no safe name"),
        (TINY, ["-o", "math.c"], "C's own headers"),
        (TINY, ["-o", "mine.c"], "is not from eisdl"),
        (TINY, ["-o", "a.c", "--prefix", "x;y"], "must be a letter"),
        (TINY, ["-o", "a.c", "--prefix", "x\n"], "must be a letter"),
        (TINY, ["-o", "a.onnx", "--prefix", "x"], "for C only"),
        (TINY, ["-o", "a.h"], "or in .c"),
        (ECM.with_name("soc_physics"), ["-o", "a.c"], "no C form. For a label, train model=state_"),
    ],
)
def test_refusals_leave_everything_as_it_was(fixture, options, message, capsys):
    Path("mine.h").write_text("int mine;")
    assert main(["export", str(fixture), *options]) == 1
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in Path().iterdir()] == ["int mine;"]


@pytest.mark.slow
@pytest.mark.skipif(not all(map(shutil.which, cortex_m4.TOOLS)), reason="needs Arm's gcc and QEMU")
def test_it_runs_on_a_cortex_m4():
    model = load_model(TINY)
    figures = cortex_m4.measure(model)
    weights = sum(tensor.numel() for tensor in model.head.state_dict().values())
    assert 4 * weights < figures["Flash, bytes"] < 32_000 and 100 < figures["RAM, bytes"] < 2000
    assert figures["Instructions"] > 3 * weights
