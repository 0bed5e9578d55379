"""Add a stopped run as a compatibility fixture: python -m tests.release_3.stop NAME...

Each is trained twice. The whole run gives the losses, and the other stops in its second epoch.
"""

import json
import shutil
import sys
from contextlib import chdir, suppress
from pathlib import Path
from unittest.mock import patch

import pandas as pd

import eisdl
from eisdl.training.epochs import Epochs

FOLDER = Path(__file__).parent / "stopped_runs"
SHARED = "data=files data.path=spectra.parquet logger=csv trainer.max_epochs=4"
ONCE = "task.refit=false model.inner_folds=2"
RECIPES = {
    "ecm": "circuit=best model.hidden=[8] model.lr=0.005 augment.train=512 task.batch_size=64 "
    "augment.validation=64 augment.test=16 model.architecture=whitened optimizer=sgd",
    "network": f"model=network {ONCE} network.width=4 model.points=4 model.epoch_size=256",
    "state": f"model=state {ONCE} model.hidden=4 model.trees=3 model.lr=0.02",
    "state_tiny": f"model=state_tiny {ONCE} model.hidden=4 model.frequencies=[1,100]",
    "drt": "model=drt model.start=null model.width=2 model.rounds=1 model.lr=0.01 "
    "task.simulated=24 task.measured=8 task.validation=24 task.batch_size=8",
}


def stop(name, recipe):
    def interrupt(epochs, trainer, module, start=Epochs.on_train_epoch_start):
        start(epochs, trainer, module)
        if trainer.current_epoch == 1:
            raise KeyboardInterrupt

    overrides = f"{recipe} {SHARED} hydra.run.dir={name}"
    history = pd.read_csv(eisdl.train(overrides) / "logs/metrics.csv")
    shutil.rmtree(name)
    with patch.object(Epochs, "on_train_epoch_start", interrupt), suppress(KeyboardInterrupt):
        eisdl.train(overrides)
    history[["lr", "train_loss", "val_loss"]].head(4).to_csv(f"{name}/unbroken.csv", index=False)
    record = json.loads(Path(name, "run.json").read_text())
    Path(name, "run.json").write_text(json.dumps(record | {"cwd": "."}, indent=2) + "\n")
    Path(name, ".lock").unlink(missing_ok=True)


if __name__ == "__main__":
    with chdir(FOLDER):
        for name in sys.argv[1:]:
            stop(name, RECIPES[name])
