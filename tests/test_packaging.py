import json
import zipfile
from pathlib import Path

import pytest

from tests.processes import python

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
        f"import sys; sys.path.insert(0, {str(tmp_path / 'site')!r});"
        "from eisdl.cli import main; from eisdl.launch.config import BUILT_IN;"
        "print(BUILT_IN); sys.exit(main(['train', 'model=soc_dummy', 'logger=csv']))"
    )
    done = python("-c", code)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[0] == str(tmp_path / "site/eisdl/configs")
    (metrics,) = Path("outputs").glob("*/metrics.json")
    assert json.loads(metrics.read_text())["test_mae"] > 0
