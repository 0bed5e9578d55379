import json

import pytest
from omegaconf import OmegaConf
from torch import nn

import eisdl
from eisdl import EisdlError


@pytest.fixture(scope="module")
def spectra():
    return eisdl.load_dataset("liion_sim", cells=3, cycles=1, seed=5)


def test_data_in_memory_inherits_nothing_and_is_needed_to_resume(train_toy, spectra):
    folder = train_toy("trainer.max_epochs=1", data=spectra)
    assert OmegaConf.load(folder / "config.yaml").data == {"name": "memory", "simulated": False}
    assert json.loads((folder / "run.json").read_text())["data"]["spectra"] == 30
    with pytest.raises(EisdlError, match=r"same objects.*data=\.\.\."):
        eisdl.train([f"resume={folder}"])

    record = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(record | {"status": "running"}))
    with pytest.raises(EisdlError, match="data has changed"):
        eisdl.train([f"resume={folder}"], data=spectra[1:])
    assert eisdl.train([f"resume={folder}"], data=spectra) == folder
    assert json.loads((folder / "run.json").read_text())["status"] == "finished"


def test_a_sweep_shares_the_data(train_toy, spectra):
    overrides = "trainer.max_epochs=1", "seed=0,1", "data.simulated=true"
    folder = train_toy(*overrides, data=spectra, multirun=True)
    jobs = [json.loads(path.read_text())["data"] for path in folder.glob("*/run.json")]
    assert "data=..." in (folder / "sweep.csv").read_text()
    assert [(job["spectra"], job["simulated"]) for job in jobs] == [(30, True)] * 2


def test_slips_are_explained(spectra):
    for overrides, objects, advice in [
        ([], {"data": spectra.to_frame()}, "eisdl.read"),
        (["data=lfp"], {"data": spectra}, "given twice"),
        (["data.path=a.csv"], {"data": spectra}, "data.simulated"),
        (["network=mlp"], {"network": nn.Linear}, "given twice"),
        ([], {"network": nn.Linear(1, 1)}, "the class itself"),
        (spectra, {}, "Give spectra as data="),
    ]:
        with pytest.raises(EisdlError, match=advice):
            eisdl.train(overrides, **objects)
