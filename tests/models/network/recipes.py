"""Short runs of a recipe, on simulated ageing whose truth is known."""

import json
from pathlib import Path

import numpy as np

import eisdl
from tests.models.state.test_state import SPECTRA

OWN = Path(__file__).parents[2] / "recipe_configs"
SHORT = "logger=csv task.refit=false trainer.max_epochs=4 model.inner_folds=2 model.epoch_size=512"


def run(overrides="", folder="run", data=SPECTRA, **parts):
    given = {
        x.partition("=")[0]: x for x in f"model=network target=soh {SHORT} {overrides}".split()
    }
    lines = [*given.values(), f"hydra.run.dir={folder}"]
    return eisdl.train(lines, data=data, config_dir=OWN, **parts)


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def weights(folder):
    """Those of the first member, by name."""
    return eisdl.load_model(folder).trained_networks()[0].weights


def same_weights(one, other):
    return {name for name, x in weights(one).items() if np.array_equal(x, weights(other)[name])}
