"""Add a compatibility fixture: python -m tests.release_3.make NAME..."""

import sys
from pathlib import Path

from tests.release_2.make import make

RECIPES = {
    "network": "model=network network=cnn1d network.width=4 model.inner_folds=2 "
    "trainer.max_epochs=5",
    "state_of_four": "model=state model.hidden=8 model.trees=3 model.kernel_points=20 "
    "trainer.max_epochs=5",
    "ecm_network": "model=ecm_unsupervised network=mlp network.width=8 task.pool=true "
    "augment.train=4096 trainer.max_epochs=10",
}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        make(RECIPES[name], Path(__file__).parent / "saved_models" / name)
