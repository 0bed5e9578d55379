"""Add a compatibility fixture: python -m tests.release_2.make NAME...

A fixture stands for the models that users have saved, so never remake one that has been released.
When a format changes, add another under a new name.
"""

import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from eisdl.launch.train import train
from eisdl.readers import read
from eisdl.saving.store import load_model
from eisdl.writing.tables import write_table

FOLDER = Path(__file__).parent / "saved_models"
SPECTRA = Path(__file__).parents[1] / "release_1" / "saved_models" / "spectra.csv"
SHARED = "data=liion_sim data.load.cells=4 data.load.cycles=2 logger=csv"
RECIPES = {
    "ecm": "model=ecm_unsupervised model.hidden=[16] augment.train=4096 trainer.max_epochs=10",
    "soc_physics": "model=soc_physics model.hidden=8 trainer.max_epochs=5",
    "soc_resnet": "model=soc_resnet18 model.backbone=test_resnet trainer.max_epochs=3",
    "soc_baseline": "model=soc_linear",
    "soc_ensemble": "model=soc_lda task.protocol=ensemble",
    "state": "model=state model.hidden=8 model.trees=3 model.kernel_points=20 trainer.max_epochs=5",
    "state_tiny": "model=state_tiny model.hidden=8 trainer.max_epochs=3",
    "drt": "model=drt model.start=null model.width=8 model.lr=0.01 task.validation=200",
}


def make(recipe: str, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        run = train([*shlex.split(f"{recipe} {SHARED}"), f"hydra.run.dir={scratch}"])
        shutil.copytree(run / "model", folder / "model")
    write_table(load_model(folder).predict(read(SPECTRA), refine=False), folder / "expected.csv")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        make(RECIPES[name], FOLDER / name)
