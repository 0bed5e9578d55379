import re
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps on memory and time need Linux")
def test_damage_gives_valid_spectra_or_our_own_error():
    command = [sys.executable, "-m", "tests.readers.fuzz", "--cases", "400"]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    read, refused = map(int, re.search(r"(\d+) read, (\d+) refused", run.stdout).groups())
    assert min(read, refused) > 40
