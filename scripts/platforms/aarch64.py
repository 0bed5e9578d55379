"""Run the kernel's aarch64 code under emulation, and compare its answers with this machine's.

    python -m scripts.platforms.aarch64 FOLDER

It needs x86-64 Debian, whose Python is the emulated one. FOLDER gets QEMU, Debian's arm64 Python
and aarch64 wheels, which later runs use again. Nothing is installed, and root is not needed.
"""

import argparse
import json
import logging
import os
import platform
import shutil
import subprocess
import sys
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eisdl import Spectra, check, fit, read, write_spectra
from eisdl.fitting.kernel import fallback, jit

CIRCUIT = "R0-L0-p(R1,CPE1)-p(R2,C2)-W1"
# Rounding differs between CPUs, so a fit stops at a slightly different point.
TOLERANCE = 1e-4
WHEELS = (
    "cloudpickle", "lazy-loader", "llvmlite", "numpy", "pandas", "platformdirs", "pyarrow",
    "scipy", "threadpoolctl", "tqdm",
)  # fmt: skip


def run(*command: object, **options: Any) -> None:
    subprocess.run(list(map(str, command)), check=True, **options)


def unpack_debian(folder: Path) -> None:
    """QEMU and arm64 Python go to folder/root, through an apt with lists of its own."""
    state = folder / "apt"
    for name in ("lists/partial", "archives/partial"):
        (state / name).mkdir(parents=True, exist_ok=True)
    (state / "status").touch()
    settings = {
        "Dir::State": state,
        "Dir::State::status": state / "status",
        "Dir::Cache": state,
        "Dir::Cache::archives": state / "archives",
        "APT::Architectures": "amd64,arm64",
    }
    apt = ["apt-get", "-qq", *(f"-o{key}={value}" for key, value in settings.items())]
    run(*apt, "update")
    packages = ("qemu-user-static", "python3:arm64", "libstdc++6:arm64")
    run(*apt, "install", "--download-only", "--no-install-recommends", *packages)
    for package in sorted((state / "archives").glob("*.deb")):
        if package.name.startswith("qemu") or not package.name.endswith("_amd64.deb"):
            run("dpkg-deb", "--extract", package, folder / "root")


def install(folder: Path) -> None:
    if (folder / "complete").exists():
        return
    unpack_debian(folder)
    python = (folder / "root/usr/bin/python3").resolve().name.removeprefix("python")
    run(
        *(sys.executable, "-m", "pip", "install", "--quiet", "--upgrade", "--no-compile"),
        *("--target", folder / "wheels", "--only-binary=:all:", "--python-version", python),
        *(f"--platform=manylinux{tag}_aarch64" for tag in ("2014", "_2_27", "_2_28", "_2_34")),
        *(f"{name}=={version(name)}" for name in WHEELS),
    )
    (folder / "complete").touch()


def answers(folder: Path) -> dict[str, Any]:
    """What this interpreter makes of folder/spectra.csv. It fails rather than use NumPy."""
    logging.getLogger(fallback.__name__).addFilter(lambda record: sys.exit(record.getMessage()))
    spectra = read(folder / "spectra.csv")
    tables = {
        "named fit": fit(spectra, CIRCUIT),
        "pooled fit": fit(spectra, CIRCUIT, pool=True),
        "Lin-KK": check(spectra),
    }
    found = {name: table.to_dict("list") for name, table in tables.items()}
    return {"platform": jit.host().triple, "tables": found}


def simulate() -> Spectra:
    """Twelve cells: eight sound ones, two that drift and two with a spike."""
    hertz = np.geomspace(1e4, 0.05, 40)
    s, rng = 2j * np.pi * hertz, np.random.default_rng(0)
    fast, slow = rng.uniform(0.8, 1.2, (2, 12, 1))
    z = 0.02 + 1e-7 * s + 0.003 / np.sqrt(s)
    z = z + 0.01 * fast / (1 + (5e-4 * s) ** 0.85) + 0.02 * slow / (1 + 0.05 * s)
    z *= 1 + 1e-3 * (rng.normal(size=z.shape) + 1j * rng.normal(size=z.shape))
    z[8:10] += 0.01 * np.linspace(0, 1, len(hertz)) ** 4
    z[10:, 20] *= 1.02
    return Spectra.from_arrays(hertz, z)


def emulated_answers(folder: Path) -> dict[str, Any]:
    root = folder / "root"
    environment = os.environ | {
        "PYTHONHOME": str(root / "usr"),
        "PYTHONPATH": os.pathsep.join([str(folder / "wheels"), str(Path(__file__).parents[2])]),
        "XDG_CACHE_HOME": str(folder / "cache"),
    }
    qemu = (root / "usr/bin/qemu-aarch64-static", "-cpu", "neoverse-n1", "-L", root)
    run(*qemu, root / "usr/bin/python3", "-P", __file__, folder, "--inside", env=environment)
    return json.loads((folder / "answers.json").read_text())


def agree(name: str, ours: pd.DataFrame, theirs: pd.DataFrame) -> bool:
    """Flags and verdicts must be equal, and numbers equal to within TOLERANCE."""
    numbers = ours.select_dtypes(float).columns
    a, b = ours[numbers].to_numpy(), theirs[numbers].to_numpy(float)
    with np.errstate(all="ignore"):
        gap = np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0, np.abs(b / a - 1)).max(axis=0)
    same = ours.drop(columns=numbers).equals(theirs.drop(columns=numbers))
    print(
        f"{name}: flags and verdicts {'are equal' if same else 'DIFFER'}; the largest relative "
        f"difference is {gap.max():.1e}, in {numbers[gap.argmax()]}"
    )
    return bool(same and gap.max() < TOLERANCE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the emulator and its Python are kept")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    folder = args.folder.resolve()
    os.environ.pop("EISDL_COMPILE", None)
    if args.inside:
        (folder / "answers.json").write_text(json.dumps(answers(folder)))
        return
    if platform.machine() != "x86_64" or not shutil.which("apt-get"):
        sys.exit("This needs Debian on x86-64.")
    try:
        install(folder)
        write_spectra(simulate(), folder / "spectra.csv")
        ours, theirs = answers(folder), emulated_answers(folder)
    except subprocess.CalledProcessError as error:
        sys.exit(f"{Path(error.cmd[0]).name} failed, with status {error.returncode}.")
    verdicts = dict(Counter(theirs["tables"]["Lin-KK"]["verdict"]))
    print(f"{theirs['platform']} against {ours['platform']}, with the verdicts {verdicts}")
    results = [
        agree(name, pd.DataFrame(table), pd.DataFrame(theirs["tables"][name]))
        for name, table in ours["tables"].items()
    ]
    sys.exit(0 if all(results) else 1)


if __name__ == "__main__":
    main()
