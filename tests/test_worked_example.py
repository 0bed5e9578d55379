"""Runs the worked example from the commands on its own page."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from eisdl.cli import main
from eisdl.datasets import liion_sim

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.slow
def test_from_a_folder_of_exports_to_onnx():
    pytest.importorskip("onnxruntime")
    page = (ROOT / "docs/deploy.md").read_text(encoding="utf-8")
    names = {}
    for language, block in re.findall(r"```(bash|python)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(block, names)
            continue
        for program, *arguments in map(shlex.split, block.splitlines()):
            if program == "python":
                runpy.run_path(str(ROOT / arguments[0]))["main"](arguments[1:])
            else:
                assert (program, main(arguments)) == ("eisdl", 0)

    predicted = pd.read_csv("soc.csv")["soc_pred"]
    np.testing.assert_allclose(names["soc"], predicted, rtol=1e-4)
    true = liion_sim.load(cells=5, cycles=2).labels["soc"].to_numpy()[-20:]
    # Always answering the middle would be 25 points off.
    assert np.abs(predicted - true).mean() < 8
