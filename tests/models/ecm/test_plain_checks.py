"""What an ECM model says of a `network=` that has changed."""

from pathlib import Path

import pytest

import eisdl
from eisdl import EisdlError
from eisdl.networks.mlp import Mlp
from tests.models.ecm.test_training import ARC, TINY, cells
from tests.networks.test_architecture import Counting, Unsaved

SAVED = Path(__file__).parents[2] / "release_3/saved_models/ecm_network"


def test_a_class_with_the_same_weights_and_other_answers_is_refused(monkeypatch):
    eisdl.save_model(eisdl.load_model(SAVED), "model")
    forward = Mlp.forward
    monkeypatch.setattr(Mlp, "forward", lambda self, x: forward(self, x.relu()))
    for folder in (SAVED, "model"):
        with pytest.raises(EisdlError, match="Mlp takes the saved weights, but does not give"):
            eisdl.load_model(folder)


@pytest.mark.parametrize("kind", [Unsaved, Counting])
def test_a_network_that_cannot_be_saved_is_refused(kind):
    options = ["model=ecm_unsupervised", f"circuit='{ARC}'", "logger=csv", *TINY]
    with pytest.raises(EisdlError, match="would answer differently after saving"):
        eisdl.train(options, data=cells(count=24), network=kind)
