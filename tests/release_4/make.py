"""Add a compatibility fixture: python -m tests.release_4.make NAME..."""

import sys
from pathlib import Path

from tests.release_2.make import make

RECIPES = {
    "several_labels": "model=network target=[soc,capacity_mah] input=nyquist input.size=8 "
    "network.width=4 model.physics=0.1 model.inner_folds=2 trainer.max_epochs=5",
    "history": "model=state_tiny target=capacity_mah task.history=first model.hidden=4 "
    "model.frequencies=[1,100] model.inner_folds=2 trainer.max_epochs=2",
}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        make(RECIPES[name], Path(__file__).parent / "saved_models" / name)
