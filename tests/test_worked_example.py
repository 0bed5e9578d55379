"""Runs the tutorial, and the guide that exports its model, from the commands on their pages."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

from eisdl.cli import main
from eisdl.datasets import liion_sim

ROOT = Path(__file__).resolve().parents[1]


def _without_numbers(text):
    """Digits depend on the CPU's rounding, and so does the padding of a table."""
    return " ".join(re.sub(r"\d[\d,]*(\.\d+)?", "#", text).split())


def _follow(page, capsys):
    """Run a page's bash and python blocks, and check that they print what its text blocks show."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    names = {}
    for language, block in re.findall(r"```(bash|python|text)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "bash":
            for program, *arguments in map(shlex.split, block.splitlines()):
                if program == "python":
                    runpy.run_path(str(ROOT / arguments[0]))["main"](arguments[1:])
                else:
                    assert (program, main(arguments)) == ("eisdl", 0)
        else:
            printed = _without_numbers("\n".join(capsys.readouterr()))
            for line in block.splitlines():
                assert _without_numbers(line) in printed, f"Update the output in docs/{page}."
    plt.close("all")
    return names


@pytest.mark.slow
def test_from_a_folder_of_exports_to_onnx(capsys):
    pytest.importorskip("onnxruntime")
    fits = _follow("tutorial.md", capsys)["fits"]
    r2_ohm = fits.groupby("soc")["R2"].mean()
    assert r2_ohm[10] > r2_ohm[50]
    for picture in ("tutorial_parameters.png", "tutorial_soc.png"):
        assert Path(picture).is_file()

    names = _follow("guides/predict-and-export.md", capsys)
    predicted = pd.read_csv("soc.csv")["soc_pred"]
    np.testing.assert_allclose(names["soc"], predicted, rtol=1e-4)
    true = liion_sim.load(cells=5, cycles=2).labels["soc"].to_numpy()[-20:]
    # Always answering the middle would be 25 points off.
    assert np.abs(predicted - true).mean() < 8
