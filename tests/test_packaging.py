import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_trains_outside_the_checkout(tmp_path):
    builders = pytest.importorskip("hatchling.builders.wheel")
    (wheel,) = builders.WheelBuilder(str(ROOT)).build(
        directory=str(tmp_path), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall("site")
        shipped = set(archive.namelist())
    files = [path for path in ROOT.glob("eisdl/**/*.*") if path.suffix != ".pyc"]
    wanted = {path.relative_to(ROOT).as_posix() for path in files}
    wanted |= {
        f"eisdl/{path.relative_to(ROOT).as_posix()}" for path in ROOT.glob("configs/**/*.yaml")
    }
    assert wanted <= shipped

    code = (
        "import sys; from eisdl.cli import main; from eisdl.launch.config import BUILT_IN;"
        "print(BUILT_IN); sys.exit(main(['train', 'model=soc_dummy', 'logger=csv']))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    out = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert out.splitlines()[0] == str(tmp_path / "site/eisdl/configs")
    (metrics,) = Path("outputs").glob("*/metrics.json")
    assert json.loads(metrics.read_text())["test_mae"] > 0
