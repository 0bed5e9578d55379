"""Time a sweep of `model=network`, in this checkout and in any others, taking turns."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SWEEP = "-m model=network network=mlp,cnn1d seed=0,1,2,3 data=nrel target=soh"


def seconds(checkout: Path) -> float:
    """From the start of a new process to its end, with W&B offline."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "WANDB_MODE": "offline"}
    command = [sys.executable, str(checkout / "train.py"), *SWEEP.split()]
    with tempfile.TemporaryDirectory() as folder:
        began = time.monotonic()
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.monotonic() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("others", nargs="*", type=Path, help="checkouts, as from git worktree")
    parser.add_argument("--repeats", type=int, default=1)
    args = parser.parse_args()
    for _ in range(args.repeats):
        for checkout in (Path(__file__).parents[2], *args.others):
            print(f"{checkout}: {seconds(checkout.resolve()):.1f} s", flush=True)


if __name__ == "__main__":
    main()
